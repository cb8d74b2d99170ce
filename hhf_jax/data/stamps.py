"""Telling whether a file is still the one that was seen before."""

import os
from collections.abc import Iterable

import numpy as np


def changed(paths: Iterable[str | os.PathLike[str]], stored: np.ndarray) -> np.ndarray:
    """Return for each file whether it has changed or gone since its stamp was `stored`.

    `stored` holds the matching rows of an index's `stamps`, of any format version.
    """
    now = np.fromiter(map(_status, paths), (np.int64, 2))
    return (now[:, 0] < 0) | (now != np.asarray(stored)[:, :2]).any(1)


def _status(path: str | os.PathLike[str]) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError:
        return -1, -1
    return status.st_size, status.st_mtime_ns
