"""Keeping an index in step with a folder of images.

The detail code is fitted to the collection when the index is made, and again only on request. All
pictures are then re-encoded from their cached features, and one save switches to the new codes.
"""

import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax.data.items import ImageFiles
from hhf_jax.encoding import detail
from hhf_jax.encoding.forward import Batches, regrouped
from hhf_jax.encoding.model import HEAD_BATCH, Model
from hhf_jax.errors import InputError, a_few
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.index import index_files
from hhf_jax.index.index_files import Contents, Fit
from hhf_jax.photos import exclusions, model_choice
from hhf_jax.photos.model_choice import ModelChoice
from hhf_jax.photos.scan import Scan, scan_folder
from hhf_jax.system import progress, storage

NEVER = -2  # the stamp of a picture that has no code
SAVE_SECONDS = 5  # the least time between saves, which take at most a twentieth of a job


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    removed: int
    unreadable: int


def update(
    root: Path,
    folder: Path,
    choice: ModelChoice,
    exclude: Iterable[str] | None = None,
    workers: int | None = None,
    refit: bool = False,
) -> Changes:
    """Encode what is new or changed under `root`, and drop what has gone or is excluded.

    An index keeps its exclusions unless `exclude` is given. Only `refit` changes an unchanged
    file's codes.
    """
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds the images.")
    root = root.resolve()
    asked = None if exclude is None else exclusions.as_stored(exclude, root)
    exists = index_files.exists(folder)  # refuses a foreign folder before a lock is put in it
    scan = None if exists else scan_folder(root, None, folder, asked or ())
    with storage.sole_writer(folder):
        # The old index is not memory-mapped, because Windows cannot delete mapped files.
        old = index_files.read(folder, mmap=False) if index_files.exists(folder) else None
        excluded = _exclusions(asked, old)
        chosen = choice.for_an_update(old, folder) if old else choice.for_a_new_index()
        scan = scan if scan and old is None else scan_folder(root, old, folder, excluded)
        start = replace(old or _empty(chosen, choice), model=chosen, root=root, excluded=excluded)
        draft = _Draft(folder, scan, start, workers)
        stale = draft.stale()
        try:
            draft.bring_up_to_date(refit)
        except KeyboardInterrupt:
            draft.save(draft.coded)
            raise
        if not (current := ~draft.stale()).any():
            raise InputError(f"No image under {root} could be read, so the index is as it was.")
        draft.save(current)
    if reused := draft.model.extractor.reused:
        progress.note(f"The features of {reused:,} images came from the cache.")
    removed = len(start.ids) - len(np.unique(scan.earlier[scan.earlier >= 0]))
    counts = (stale & current).sum(), (~stale & current).sum(), removed, (~current).sum()
    return Changes(*map(int, counts))


def _exclusions(asked: tuple[str, ...] | None, old: Contents | None) -> tuple[str, ...]:
    remembered = old.excluded if old else ()
    if asked is None:
        return remembered
    if dropped := [pattern for pattern in remembered if pattern not in asked]:
        progress.warn(
            f"No longer excluding {a_few(dropped)}. Each --exclude list replaces the last."
        )
    return asked


def _empty(model: Model, choice: ModelChoice) -> Contents:
    return replace(index_files.empty(model), owns_model=not choice.trained, weights=choice.weights)


