"""Searching an index of pictures with pictures, for `Gallery`, the commands and the server."""

import contextlib
import os
import shlex
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.data import images
from hhf_jax.data.pictures import BYTES, Pictures
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.retrieval import ORDERS, duplicates, index_files
from hhf_jax.retrieval.lookup import Lookup
from hhf_jax.system import progress

MAX_COMPARED = 100  # files of one size


class Match(NamedTuple):
    path: Path
    distance: int  # between the run's codes
    detail_distance: int | None  # between the detail codes, where they took part
    row: int  # in the index


class Probe(NamedTuple):
    """A query's real-valued codes, and its row if it is itself indexed."""

    code: np.ndarray
    detail: np.ndarray | None
    own_row: int | None


class Finder:
    def __init__(self, folder: Path, root: Path | None = None, module: Any = None) -> None:
        """`root` is where the images are, if they have moved."""
        self.folder, self.contents = folder, index_files.read(folder, module=module)
        if (model := self.contents.model) is None or not model.takes_images:
            raise InputError(
                f"{folder} has no model that takes images. Search it with hhf_jax.Index."
            )
        if root is not None and not root.is_dir():
            raise InputError(f"--images {root} is not a folder.")
        self.model, self.root = model, root or self.contents.root or Path()
        self._lookup, self._lock = Lookup(), threading.Lock()
        self._placed: weighted.Table | None = None

    def __len__(self) -> int:
        return len(self.contents.ids)

    def name(self, row: int) -> str:
        return str(self.contents.ids[row])

    def path(self, row: int) -> Path:
        return self.root / self.name(row)

    @property
    def upgrade_advice(self) -> str:
        images = self.root if self.contents.root else "IMAGES"
        out = self.folder if self.contents.root else "NEW_INDEX"
        return f"It gains them with: hhf index {_quoted(images)} --out {_quoted(out)}"

    def order(self, asked: str | None) -> str:
        """The order that a search will have, with a word on it if that is the poorer one."""
        if asked not in (None, *ORDERS):
            raise InputError(f"The order is {' or '.join(ORDERS)}, not {asked!r}.")
        if asked != "code" and self.contents.fit is None:
            progress.warn(
                f"{self.folder} has no detail codes, so pictures with one code come in file "
                f"order, and not by likeness. {self.upgrade_advice}"
            )
            return "code"
        return asked or "similar"

    def probes(
        self, pictures: Sequence[Any], *, skipping: bool = False, limit: int = images.MAX_PIXELS
    ) -> Iterator[tuple[int, Probe]]:
        """Each picture's place in `pictures`, and its codes. `skipping` passes over bad files."""
        items, fit = Pictures(pictures, self.model.architecture.rules, limit), self.contents.fit
        forward, places = self.model.extractor.forward, np.arange(len(items))
        for piece, features in forward.over(items, places, "searching", skipping=skipping):
            codes, details = self.model.head(features), fit.detail(features) if fit else None
            for n, place in enumerate(piece.tolist()):
                own = self._row_of(items.pictures[place])
                yield place, Probe(codes[n], None if details is None else details[n], own)

    def probe_of(self, row: int, order: str) -> Probe:
        """An indexed picture as a query. Only its file tells how sure each bit is."""
        contents, path = self.contents, self.path(row)
        size = None if contents.stamps is None else contents.stamps[row, 0]
        if order == "similar" and contents.fit and images.stamp(path)[0] == size:
            with contextlib.suppress(UnreadableImageError):
                return next(self.probes([path]))[1]._replace(own_row=row)
        details = None if contents.details is None else _signs(contents.details[row], detail.BITS)
        return Probe(_signs(contents.codes[row], contents.bits), details, row)

    def _row_of(self, picture: Any) -> int | None:
        """The indexed file with exactly this one's bytes, if there is one."""
        is_path = isinstance(picture, str | os.PathLike)
        if (stamps := self.contents.stamps) is None or not (is_path or isinstance(picture, BYTES)):
            return None
        size = images.stamp(picture)[0] if is_path else len(picture)
        rows = np.flatnonzero(stamps[:, 0] == size).tolist()
        if is_path:  # the file itself comes before its copies
            rows.sort(key=lambda row: not self.name(row).endswith(os.path.basename(picture)))
        for row in rows[:MAX_COMPARED]:
            with contextlib.suppress(OSError):
                if self.path(row).read_bytes() == (
                    Path(picture).read_bytes() if is_path else picture
                ):
                    return row
        return None

    def nearest(
        self,
        probe: Probe,
        k: int,
        order: str,
        radius: int | None = None,
        rerank: int | None = None,
    ) -> list[Match]:
        """A query that is itself indexed comes before its ties, or it would be lost among them."""
        contents, words = self.contents, pack_flags(probe.code[None] >= 0)
        if order == "similar" and contents.fit and probe.detail is not None:
            rows = self._table().nearest(probe.code, probe.detail, contents.fit.blend, k, radius)
        elif radius is not None and rerank is None and k >= len(self):
            rows = self._lookup.within(contents, words, radius)[0][0]
        else:
            rows = self._lookup.nearest(contents, probe.code[None], k, rerank)[0][0]
        if (own := probe.own_row) is not None and (contents.codes[own] == words).all():
            rows = np.r_[own, rows[rows != own]][:k]
        distances, finer = _distances(contents.codes[rows], probe.code), [None] * len(rows)
        if order == "similar" and contents.details is not None and probe.detail is not None:
            finer = _distances(contents.details[rows], probe.detail)
        matches = map(Match, map(self.path, rows), distances, finer, rows.tolist())
        return [match for match in matches if radius is None or match.distance <= radius]

    def duplicates(self, threshold: float | None = None) -> list[list[int]]:
        if (fit := self.contents.fit) is None:
            raise InputError(
                f"{self.folder} has no detail codes to find copies by. {self.upgrade_advice}"
            )
        shrinkage = detail.shrinkage(fit.blend, fit.size, max(len(self), 1))
        return duplicates.groups(np.asarray(self.contents.details), threshold, shrinkage)

    def _table(self) -> weighted.Table:
        with self._lock:
            if self._placed is None:
                self._placed = weighted.Table(
                    self.contents.codes, np.asarray(self.contents.details)
                )
            return self._placed


def _signs(words: np.ndarray, bits: int) -> np.ndarray:
    return 2.0 * np.unpackbits(np.array(words).view(np.uint8), count=bits) - 1


def _distances(words: np.ndarray, values: np.ndarray) -> list[Any]:
    return np.bitwise_count(words ^ pack_flags(values[None] >= 0)).sum(1).tolist()


def _quoted(path: object) -> str:
    return shlex.quote(str(path))
