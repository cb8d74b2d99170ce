"""Finding the rows of an index by the paths of its pictures, or of folders that hold them."""

import os
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress


class SortedNames:
    """The names of an index's pictures, sorted so that a folder's pictures lie together."""

    def __init__(self, ids: np.ndarray, root: Path, index: Path) -> None:
        self.root = root
        self.index = index
        names = [_as_exported(str(name)) for name in ids]
        order = sorted(range(len(names)), key=names.__getitem__)
        self.names = [names[row] for row in order]
        self.rows = np.array(order, np.intp)

    def rows_among(self, paths: Iterable[str]) -> np.ndarray:
        """Return the rows of these pictures. A folder stands for the pictures in it.

        A database may be ahead of the index, so a path that is unknown is left out with a warning.
        """
        found = {path: self._rows_at(path) for path in paths}
        rows = np.unique(np.fromiter(chain.from_iterable(found.values()), np.intp))
        if unknown := [repr(path) for path, own in found.items() if not len(own)]:
            problem = f"{self.index} has no picture at {a_few(unknown, 3)}."
            if not len(rows):
                raise InputError(
                    f"{problem} Give indexed files or folders, as an export names them, or index "
                    "them first."
                )
            progress.warn(f"{problem} The search is among the other paths.")
        return rows

    def _rows_at(self, path: str) -> np.ndarray:
        """Find a path: absolute, or relative to the working folder or else the indexed one."""
        for name in self._names_for(path):
            if name == ".":
                return self.rows
            key = _as_exported(name)
            as_a_file = (key, key + b"\0")
            as_a_folder = (key + b"/", key + b"0")  # "0" comes next after "/"
            for first, beyond in (as_a_file, as_a_folder):
                start = bisect_left(self.names, first)
                end = bisect_left(self.names, beyond)
                if start < end:
                    return self.rows[start:end]
        return self.rows[:0]

    def _names_for(self, path: str) -> Iterator[str]:
        start = os.path.join(os.path.abspath(self.root), "")
        for way in (os.path.abspath, os.path.realpath) if path else ():
            if (whole := os.path.join(way(os.path.expanduser(path)), "")).startswith(start):
                yield whole[len(start) : -1].replace(os.sep, "/") or "."
        if not os.path.isabs(path) and (name := os.path.normpath(path)) != ".":
            yield name.replace(os.sep, "/")


def _as_exported(name: str) -> bytes:
    return name.encode(errors="backslashreplace")