class _Draft:
    """The index as it is being made, with a row for every file, coded or not."""

    def __init__(self, folder: Path, scan: Scan, start: Contents, workers: int | None) -> None:
        assert start.model is not None
        self.folder = folder
        self.scan = scan
        self.start = start
        self.workers = workers
        self.model = start.model
        self.fit = start.fit
        self.files = ImageFiles(scan.files, scan.stamps).with_quirks(self.model.architecture.quirks)
        self.failed = np.zeros(len(scan.files), bool)  # so that no file is reported twice
        self.due = time.monotonic() + SAVE_SECONDS
        label_free = start.owns_model or self.model.label_free
        self.blend = self.fit.blend if self.fit else detail.blend(label_free)
        self.codes = np.zeros((len(scan.files), start.codes.shape[1]), np.uint32)
        self.details = np.zeros((len(scan.files), detail.WORDS), np.uint32)
        self.coded_at = np.full_like(scan.stamps, NEVER)  # each file's stamp when it was encoded
        kept = scan.earlier >= 0
        old = start.with_rows(lambda column: column[scan.earlier[kept]])
        self.codes[kept] = old.codes
        self.details[kept] = 0 if old.details is None else old.details
        self.coded_at[kept] = 0 if old.stamps is None else old.stamps
        self.coded_at[scan.unchanged] = scan.stamps[scan.unchanged]

    @property
    def coded(self) -> np.ndarray:
        return self.coded_at[:, 0] != NEVER

    def stale(self) -> np.ndarray:
        changed = (self.coded_at != self.scan.stamps).any(1) | ~self.details.any(1)
        return changed & ~self.scan.offline

    def bring_up_to_date(self, refit: bool) -> None:
        if refit and (offline := self.scan.offline.sum()):
            raise InputError(
                f"{offline:,} pictures are out of reach, and --refit must encode them all. Bring "
                "them back, or leave them out with --exclude."
            )
        if refit or self.fit is None:
            self._refit()
        # Old codes stay until they are replaced, so stopping loses nothing.
        rows = np.flatnonzero(self.stale() & ~self.failed)
        for done, features in self._features(rows, "indexing"):
            self._put(done, features)
        if self.fit and len(rows) and self.fit.size <= min(self.coded.sum() / 2, detail.SAMPLE):
            progress.note(
                f"The codes were fitted to only {self.fit.size:,} of these pictures. --refit would "
                "make searches better, but changes every picture's codes."
            )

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

    def _put(self, rows: np.ndarray, features: np.ndarray) -> None:
        self.codes[rows] = pack_flags(self.model.head(features) >= 0)
        self.details[rows] = pack_flags(self.fit.detail(features) >= 0) if self.fit else 0
        self.coded_at[rows] = self.scan.stamps[rows]
        if (start := time.monotonic()) > self.due:
            self.save(self.coded)
            self.due = time.monotonic() + max(SAVE_SECONDS, 20 * (time.monotonic() - start))

    def _refit(self) -> None:
        """Refit to a random sample, and re-encode. No save ever mixes the old fit with the new."""
        present = np.flatnonzero(~self.scan.offline)
        rows = np.sort(np.random.default_rng(0).permutation(present)[: detail.SAMPLE])
        parts = []
        for done, features in self._features(rows, "sampling"):
            parts.append((done, features))
            if (new := (self.coded_at[done] != self.scan.stamps[done]).any(1)).any():
                self._put(done[new], features[new])
        if not parts:
            return
        rows, sample = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(rows)  # so that the fit does not depend on what was cached
        rows = rows[order]
        sample = sample[order]
        spread = sample[:: -(-len(sample) // detail.sample_size(sample.shape[1]))]
        # Offline pictures cannot be coded anew, so the head stays as it is while there are any.
        new_head = self.start.owns_model and not self.scan.offline.any()
        model = model_choice.fitted(self.model, spread) if new_head else self.model
        fit = Fit(detail.Detail.fitted(spread, self.blend), self.blend, len(present))

        codes = self.codes.copy()
        details = np.zeros_like(self.details)
        others = np.setdiff1d(np.flatnonzero(self.coded & ~self.scan.offline & ~self.failed), rows)
        for done, features in chain([(rows, sample)], self._features(others, "recoding")):
            details[done] = pack_flags(fit.detail(features) >= 0)
            if new_head:
                codes[done] = pack_flags(model.head(features) >= 0)
        if self.fit is not None:
            which = "codes" if new_head else "detail codes"
            progress.note(f"All the index's {which} are new, so earlier exports are stale.")
        self.coded_at[self.failed] = NEVER  # these still have codes of the old fit
        self.model = model
        self.fit = fit
        self.codes = codes
        self.details = details

    def save(self, keep: np.ndarray) -> None:
        if not keep.any():
            return
        contents = replace(
            self.start,
            model=self.model,
            fit=self.fit,
            ids=self.scan.files.names,
            codes=self.codes,
            stamps=self.coded_at,
            details=self.details if self.fit else None,
        )
        index_files.write(self.folder, contents.with_rows(lambda column: column[keep]))
