"""The folder of what is kept between commands, and its size limit. All of it can be deleted."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hhf_jax.errors import InputError
from hhf_jax.system import storage

USUAL_GIGABYTES = 20
RECOMPUTED = ("features", "compiled")  # the size limit covers these, but not downloads
# The paths of our files, by kind. HHF_CACHE may be a folder that has its owner's files too.
KINDS = {
    "features": r"([0-9a-f]{20}|digests)/([0-9a-f]{12}-\d+\.(f32|keys)|\.[0-9a-f]{20}\.lock)",
    "compiled": r".+-[0-9a-f]{64}-(cache|atime)|traced-[0-9a-f]{20}",
    "data": r"cifar-\d+-binary\.tar\.gz(\.partial)?",
}


class Entry(NamedTuple):
    used_at: float
    size: int
    path: Path


def folder(*parts: str) -> Path:
    if not (root := os.environ.get("HHF_CACHE")):
        import platformdirs

        root = platformdirs.user_cache_dir("hhf_jax")
    return Path(os.path.expanduser(root), *parts).absolute()


def writable(*parts: str) -> Path:
    """Make this folder of the cache, and return it."""
    storage.require_writable(place := folder(*parts), "Set HHF_CACHE to a folder that can.")
    place.mkdir(parents=True, exist_ok=True)
    return place


def limit() -> float:
    """Return the cache's limit in bytes."""
    text = os.environ.get("HHF_CACHE_GB") or USUAL_GIGABYTES
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text) * 1e9
    raise InputError(f"HHF_CACHE_GB is {text!r}. Set it to a number of gigabytes, such as 20.")


def entries(kind: str) -> Iterator[Entry]:
    """Yield the files of this kind that hhf_jax wrote."""
    for path in (Path(place, name) for place, _, names in os.walk(folder(kind)) for name in names):
        if re.fullmatch(KINDS[kind], path.relative_to(folder(kind)).as_posix()):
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
    for entry in list(entries(kind)):
        entry.path.unlink(missing_ok=True)
        with suppress(OSError):  # it is not empty
            entry.path.parent.rmdir()
