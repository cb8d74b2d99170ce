"""Detecting files that have changed or moved, for runs, indexes and the cache alike.

A file is identified by a digest of its bytes, so a copy counts as the same file, whatever its name
and its times. Reading every file each time would be slow, so a digest is kept beside the file's
status, and is trusted for as long as the status stays the same. The two together are the file's
stamp.

The status includes the change time, which every write and rename updates, and which no tool can
restore. Renaming a folder updates no file's times, so files that are alike in size and both times
are told apart by inode. For all other files the inode is stored as 0, since some drives renumber
inodes at each mount.
"""

import hashlib
import os
import stat
import time
from collections.abc import Iterable, Sequence

import numpy as np

from hhf_jax.dispatch import prefetch
from hhf_jax.system import cache, feature_store, progress

# A stamp is a row of int64.
SIZE, MODIFIED, CHANGED, INODE = range(4)
STATUS = slice(0, 4)
DIGEST = slice(4, 6)  # a digest of zeros is unknown
WIDTH = 6
GONE = (-1, -1, -1, 0)
LARGEST = 2**63 - 1  # an inode may have 128 bits, and a wrong date may be centuries away
FILES_PER_TASK = 64
FINE_TICK = 0.02  # seconds within which two writes may get the same time
COARSE_TICK = 2.0

File = str | os.PathLike[str]


def of(paths: Sequence[str], earlier: np.ndarray | None = None) -> np.ndarray:
    """Return each file's stamp. A file that is gone or cannot be opened has no digest.

    A file is read only if neither its row of `earlier` stamps nor the cache knows its status.
    """
    stamps = np.zeros((len(paths), WIDTH), np.int64)
    stamps[:, STATUS] = np.fromiter(map(_status, paths), (np.int64, 4))
    stamps[~_repeated_rows(stamps[:, :INODE]), INODE] = 0
    if earlier is not None:
        same = (stamps[:, STATUS] == earlier[:, STATUS]).all(1)
        stamps[same, DIGEST] = earlier[same, DIGEST]
    if len(rows := np.flatnonzero(~has_digest(stamps) & (stamps[:, SIZE] >= 0))):
        stamps[rows, DIGEST] = _cached_digests([paths[row] for row in rows.tolist()], stamps[rows])
    return stamps


def changed(paths: Iterable[File], stored: np.ndarray) -> np.ndarray:
    """Return for each file whether it has changed or gone since its stamp was `stored`.

    If a stamp has no digest, only the size is compared.
    """
    pairs = zip(paths, stored.tolist(), strict=True)
    return np.fromiter((_has_changed(path, stamp) for path, stamp in pairs), bool)


def _has_changed(path: File, stamp: list[int]) -> bool:
    size, modified, changed_at, inode = status = _status(path)
    if status == GONE or size != stamp[SIZE]:
        return True
    if not any(stamp[DIGEST]):
        return False
    same_status = [size, modified, changed_at, stamp[INODE] and inode] == stamp[STATUS]
    return not same_status and read_digest(path).tolist() != stamp[DIGEST]


def has_digest(stamps: np.ndarray) -> np.ndarray:
    return np.asarray(stamps[:, DIGEST].any(1))


def digests(stamps: np.ndarray) -> np.ndarray:
    """Return each digest as one byte string, which is empty if it is unknown."""
    return np.ascontiguousarray(stamps[:, DIGEST]).view("S16")[:, 0]


def _repeated_rows(table: np.ndarray) -> np.ndarray:
    """Return for each row whether another is equal to it."""
    order = np.lexsort(table.T)
    ties = np.zeros(len(table), bool)
    equal = (table[order[1:]] == table[order[:-1]]).all(1)
    ties[order[1:][equal]] = ties[order[:-1][equal]] = True
    return ties


def _status(path: File) -> tuple[int, int, int, int]:
    try:
        status = os.stat(path)
    except (OSError, ValueError):  # such as a dead link, which reading will report
        return GONE
    if not stat.S_ISREG(status.st_mode):
        return GONE
    modified = max(-LARGEST, min(status.st_mtime_ns, LARGEST))
    return status.st_size, modified, status.st_ctime_ns & LARGEST, status.st_ino & LARGEST


def read_digest(path: File) -> np.ndarray:
    """Return the first 128 bits of the file's SHA-256, or zeros if it cannot be read."""
    sha = hashlib.sha256()
    try:
        with open(path, "rb", buffering=0) as file:
            while block := file.read(1 << 16):
                sha.update(block)
    except OSError:
        return np.zeros(2, np.int64)
    return np.frombuffer(sha.digest(), np.int64, 2)


def _cached_digests(paths: list[str], stamps: np.ndarray) -> np.ndarray:
    """Return the files' digests, and cache new ones under each file's path and status."""
    folder = cache.writable("features", "digests")
    everything = np.arange(len(paths))
    names = (os.fsencode(os.path.abspath(path)) for path in paths)
    pairs = zip(names, stamps[:, STATUS], strict=True)
    hashed = (hashlib.sha256(name + status.tobytes()).digest() for name, status in pairs)
    keys = np.fromiter(hashed, feature_store.KEY, len(paths))
    table = feature_store.Table(folder, keys)
    found = np.zeros((len(paths), 2), np.int64)
    if (known := table.has(everything)).any():
        found[known] = table.take(everything[known]).view(np.int64)
    if known.all():
        return found
    _wait_for_the_next_tick(stamps[~known, CHANGED])
    pieces = np.array_split(everything[~known], -(-(~known).sum() // FILES_PER_TASK))

    def read(piece: np.ndarray) -> np.ndarray:
        return np.stack([read_digest(paths[row]) for row in piece])

    bar = progress.bar("reading files", int((~known).sum()), "file")
    with feature_store.writing(folder) as segment, bar:
        for piece, values in zip(pieces, prefetch(read, pieces), strict=True):
            found[piece] = values
            readable = values.any(1)
            segment.add(keys[piece[readable]], values[readable].view(np.float32))
            bar.update(len(piece))
    return found


def _wait_for_the_next_tick(change_times: np.ndarray) -> None:
    """Wait until a further write to any of these files would get another change time."""
    ticks = np.where(change_times % 10**9 == 0, COARSE_TICK, FINE_TICK)
    ages = time.time() - change_times / 1e9
    time.sleep((ticks - ages)[np.abs(ages) < ticks].max(initial=0))
