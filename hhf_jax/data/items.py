"""The things to encode, read by row number and only when needed."""

import copy
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from hhf_jax.data import images, stamps
from hhf_jax.data.quirks import Quirks
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import digests

# Pillow's filters that JAX has too. Only with these can a device enlarge images as Pillow does.
DEVICE_FILTERS = {"bilinear": "linear", "bicubic": "cubic", "lanczos": "lanczos3"}


class Items(ABC):
    """The items of a data set. A source of pictures gives each `picture`, and this decodes them."""

    width: int | None = None  # the length of an embedding, or None for images
    quirks: Quirks = ()
    limit = images.MAX_PIXELS

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def picture(self, row: int) -> Any:
        """Return one item: a picture as `images.read` takes it, or an embedding's vector."""

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        """Return images [N, size, size, 3] uint8, or embeddings [N, width] float32."""
        how = self.quirks, self.limit
        decoded = (images.read(self.picture(x), size, resampling, self.name(x), *how) for x in rows)
        return np.stack(list(decoded))

    @abstractmethod
    def identity(self) -> str:
        """Return a digest of which items these are, in order."""

    def digests(self) -> np.ndarray | None:
        """Return a digest of each item's content, or None if `identity` covers the contents."""
        return None

    def content(self, row: int) -> bytes:
        """Return bytes that only this item's copies share, or b"" if that is not known."""
        return self.picture(row)

    def content_digests(self) -> np.ndarray:
        """Return 16 bytes that name each item's content, or none where that is not known."""
        contents = map(self.content, range(len(self)))
        hashed = (hashlib.sha256(content).digest() if content else b"" for content in contents)
        return np.fromiter(hashed, "S16", len(self))

    def small_images(self, size: int, resampling: str) -> np.ndarray | None:
        """Return all the images as one array, if a device can enlarge them to this size."""
        return None

    def changed(self, rows: np.ndarray) -> np.ndarray:
        """Return for each row whether its content has changed since its cache key was computed."""
        return np.zeros(len(rows), bool)

    def with_quirks(self, quirks: Quirks) -> Self:
        other = copy.copy(self)
        other.quirks = quirks
        return other

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """Return the name of a cache group, and for each row a key that depends on its content."""
        return digests.digest(self.identity(), self.quirks), rows.astype("S20")

    def name(self, row: int) -> str:
        """Return a name for messages. Rows with the same name are the same item."""
        return f"item {row}"


class _InMemory(Items):
    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._digest = ""

    def __len__(self) -> int:
        return len(self.array)

    def identity(self) -> str:
        self._digest = self._digest or digests.digest(self.array)
        return self._digest

    def picture(self, row: int) -> np.ndarray:
        return self.array[row]

    def content(self, row: int) -> bytes:
        return self.array[row].tobytes()


class Embeddings(_InMemory):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array)
        self.width = array.shape[1]

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return np.asarray(self.array).take(rows, axis=0)


class UnitEmbeddings(Items):
    """Other embeddings, each scaled to a length of 1 as it is read."""

    def __init__(self, source: Items) -> None:
        self.source = source
        self.width = source.width
        self.quirks = source.quirks

    def __len__(self) -> int:
        return len(self.source)

    def identity(self) -> str:
        return digests.digest("unit length", self.source.identity())

    def picture(self, row: int) -> np.ndarray:
        return self.read(np.array([row]), 0)[0]

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        vectors = self.source.read(rows, size)
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)


def is_vector(shape: tuple[int, ...]) -> bool:
    """Return whether an item of this shape has at most one axis that is longer than one."""
    return sum(length > 1 for length in shape) <= 1


def as_rows(vectors: np.ndarray) -> np.ndarray:
    """Drop the axes of length one from embeddings that have more than two axes.

    >>> [as_rows(np.zeros(shape)).shape for shape in [(5, 1, 8), (1, 8, 1, 1), (1, 5, 8)]]
    [(5, 8), (1, 8), (5, 8)]
    """
    if vectors.ndim > 2 and is_vector(vectors.shape[1:]):
        return vectors.reshape(len(vectors), np.prod(vectors.shape[1:]))
    return vectors.squeeze() if vectors.ndim > 2 else vectors


def checked_vectors(vectors: np.ndarray, origin: object) -> np.ndarray:
    """Return the vectors as float32 [N, D], and refuse any that are not finite."""
    real = vectors.dtype.kind in "biuf" or vectors.dtype.name == "bfloat16"
    if vectors.ndim != 2 or not real or vectors.shape[1] == 0:
        raise InputError(
            f"{origin}: embeddings must be numbers of shape [N, D], not {vectors.dtype} of shape "
            f"{vectors.shape}. Pool or reshape them to a row for each item, as float32."
        )
    if vectors.dtype.name in ("int8", "uint8") and _are_packed_bits(vectors):
        raise InputError(
            f"{origin}: these bytes seem to be packed bits. Unpack them, with np.unpackbits("
            "x.view(np.uint8), axis=1). If they are quantised numbers, convert them to float32."
        )
    vectors = np.ascontiguousarray(vectors, np.float32)
    if bad := np.flatnonzero(~np.isfinite(vectors).all(1)).tolist():
        raise InputError(f"{origin}: rows {a_few(bad)} hold NaN or infinity. Remove or mend them.")
    return vectors


def _are_packed_bits(octets: np.ndarray) -> bool:
    """Tell packed bits by their lowest bits, which in quantised numbers are independent noise."""
    sample = octets[:: len(octets) // 4096 + 1, :256].astype(np.uint8)
    lowest = (sample & 1) - (sample & 1).mean(0)
    count, width = sample.shape
    if width < 4 or np.bincount(sample.ravel()).max() > sample.size / 10:  # as blank pixels do
        return False
    lowest /= np.linalg.norm(lowest, axis=0).clip(1e-9)
    chi_squared = (count - 1) * (lowest.T @ lowest)[np.triu_indices(width, 1)] ** 2
    return bool(chi_squared.mean() > 1 + 8 * (2 / len(chi_squared)) ** 0.5)


class Pixels(_InMemory):
    """Small images, [N, H, W, 3] uint8."""

    def small_images(self, size: int, resampling: str) -> np.ndarray | None:
        is_small = max(self.array.shape[1:3]) <= size
        return self.array if is_small and resampling in DEVICE_FILTERS else None

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        if self.array.shape[1:3] == (size, size):
            return self.array[rows]
        return super().read(rows, size, resampling)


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

    def picture(self, row: int) -> str:
        return self.paths[row]

    def identity(self) -> str:
        """Digest the names alone, so that editing a file does not make this another data set."""
        return digests.digest([os.path.basename(path) for path in self.paths])

    def digests(self) -> np.ndarray:
        return stamps.digests(self._stamps)

    def content_digests(self) -> np.ndarray:
        return self.digests()

    def changed(self, rows: np.ndarray) -> np.ndarray:
        return stamps.changed((self.paths[row] for row in rows), self._stamps[rows])

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """Put all files in one group, so that all data sets and indexes share cached features."""
        return digests.digest("files", self.quirks), stamps.digests(self._stamps[rows])

    def name(self, row: int) -> str:
        return self.paths[row]
