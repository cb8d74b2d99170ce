"""Features on disk, under keys.

Each job appends to a segment of its own: a file of float32 rows, and a file of their keys. A key is
written only once its row is safe, so a kill loses a few seconds, and nothing needs a lock.
"""

import mmap
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from hhf_jax.data.items import Items
from hhf_jax.system import storage

KEY = np.dtype("S20")
FLUSH_SECONDS = 5
MAPPED_FROM = 1 << 22  # bytes. Smaller segments are read whole, since each map holds a descriptor


class Stored(Items):
    """The features that `folder` has for `keys`. `found` says which those are."""

    def __init__(self, folder: Path, keys: np.ndarray) -> None:
        self._keys, self._buffers = keys, list[mmap.mmap | bytes]()
        self._segments: list[np.ndarray] = []
        self._places = np.full((len(keys), 2), -1)  # each key's segment and row
        for path, width, known in _segments(folder):
            order = np.argsort(known)
            rows = order[np.searchsorted(known, keys, sorter=order) % len(known)]
            if (here := (known[rows] == keys) & ~self.found).any():
                with suppress(OSError):  # the cache has just been trimmed
                    self._open(path, len(known), width)
                    self._places[here, 0] = len(self._segments) - 1
                    self._places[here, 1] = rows[here]

    def _open(self, path: Path, count: int, width: int) -> None:
        size = 4 * count * width
        with path.open("rb") as file:
            large = size >= MAPPED_FROM
            data = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) if large else file.read()
        self._buffers.append(data)
        self._segments.append(np.frombuffer(data, np.float32, count * width).reshape(count, width))
        self.width = width
        for used in (path, path.with_suffix(".keys")):
            with suppress(OSError):  # the cache may be somebody else's
                os.utime(used)

    @property
    def found(self) -> np.ndarray:
        return self._places[:, 0] >= 0

    def has(self, rows: np.ndarray) -> np.ndarray:
        return self._places[rows, 0] >= 0

    def __len__(self) -> int:
        return len(self._keys)

    def identity(self) -> str:
        return storage.digest(self._keys)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        segments, places = self._places[rows].T
        if len(self._segments) == 1:
            return self._segments[0].take(places, axis=0)
        features = np.zeros((len(rows), self.width or 0), np.float32)
        for number in np.unique(segments):
            features[segments == number] = self._segments[number][places[segments == number]]
        return features

    def release(self) -> None:
        """Let go of the pages that have been read, for a job that passes over them once."""
        for data in self._buffers:
            if isinstance(data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
                data.madvise(mmap.MADV_DONTNEED)


def _segments(folder: Path) -> Iterator[tuple[Path, int, np.ndarray]]:
    """Each one's file, its width, and the keys of its whole rows."""
    for path in sorted(folder.glob("*.f32")):
        try:
            width = int(path.stem.partition("-")[2])
            keys = np.fromfile(path.with_suffix(".keys"), KEY)[: path.stat().st_size // (4 * width)]
        except (OSError, ValueError):
            continue
        if len(keys):
            yield path, width, keys


class Segment:
    """A new one, to append to and then close."""

    def __init__(self, folder: Path) -> None:
        self._stem, self._flushed = folder / os.urandom(6).hex(), time.monotonic()
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self.size = 0  # bytes

    def add(self, keys: np.ndarray, features: np.ndarray) -> None:
        self._pending.append((keys, features))
        self.size += features.nbytes
        if time.monotonic() - self._flushed > FLUSH_SECONDS or len(self._pending) > 1024:
            self.close()

    def close(self) -> None:
        """Write what is pending. More may still be added."""
        pending, self._pending, self._flushed = self._pending, [], time.monotonic()
        if not pending:
            return
        keys, features = (np.concatenate(column) for column in zip(*pending, strict=True))
        self._stem.parent.mkdir(parents=True, exist_ok=True)
        path = Path(f"{self._stem}-{features.shape[1]}.f32")
        ends = [_append(path, features) // features[0].nbytes]
        ends.append(_append(path.with_suffix(".keys"), keys.astype(KEY)) // KEY.itemsize)
        if ends[0] != ends[1]:  # one of the two was deleted meanwhile, so they no longer match
            path.with_suffix(".keys").unlink()
            self._stem = self._stem.with_name(os.urandom(6).hex())


def _append(path: Path, array: np.ndarray) -> int:
    with path.open("ab") as file:
        file.write(array.tobytes())
        file.flush()
        os.fsync(file.fileno())
        return file.tell()
