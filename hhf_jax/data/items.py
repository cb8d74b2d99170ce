"""The things to encode, read by row number and only when needed."""

import copy
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from PIL import Image

from hhf_jax.data import images, pixels, stamps
from hhf_jax.data.reader_versions import LATEST_READER
from hhf_jax.errors import InputError, some
from hhf_jax.system import storage


class Readable(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        """Return images [N, size, size, 3] uint8, or embeddings [N, width] float32."""


class Items(Readable):
    """The items of a data set."""

    width: int | None = None  # the length of an embedding, or None for images
    reader_version: int = LATEST_READER  # which decides how images are decoded

    @abstractmethod
    def identity(self) -> str:
        """Return a digest of which items these are, in order."""

    def digests(self) -> np.ndarray | None:
        """Return a digest of each item's content, or None if `identity` covers the contents."""
        return None

    def content(self, row: int) -> bytes:
        """Return bytes that only this item's copies share, or b"" if that is not known."""
        return b""

    def originals(self) -> np.ndarray:
        """Return for each row the first row that has the same content."""
        rows = range(len(self))
        keys = (hashlib.sha256(self.content(row) or b"row %d" % row).digest() for row in rows)
        distinct = np.unique(np.fromiter(keys, "S16", len(rows)), True, True)
        return distinct[1][distinct[2]]

    def changed(self, rows: np.ndarray) -> np.ndarray:
        """Return for each row whether its content has changed since its cache key was computed."""
        return np.zeros(len(rows), bool)

    def with_reader_version(self, version: int) -> "Items":
        """Return these items as that reader version decodes them."""
        other = copy.copy(self)
        other.reader_version = version
        return other

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """Return the name of a cache group, and for each row a key that depends on its content."""
        return storage.digest(self.identity(), self.reader_version), rows.astype("S20")

    def name(self, row: int) -> str:
        """Return a name for messages. Rows with the same name are the same item."""
        return f"item {row}"


class _InMemory(Items):
    def __init__(self, array: np.ndarray) -> None:
        self.array, self._digest = array, ""

    def __len__(self) -> int:
        return len(self.array)

    def identity(self) -> str:
        self._digest = self._digest or storage.digest(self.array)
        return self._digest

    def content(self, row: int) -> bytes:
        return self.array[row].tobytes()


class Embeddings(_InMemory):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array)
        self.width = array.shape[1]

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return np.asarray(self.array).take(rows, axis=0)


def checked_vectors(vectors: np.ndarray, origin: object) -> np.ndarray:
    """Return the vectors as float32 [N, D], and refuse any that are not finite."""
    real = vectors.dtype.kind in "biuf" or vectors.dtype.name == "bfloat16"
    if vectors.ndim != 2 or not real or vectors.shape[1] == 0:
        raise InputError(
            f"{origin}: embeddings must be numbers of shape [N, D], not {vectors.dtype} of shape "
            f"{vectors.shape}. Convert them to float32."
        )
    if vectors.dtype.name in ("int8", "uint8") and _are_packed_bits(vectors):
        raise InputError(
            f"{origin}: these bytes seem to be packed bits. Unpack them, with np.unpackbits("
            "x.view(np.uint8), axis=1). If they are quantised numbers, convert them to float32."
        )
    vectors = np.ascontiguousarray(vectors, np.float32)
    if bad := np.flatnonzero(~np.isfinite(vectors).all(1)).tolist():
        raise InputError(f"{origin}: rows {some(bad)} hold NaN or infinity. Remove or mend them.")
    return vectors


def _are_packed_bits(octets: np.ndarray) -> bool:
    """Tell packed bits by their lowest bits, which in quantised numbers are independent noise."""
    sample = octets[:: len(octets) // 4096 + 1, :256].astype(np.uint8)
    lowest, (count, width) = (sample & 1) - (sample & 1).mean(0), sample.shape
    if width < 4 or np.bincount(sample.ravel()).max() > sample.size / 10:  # as blank pixels do
        return False
    lowest /= np.linalg.norm(lowest, axis=0).clip(1e-9)
    chi_squared = (count - 1) * (lowest.T @ lowest)[np.triu_indices(width, 1)] ** 2
    return bool(chi_squared.mean() > 1 + 8 * (2 / len(chi_squared)) ** 0.5)


class Pixels(_InMemory):
    """Small images, [N, H, W, 3] uint8."""

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        if self.array.shape[1:3] == (size, size):
            return self.array[rows]
        pictures, version = map(Image.fromarray, self.array[rows]), self.reader_version
        return np.stack([pixels.resized(x, size, resampling, version) for x in pictures])


class ImageFiles(Items):
    def __init__(self, paths: Sequence[str], known_stamps: np.ndarray | None = None) -> None:
        self.paths = paths
        if known_stamps is not None:
            self._stamps = known_stamps

    @cached_property
    def _stamps(self) -> np.ndarray:
        return stamps.of(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        read = partial(images.read, size=size, resampling=resampling, version=self.reader_version)
        return np.stack([read(self.paths[row]) for row in rows])

    def identity(self) -> str:
        """Digest the names alone, so that editing a file does not make this another data set."""
        return storage.digest([os.path.basename(path) for path in self.paths])

    def digests(self) -> np.ndarray:
        return stamps.digests(self._stamps)

    def content(self, row: int) -> bytes:
        return bytes(stamps.digests(self._stamps[row : row + 1])[0])

    def changed(self, rows: np.ndarray) -> np.ndarray:
        return stamps.changed((self.paths[row] for row in rows), self._stamps[rows])

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """Put all files in one group, so that all data sets and indexes share cached features."""
        return f"files, version {self.reader_version}", stamps.digests(self._stamps[rows])

    def name(self, row: int) -> str:
        return self.paths[row]
