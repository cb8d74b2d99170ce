"""The pairs that are worth comparing: each picture with the nearest of those that precede it.

Pictures are sorted with the best keeper first, and each takes its candidates from earlier ones. So
a thousand copies of one picture all link back to the first, and cannot split into separate groups.
"""

from collections.abc import Callable

import numpy as np

QUERIES = 512  # rows at once
DATABASE = 8192


def nearest_earlier(vectors: Callable[[slice], np.ndarray], count: int, k: int) -> np.ndarray:
    """Return for each row the `k` nearest earlier rows, nearest first. -1 fills a short list.

    `vectors` gives the float vectors of some rows, so that all need never be in memory.

    >>> points = np.array([[0.0], [10], [1], [9]])
    >>> nearest_earlier(points.__getitem__, 4, 2).tolist()
    [[-1, -1], [0, -1], [0, 1], [1, 2]]
    """
    found = np.full((count, k), -1, np.int32)
    for start in range(0, count, QUERIES):
        rows = slice(start, min(start + QUERIES, count))
        queries = vectors(rows)
        least = np.full((len(queries), k), np.inf, queries.dtype)
        for first in range(0, rows.stop, DATABASE):
            others = vectors(slice(first, min(first + DATABASE, rows.stop)))
            distances = (others**2).sum(1) - 2 * queries @ others.T  # omits the constant |query|²
            if first + len(others) > start:
                is_later = first + np.arange(len(others)) >= np.arange(start, rows.stop)[:, None]
                distances[is_later] = np.inf
            places = np.argpartition(distances, min(k, len(others)) - 1)[:, :k]
            merged = np.hstack([least, np.take_along_axis(distances, places, 1)])
            best = np.argsort(merged, kind="stable")[:, :k]
            least = np.take_along_axis(merged, best, 1)
            found[rows] = np.take_along_axis(np.hstack([found[rows], first + places]), best, 1)
    return found
