"""Rows of numbers in a folder of the cache, each under a key.

Each job appends to a segment of its own: a file of float32 rows, and a file of their keys. A key is
written only once its row is on disk, so a killed job loses a few seconds of work, and nothing needs
a lock. Any segment may be deleted at any moment, which only makes its rows missing. So does damage,
since each key is stored with a checksum of its row.
"""

import mmap
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from hhf_jax.errors import InputError

KEY = np.dtype("S20")
RECORD = np.dtype([("key", KEY), ("checksum", "<u4")])
CHECKED_AT_ONCE = 1024  # rows
FLUSH_SECONDS = 5
FLUSH_BYTES = 1 << 23
MAPPED_FROM = 1 << 22  # bytes. Smaller segments are read whole, since each map holds a descriptor
# Segments of under SMALL bytes are joined once there are more than MOST_SMALL of them.
SMALL = 1 << 25
MOST_SMALL = 16


class Table:
    """The rows that `folder` has for `keys`, in their order. An empty key is never found."""

    width: int | None = None

    def __init__(self, folder: Path, keys: np.ndarray) -> None:
        self._maps: list[mmap.mmap] = []
        self._blocks: list[np.ndarray] = []
        wanted, position = np.unique(keys, return_inverse=True)
        places = np.full((len(wanted), 2), -1)  # each key's block, and its row there
        for path, width, records in _segments(folder) if len(keys) else ():
            known = records["key"]
            at = np.searchsorted(wanted, known) % len(wanted)
            rows = np.flatnonzero((wanted[at] == known) & (known != b"") & (places[at, 0] < 0))
            if len(rows):
                with suppress(OSError, ValueError):  # the cache has just been trimmed
                    self._blocks.append(self._opened(path, len(known), width))
                    rows = self._undamaged(rows, records)
                    places[at[rows], 0] = len(self._blocks) - 1
                    places[at[rows], 1] = rows
                    self.width = width
        self._places = places[position]

    def _undamaged(self, rows: np.ndarray, records: np.ndarray) -> np.ndarray:
        """Return those rows of the last block that match their checksums."""
        whole = []
        for piece in np.array_split(rows, -(-len(rows) // CHECKED_AT_ONCE)):
            whole.append(piece[_checksums(self._blocks[-1][piece]) == records["checksum"][piece]])
            self.release()
        return np.concatenate(whole)

    def _opened(self, path: Path, count: int, width: int) -> np.ndarray:
        size = 4 * count * width
        with path.open("rb") as file:
            large = size >= MAPPED_FROM
            data = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) if large else file.read()
        self._maps += [data] if isinstance(data, mmap.mmap) else []
        for used in (path, path.with_suffix(".keys")):
            with suppress(OSError):  # the cache may be somebody else's
                os.utime(used)
        return np.frombuffer(data, np.float32, count * width).reshape(count, width)

    def __len__(self) -> int:
        return len(self._places)

    def has(self, rows: np.ndarray) -> np.ndarray:
        return self._places[rows, 0] >= 0

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows, and raise a `LookupError` if any is missing."""
        blocks, places = self._places[rows].T
        if (blocks < 0).any():
            raise LookupError(f"Row {np.asarray(rows)[blocks < 0][0]} is missing from the cache.")
        if len(self._blocks) == 1:
            return self._blocks[0].take(places, axis=0)
        values = np.empty((len(rows), self.width or 0), np.float32)
        for number in np.unique(blocks):
            values[blocks == number] = self._blocks[number][places[blocks == number]]
        return values

    def release(self) -> None:
        """Let go of the pages that have been read, for a job that passes over them once."""
        for pages in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
            pages.madvise(mmap.MADV_DONTNEED)


def _checksums(values: np.ndarray) -> np.ndarray:
    """Return 1 + Σ (2i + 1)·wordᵢ for each row. Any change to one word changes it."""
    factors = 2 * np.arange(values.shape[1], dtype=np.uint32) + 1
    return np.ascontiguousarray(values).view(np.uint32) @ factors + np.uint32(1)


def _segments(folder: Path) -> Iterator[tuple[Path, int, np.ndarray]]:
    """Yield each segment's file, its width, and the records of its whole rows."""
    for path in sorted(folder.glob("*.f32")):
        try:
            width = int(path.stem.partition("-")[2])
            count = path.stat().st_size // (4 * width)
            records = np.fromfile(path.with_suffix(".keys"), RECORD)[:count]
        except (OSError, ValueError):
            continue
        yield path, width, records


class Segment:
    """A new segment, which is written every few seconds."""

    def __init__(self, folder: Path) -> None:
        self.size = 0  # bytes
        self._folder = folder
        self._path: Path | None = None
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._flushed_at = time.monotonic()
        self._flushed_size = 0

    def add(self, keys: np.ndarray, values: np.ndarray) -> None:
        if not len(keys):
            return
        self._pending.append((keys, values))
        self.size += values.nbytes
        waited = time.monotonic() - self._flushed_at
        if waited > FLUSH_SECONDS or self.size - self._flushed_size > FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        pending = self._pending
        self._pending = []
        try:
            if pending:
                self._write(*(np.concatenate(column) for column in zip(*pending, strict=True)))
        except OSError as error:
            raise InputError(
                f"{self._folder} cannot be written ({error.strerror}). Free some space, or set "
                "HHF_CACHE to a folder that has room."
            ) from error
        self._flushed_at = time.monotonic()
        self._flushed_size = self.size

    def _write(self, keys: np.ndarray, values: np.ndarray) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._path
        self._path = None  # a failed write leaves no segment to append to
        with suppress(FileNotFoundError):  # the segment has been deleted, so another begins
            self._path = path and _append_rows(path, "r+b", keys, values)
        if self._path is None:
            path = self._folder / f"{os.urandom(6).hex()}-{values.shape[1]}.f32"
            self._path = _append_rows(path, "xb", keys, values)


def _append_rows(path: Path, mode: str, keys: np.ndarray, values: np.ndarray) -> Path:
    records = np.rec.fromarrays([keys.astype(KEY), _checksums(values)], dtype=RECORD)
    for name, array in ((path, values), (path.with_suffix(".keys"), records)):
        with name.open(mode) as file:
            file.seek(0, os.SEEK_END)
            file.write(array.tobytes())
            file.flush()
            os.fsync(file.fileno())
    return path


@contextmanager
def writing(folder: Path) -> Iterator[Segment]:
    """Give a new segment to add to, and write what is pending however the block ends."""
    segment = Segment(folder)
    try:
        yield segment
    finally:
        segment.flush()
    with suppress(OSError, ValueError):  # another process may be trimming or joining
        _join_small_segments(folder)


def _join_small_segments(folder: Path) -> None:
    small = {path for path in folder.glob("*.f32") if path.stat().st_size < SMALL}
    if len(small) <= MOST_SMALL:
        return
    joined = Segment(folder)
    for path, width, records in _segments(folder):
        if path in small:
            values = np.fromfile(path, np.float32, len(records) * width).reshape(-1, width)
            whole = _checksums(values) == records["checksum"]
            joined.add(records["key"][whole], values[whole])
    joined.flush()
    for path in small:
        path.with_suffix(".keys").unlink(missing_ok=True)
        path.unlink(missing_ok=True)
