"""Keeping an index in step with a folder of images.

The detail code is fitted to the collection, so it is fitted again each time that has doubled. All
pictures are then coded anew from their cached features, and the index changes over in one save.
"""

import time
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax.data.items import ImageFiles
from hhf_jax.encoding import detail
from hhf_jax.encoding.forward import Batches, regrouped
from hhf_jax.encoding.model import HEAD_BATCH, Model
from hhf_jax.errors import InputError
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.models.precision import meant
from hhf_jax.retrieval import index_files, plain_model, stock
from hhf_jax.retrieval.index_files import Contents, Fit
from hhf_jax.system import progress, storage

NEVER = -2  # the stamp of a picture that has no code
SAVE_SECONDS = 5  # at least, and no more than a twentieth of the time is spent saving
CHEAP_REFIT = 10_000  # pictures. A larger index is refitted only by a job that is as large itself


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    removed: int
    unreadable: int


def update(
    root: Path,
    folder: Path,
    model: Model | None = None,
    *,
    precision: str | None = None,
    workers: int | None = None,
) -> Changes:
    """Encode what is new or changed under `root`, by size and time, and drop what has gone.

    Without a `model`, an index keeps its own, and a new one takes the pretrained backbone.
    """
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds the images.")
    exists = index_files.exists(folder)  # refuses a foreign folder before a lock is put in it
    found = None if exists else stock.take(root.resolve(), None, folder)
    with storage.sole_writer(folder):
        # Not mapped, since Windows could then not delete the old files.
        old = index_files.read(folder, mmap=False) if index_files.exists(folder) else None
        chosen = _model(model, meant(precision), old, folder)
        found = found if found and old is None else stock.take(root.resolve(), old, folder)
        draft = _Draft(folder, found, old, chosen, model is None, workers)
        stale = draft.stale()
        try:
            draft.bring_up_to_date()
        except KeyboardInterrupt:
            draft.save(draft.coded)
            raise
        if not (current := ~draft.stale()).any():
            raise InputError(f"No image under {root} could be read, so the index is as it was.")
        draft.save(current)
    if reused := draft.model.extractor.reused:
        progress.note(f"The features of {reused:,} images came from the cache.")
    removed = 0 if old is None else len(old.ids) - (found.earlier >= 0).sum()
    counts = (stale & current).sum(), (~stale & current).sum(), removed, (~current).sum()
    return Changes(*map(int, counts))


def _model(given: Model | None, precision: str | None, old: Contents | None, folder: Path) -> Model:
    if old is None:
        model = given.in_precision(precision) if given else plain_model.unfitted(precision)
    elif old.model is None or (
        given and given.in_precision(old.model.architecture.precision).id != old.model.id
    ):
        raise InputError(
            f"{folder} holds codes of another model. Leave out the run, or give another --out."
        )
    elif precision not in (None, stored := old.model.architecture.precision):
        raise InputError(
            f"{folder} encodes in {stored}. Leave out --precision, or give another --out."
        )
    else:
        model = given.in_precision(stored) if given else old.model
    if not model.takes_images:
        raise InputError("This run takes embeddings, not images. Index them with hhf_jax.Index.")
    return model


