"""Measuring the cache on disk, and keeping it within its size limit."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hhf_jax.errors import InputError
from hhf_jax.system.storage import cache_folder

RECOMPUTED = ("features", "compiled")  # the size limit covers these, but not downloads
USUAL_GIGABYTES = 20
MARK = ".made-by-hhf"  # in a folder whose files are all ours
# The paths of our other files, by kind. HHF_CACHE may be a folder that has its owner's files too.
OURS = {
    "features": r"([0-9a-f]{20}|digests)/([0-9a-f]{12}-\d+\.(f32|keys)|\.[0-9a-f]{20}\.lock)",
    "compiled": r".+-[0-9a-f]{64}-(cache|atime)|traced-[0-9a-f]{20}",
    "data": r"\.?cifar-\d+-binary\.tar\.gz(\.download|\.lock)?|\.[0-9a-f]{20}\.lock",
}


class Entry(NamedTuple):
    used_at: float
    size: int
    path: Path


def limit() -> float:
    """Return the cache's limit in bytes."""
    text = os.environ.get("HHF_CACHE_GB") or USUAL_GIGABYTES
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text) * 1e9
    raise InputError(f"HHF_CACHE_GB is {text!r}. Set it to a number of gigabytes, such as 20.")


def entries(kind: str) -> Iterator[Entry]:
    """Yield the files of this kind that hhf_jax wrote."""
    root, marked = cache_folder(kind), set()
    for folder, _, names in os.walk(root):
        if MARK in names or os.path.dirname(folder) in marked:
            marked.add(folder)
        for path in (Path(folder, name) for name in names):
            if folder in marked or re.fullmatch(OURS[kind], path.relative_to(root).as_posix()):
                with suppress(OSError):  # another process may be trimming
                    status = path.lstat()
                    yield Entry(status.st_mtime, status.st_size, path)


def claim(folder: Path) -> None:
    """Make a folder for another library's files. If it is new and in the cache, they are ours."""
    if folder.is_relative_to(cache_folder()) and not folder.exists():
        folder.mkdir(parents=True)
        (folder / MARK).touch()


def trim(spared_since: float = math.inf) -> None:
    """Delete what has gone unused for longest, until the rest is within the limit."""
    found = sorted(entry for kind in RECOMPUTED for entry in entries(kind) if entry.size)
    excess = sum(entry.size for entry in found) - limit()
    for entry in found:
        if excess <= 0 or entry.used_at >= spared_since:
            return
        with suppress(OSError):
            entry.path.unlink()
            excess -= entry.size


def clear(kind: str) -> None:
    for entry in list(entries(kind)):
        entry.path.unlink(missing_ok=True)
        for folder in entry.path.relative_to(cache_folder(kind)).parents[:-1]:
            with suppress(OSError):  # it is not empty
                cache_folder(kind, *folder.parts).rmdir()
