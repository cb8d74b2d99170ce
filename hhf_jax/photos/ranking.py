"""Ranking the pictures of an index against a query's codes."""

import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.index.code_search import CodeSearch
from hhf_jax.index.index_files import Contents

ORDERS = ("similar", "code")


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


class Ranking:
    """Ranks `contents`, which is the whole index or else those `rows` of it."""

    def __init__(self, contents: Contents, root: Path, rows: np.ndarray | None = None) -> None:
        self.contents = contents
        self.root = root
        self.rows = rows
        self._code_search = CodeSearch()
        self._lock = threading.Lock()
        self._device_table: weighted.Table | None = None

    def __call__(
        self, query: EncodedQuery, k: int | None, order: str, radius: int | None = None
    ) -> list[Match]:
        """Return the `k` best matches, or all of them if `k` is None.

        A query that is itself indexed is put first, so that ties cannot push it off the list.
        """
        contents = self.contents
        if not len(contents.ids):
            return []
        k = k or len(contents.ids)
        detail = query.detail if order == "similar" else None
        if contents.fit and detail is not None:
            rows, likeness = self._table().nearest(
                query.code, detail, contents.fit.blend, k, radius
            )
        else:
            rows, likeness = self._nearest_by_code(query.code, k, radius)
        own = self._position_of(query.own_row)
        if own is not None and distances(contents.codes[[own]], query.code) == [0]:
            is_other = rows != own
            rows = np.r_[own, rows[is_other]][:k]
            likeness = np.r_[1, likeness[is_other]][:k]

        detail_distances = [None] * len(rows)
        if contents.details is not None and detail is not None:
            detail_distances = distances(contents.details[rows], detail)
        matches = map(
            Match,
            [self.root / str(name) for name in contents.ids[rows]],
            [round(x, 4) for x in likeness.tolist()],
            distances(contents.codes[rows], query.code),
            detail_distances,
            (rows if self.rows is None else self.rows[rows]).tolist(),
        )
        return [match for match in matches if radius is None or match.distance <= radius]

    def _position_of(self, row: int | None) -> int | None:
        """Return where a row of the whole index lies among the ranked ones, if it is there."""
        if row is None or self.rows is None:
            return row
        return next(iter(np.flatnonzero(self.rows == row).tolist()), None)

    def _nearest_by_code(
        self, code: np.ndarray, k: int, radius: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest rows by the main code alone, and their likeness."""
        if radius is not None and k >= len(self.contents.ids):
            rows = self._code_search.within(self.contents, code[None] >= 0, radius)[0][0]
        else:
            rows = self._code_search.nearest(self.contents, code[None] >= 0, k)[0][0]
        return rows, 1 - 2 * np.array(distances(self.contents.codes[rows], code)) / len(code)

    def _table(self) -> weighted.Table:
        with self._lock:
            if self._device_table is None:
                details = np.asarray(self.contents.details)
                self._device_table = weighted.Table(self.contents.codes, details)
            return self._device_table


def distances(words: np.ndarray, values: np.ndarray) -> list[Any]:
    """Return the Hamming distances from the signs of `values` to each row of packed `words`."""
    return np.bitwise_count(words ^ pack_flags(values[None] >= 0)).sum(1).tolist()