class _Draft:
    """The index as it is being made, with a row for every file, coded or not."""

    def __init__(
        self,
        folder: Path,
        found: stock.Stock,
        old: Contents | None,
        model: Model,
        plain: bool,
        workers: int | None,
    ) -> None:
        self.folder, self.stock, self.workers = folder, found, workers
        self.files = ImageFiles(found).under(model.architecture.rules)
        self.failed = np.zeros(len(found), bool)  # so that no file is reported twice
        self.due = time.monotonic() + SAVE_SECONDS
        self.model, self.fit = model, old.fit if old else None
        self.owns_model = old.owns_model if old else plain
        self.blend = (
            self.fit.blend if self.fit else detail.blend(self.owns_model or model.label_free)
        )
        self.codes = np.zeros((len(found), -(-model.architecture.bits // 32)), np.uint32)
        self.details = np.zeros((len(found), detail.WORDS), np.uint32)
        self.coded_at = np.full_like(found.stamps, NEVER)  # the stamp that each code was made at
        if old is not None:
            kept = found.earlier >= 0
            pairs = (
                (self.codes, old.codes),
                (self.details, old.details),
                (self.coded_at, old.stamps),
            )
            for mine, theirs in pairs:
                mine[kept] = 0 if theirs is None else theirs[found.earlier[kept]]

    @property
    def coded(self) -> np.ndarray:
        return self.coded_at[:, 0] != NEVER

    def stale(self) -> np.ndarray:
        changed = (self.coded_at != self.stock.stamps).any(1) | ~self.details.any(1)
        return changed & ~self.stock.away

    def bring_up_to_date(self) -> None:
        if refitted := self._is_due_for_a_fit():
            self._refit()
        self._encode(np.flatnonzero(self.stale() & ~self.failed), counted=not refitted)

    def _is_due_for_a_fit(self) -> bool:
        if self.fit is None:
            return True
        new, old = self.stale().sum(), self.coded.sum()
        doubled = self.fit.since + new >= self.fit.size
        affordable = old <= max(CHEAP_REFIT, new) or self.fit.size < detail.SAMPLE
        # Pictures that are out of reach would lose their detail codes until they are back.
        return doubled and affordable and 10 * self.stock.away.sum() <= self.fit.since + new

    def _features(self, rows: np.ndarray, activity: str) -> Batches:
        if not len(rows):
            return
        self.failed[rows] = True
        with progress.bar(activity, len(rows), "img") as bar:
            streamed = self.model.extractor.streamed(self.files, rows, self.workers)
            for done, features in regrouped(streamed, HEAD_BATCH):
                self.failed[done] = False
                bar.update(len(done))
                yield done, features

    def _encode(self, rows: np.ndarray, *, counted: bool) -> None:
        """Until the end, a changed image keeps its old codes, so that a stop loses nothing."""
        for done, features in self._features(rows, "indexing"):
            self._put(done, features)
            if self.fit and counted:
                self.fit = replace(self.fit, since=self.fit.since + len(done))

    def _put(self, rows: np.ndarray, features: np.ndarray) -> None:
        self.codes[rows] = pack_flags(self.model.head(features) >= 0)
        self.details[rows] = pack_flags(self.fit.detail(features) >= 0) if self.fit else 0
        self.coded_at[rows] = self.stock.stamps[rows]
        if (start := time.monotonic()) > self.due:
            self.save(self.coded)
            self.due = time.monotonic() + max(SAVE_SECONDS, 20 * (time.monotonic() - start))

    def _refit(self) -> None:
        """On a random sample. Nothing that is saved meanwhile mixes the old fit with the new."""
        present = np.flatnonzero(~self.stock.away)
        rows = np.sort(np.random.default_rng(0).permutation(present)[: detail.SAMPLE])
        parts = []
        for done, features in self._features(rows, "sampling"):
            parts.append((done, features))
            if (new := (self.coded_at[done] != self.stock.stamps[done]).any(1)).any():
                self._put(done[new], features[new])
        if not parts:
            return
        rows, sample = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(rows)  # so that the fit does not depend on what was cached
        rows, sample = rows[order], sample[order]
        spread = sample[:: -(-len(sample) // detail.sample_size(sample.shape[1]))]
        model = plain_model.fitted(self.model, spread) if self.owns_model else self.model
        fit = Fit(detail.Detail.fitted(spread, self.blend), self.blend, len(present))

        codes, details = self.codes.copy(), np.zeros_like(self.details)
        others = np.setdiff1d(np.flatnonzero(self.coded & ~self.stock.away & ~self.failed), rows)
        for done, features in chain([(rows, sample)], self._features(others, "recoding")):
            details[done] = pack_flags(fit.detail(features) >= 0)
            if self.owns_model:
                codes[done] = pack_flags(model.head(features) >= 0)
        if self.fit is not None:
            which = "codes" if self.owns_model else "detail codes"
            progress.note(f"The index has doubled, so all its {which} are new. Redo any export.")
        self.model, self.fit, self.codes, self.details = model, fit, codes, details

    def save(self, keep: np.ndarray) -> None:
        if not keep.any():
            return
        contents = Contents(
            self.model.architecture.bits, self.model, self.stock.names, self.codes, self.stock.root,
            self.coded_at, self.details if self.fit else None, self.fit, self.owns_model,
        )  # fmt: skip
        index_files.write(self.folder, contents.with_rows(lambda column: column[keep]))
