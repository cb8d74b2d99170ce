"""Searching an index with pictures: encoding each query, and ranking the index against it."""

import contextlib
import copy
import os
import shlex
import threading
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.data import images, stamps
from hhf_jax.data.python_inputs import BYTES, Pictures, several
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError, UnreadableImageError, a_few
from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.index import index_files, search_codes
from hhf_jax.index.code_search import CodeSearch
from hhf_jax.system import progress

ORDERS = ("similar", "code")
MAX_COMPARED = 100  # the most files to read when checking whether a query is itself indexed


class Match(NamedTuple):
    """One result of a search."""

    path: Path
    likeness: float  # the score that ranked it: 1 for the query itself, about 0 if unrelated
    distance: int  # the Hamming distance between the main codes
    detail_distance: int | None  # the same for the detail codes, if they took part
    row: int  # in the index

    def scores(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("likeness", "distance", "detail_distance")}


class EncodedQuery(NamedTuple):
    """A query's real-valued codes, and its row if the same file is indexed."""

    code: np.ndarray
    detail: np.ndarray | None
    own_row: int | None


class Searcher:
    """An open index of pictures. `Gallery` and the server both search through it."""

    def __init__(self, folder: Path, root: Path | None = None, module: Any = None) -> None:
        """Open the index in `folder`. `root` is where its pictures are, if they have moved."""
        self.folder, self.contents = folder, index_files.read(folder, module=module)
        if (model := self.contents.model) is None or not model.takes_images:
            raise InputError(
                f"{folder} has no model that takes images. Search it with hhf_jax.Index."
            )
        if root is not None and not root.is_dir():
            raise InputError(f"--images {root} is not a folder.")
        self.model, self.root = model, root or self.contents.root or Path()
        self._opened_with = root, module
        self._code_search, self._lock = CodeSearch(), threading.Lock()
        self._device_table: weighted.Table | None = None
        self._rows: np.ndarray | None = None  # after `among`: each item's row in the whole index

    def is_stale(self) -> bool:
        """Return whether the index has been saved again since it was opened."""
        origin = self.contents.origin
        return origin is not None and origin[1] != index_files.revision(self.folder)

    def reopened(self) -> "Searcher":
        return Searcher(self.folder, *self._opened_with)

    def __len__(self) -> int:
        return len(self.contents.ids)

    def name(self, row: int) -> str:
        return str(self.contents.ids[row])

    def path(self, row: int) -> Path:
        return self.root / self.name(row)

    def among(self, paths: Iterable[str]) -> "Searcher":
        """Return a searcher of these pictures alone. A folder stands for the pictures in it.

        A database may be ahead of the index, so a path that is unknown is left out with a warning.
        """
        found = {path: self._rows_at(path) for path in paths}
        rows = np.unique(np.fromiter(chain.from_iterable(found.values()), np.intp))
        if unknown := [repr(path) for path, own in found.items() if not len(own)]:
            problem = f"{self.folder} has no picture at {a_few(unknown, 3)}."
            if not len(rows):
                raise InputError(
                    f"{problem} Give indexed files or folders, as an export names them, or index "
                    "them first."
                )
            progress.warn(f"{problem} The search is among the other paths.")
        part = copy.copy(self)
        part.contents, part._rows = self.contents.with_rows(itemgetter(rows)), rows
        part._code_search, part._device_table = CodeSearch(), None
        return part

    def _rows_at(self, path: str) -> np.ndarray:
        """Find a path: absolute, or relative to the working folder or else the indexed one."""
        names, order = self._sorted_names
        for name in self._names_for(path):
            key = name.encode(errors="backslashreplace")  # as an export spells it
            spans = [(key, key + b"\0"), (key + b"/", key + b"0")]  # "0" comes next after "/"
            for span in spans if name != "." else [(b"", b"\xff")]:
                if (start := bisect_left(names, span[0])) < (end := bisect_left(names, span[1])):
                    return order[start:end]
        return order[:0]

    def _names_for(self, path: str) -> Iterator[str]:
        start = os.path.join(os.path.abspath(self.root), "")
        for way in (os.path.abspath, os.path.realpath) if path else ():
            if (whole := os.path.join(way(os.path.expanduser(path)), "")).startswith(start):
                yield whole[len(start) : -1].replace(os.sep, "/") or "."
        if not os.path.isabs(path) and (name := os.path.normpath(path)) != ".":
            yield name.replace(os.sep, "/")

    @cached_property
    def _sorted_names(self) -> tuple[list[bytes], np.ndarray]:
        names = [str(name).encode(errors="backslashreplace") for name in self.contents.ids]
        order = sorted(range(len(names)), key=names.__getitem__)
        return [names[row] for row in order], np.array(order, np.intp)

    @property
    def lacks_details(self) -> str:
        """Return a sentence that says how an index without detail codes gains them."""
        images, out = (self.root, self.folder) if self.contents.root else ("IMAGES", "NEW_INDEX")
        command = shlex.join(["hhf", "index", str(images), "--out", str(out)])
        return f"{self.folder} has no detail codes. It gains them with: {command}"

    def order(self, asked: str | None) -> str:
        """Return the order that a search will have, and warn if the index lacks detail codes."""
        if asked not in (None, *ORDERS):
            raise InputError(f"The order is {' or '.join(ORDERS)}, not {asked!r}.")
        if asked != "code" and self.contents.fit is None:
            progress.warn(f"Pictures with one code come in file order. {self.lacks_details}")
            return "code"
        return asked or "similar"

    def encode(
        self, pictures: Sequence[Any], *, skipping: bool = False, limit: int = images.MAX_PIXELS
    ) -> Iterator[tuple[int, EncodedQuery]]:
        """Yield each picture's position in `pictures`, and its codes.

        With `skipping`, an unreadable file is left out with a warning.
        """
        items, fit = Pictures(pictures, self.model.architecture.quirks, limit), self.contents.fit
        forward, positions = self.model.extractor.forward, np.arange(len(items))
        for piece, features in forward.over(items, positions, "searching", skipping=skipping):
            codes, details = self.model.head(features), fit.detail(features) if fit else None
            for n, position in enumerate(piece.tolist()):
                finer = None if details is None else details[n]
                own = self._row_of(items.pictures[position], codes[n] if finer is None else finer)
                yield position, EncodedQuery(codes[n], finer, own)

    def queries(self, given: Any) -> Iterator[EncodedQuery]:
        """Make queries of one picture or many, or of their search codes."""
        if (codes := search_codes.given(given, self.contents)) is None:
            return (query for _, query in self.encode(several(given)))
        bits, fit = self.contents.bits, self.contents.fit
        return (EncodedQuery(x[:bits], x[-detail.BITS :] if fit else None, None) for x in codes)

    def encode_row(self, row: int, order: str) -> EncodedQuery:
        """Make a query of an indexed picture.

        The file is encoded again if possible, since the stored bits lack their real values.
        """
        contents, path = self.contents, self.path(row)
        if order == "similar" and contents.fit and contents.stamps is not None:
            with contextlib.suppress(UnreadableImageError, OSError):
                if os.path.getsize(path) == contents.stamps[row, stamps.SIZE]:
                    return next(self.encode([path]))[1]._replace(own_row=row)
        details = None if contents.details is None else _signs(contents.details[row], detail.BITS)
        return EncodedQuery(_signs(contents.codes[row], contents.bits), details, row)

    def rank(
        self, query: EncodedQuery, k: int | None, order: str, radius: int | None = None
    ) -> list[Match]:
        """Return the `k` best matches, or all of them if `k` is None.

        A query that is itself indexed is put first, so that ties cannot push it off the list.
        """
        if not len(self):
            return []
        contents, k = self.contents, k or len(self)
        if order == "similar" and contents.fit and query.detail is not None:
            blend = contents.fit.blend
            rows, likeness = self._table().nearest(query.code, query.detail, blend, k, radius)
        else:
            rows, likeness = self._nearest_by_code(query.code, k, radius)
        own = query.own_row
        if own is not None and _distances(contents.codes[[own]], query.code) == [0]:
            rows, likeness = np.r_[own, rows[rows != own]][:k], np.r_[1, likeness[rows != own]][:k]
        distances, finer = _distances(contents.codes[rows], query.code), [None] * len(rows)
        if order == "similar" and contents.details is not None and query.detail is not None:
            finer = _distances(contents.details[rows], query.detail)
        paths, rounded = map(self.path, rows), [round(x, 4) for x in likeness.tolist()]
        places = (rows if self._rows is None else self._rows[rows]).tolist()
        matches = map(Match, paths, rounded, distances, finer, places)
        return [match for match in matches if radius is None or match.distance <= radius]

    def _nearest_by_code(
        self, code: np.ndarray, k: int, radius: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest rows by the main code alone, and their likeness."""
        if radius is not None and k >= len(self):
            rows = self._code_search.within(self.contents, code[None] >= 0, radius)[0][0]
        else:
            rows = self._code_search.nearest(self.contents, code[None] >= 0, k)[0][0]
        return rows, 1 - 2 * np.array(_distances(self.contents.codes[rows], code)) / len(code)

    def _row_of(self, picture: Any, code: np.ndarray) -> int | None:
        """Return the row of an indexed file that has exactly this picture's bytes.

        Only files of the same size and with nearly the same code are read.
        """
        contents, is_path = self.contents, isinstance(picture, str | os.PathLike)
        if contents.stamps is None or not (is_path or isinstance(picture, BYTES)):
            return None
        with contextlib.suppress(OSError):
            size = os.path.getsize(picture) if is_path else len(picture)
            rows = np.flatnonzero(contents.stamps[:, stamps.SIZE] == size)
            stored = contents.codes if contents.details is None else contents.details
            # Another machine may round a few of the bits the other way.
            near = rows[np.array(_distances(stored[rows], code), int) <= len(code) // 50].tolist()
            if is_path and near:  # the file itself comes before its copies
                near.sort(key=lambda row: not self.name(row).endswith(os.path.basename(picture)))
                picture = Path(picture).read_bytes()
            for row in near[:MAX_COMPARED]:
                with contextlib.suppress(OSError):
                    if self.path(row).read_bytes() == picture:
                        return row
        return None

    def _table(self) -> weighted.Table:
        with self._lock:
            if self._device_table is None:
                details = np.asarray(self.contents.details)
                self._device_table = weighted.Table(self.contents.codes, details)
            return self._device_table


def _signs(words: np.ndarray, bits: int) -> np.ndarray:
    return 2.0 * np.unpackbits(np.array(words).view(np.uint8), axis=-1, count=bits) - 1


def _distances(words: np.ndarray, values: np.ndarray) -> list[Any]:
    return np.bitwise_count(words ^ pack_flags(values[None] >= 0)).sum(1).tolist()
