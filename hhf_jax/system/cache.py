"""Measuring the cache on disk, and keeping it within its size limit."""

import math
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hhf_jax.errors import InputError
from hhf_jax.system.storage import cache_folder

RECOMPUTED = ("features", "compiled")  # the size limit covers these, but not downloads
USUAL_GIGABYTES = 20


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
    for folder, _, names in os.walk(cache_folder(kind)):
        for path in (Path(folder, name) for name in names):
            with suppress(OSError):  # another process may be trimming
                status = path.lstat()
                yield Entry(status.st_mtime, status.st_size, path)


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
    folder = cache_folder(kind)
    if folder.is_symlink():
        raise InputError(f"{folder} is a link. Delete what it leads to yourself, if you mean to.")
    if folder.exists():
        shutil.rmtree(folder)
