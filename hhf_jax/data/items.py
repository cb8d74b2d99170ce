"""The things to encode, read by row number and only when needed."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
from PIL import Image

from hhf_jax.data import images, pixels, walking
from hhf_jax.data.rules import RULES
from hhf_jax.errors import InputError, some
from hhf_jax.system import storage


class Readable(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        """Images [N, size, size, 3] uint8, or embeddings [N, width] float32."""


class Items(Readable):
    """The items of a data set."""

    width: int | None = None  # the length of an embedding, or None for images
    rules: int = RULES  # by which images are decoded

    @abstractmethod
    def identity(self) -> str:
        """A digest of which items these are, in order."""

    def under(self, rules: int) -> "Items":
        other = copy.copy(self)
        other.rules = rules
        return other

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """A group, and within it a key for each row that changes whenever its content does."""
        return storage.digest(self.identity(), self.rules), rows.astype("S20")

    def name(self, row: int) -> str:
        """Rows with the same name are the same item."""
        return f"item {row}"


class _InMemory(Items):
    def __init__(self, array: np.ndarray) -> None:
        self.array, self._digest = array, ""

    def __len__(self) -> int:
        return len(self.array)

    def identity(self) -> str:
        self._digest = self._digest or storage.digest(self.array)
        return self._digest


class Embeddings(_InMemory):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array)
        self.width = array.shape[1]

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return np.asarray(self.array).take(rows, axis=0)


def checked_vectors(vectors: np.ndarray, origin: object) -> np.ndarray:
    """Finite float32 [N, D]."""
    real = vectors.dtype.kind in "biuf" or vectors.dtype.name == "bfloat16"
    if vectors.ndim != 2 or not real or vectors.shape[1] == 0:
        raise InputError(
            f"{origin}: embeddings must be numbers of shape [N, D], not {vectors.dtype} of shape "
            f"{vectors.shape}. Convert them to float32."
        )
    vectors = np.ascontiguousarray(vectors, np.float32)
    if bad := np.flatnonzero(~np.isfinite(vectors).all(1)).tolist():
        raise InputError(f"{origin}: rows {some(bad)} hold NaN or infinity. Remove or mend them.")
    return vectors


class Pixels(_InMemory):
    """Small images, [N, H, W, 3] uint8."""

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        if self.array.shape[1:3] == (size, size):
            return self.array[rows]
        pictures = map(Image.fromarray, self.array[rows])
        return np.stack([pixels.resized(picture, size, resampling) for picture in pictures])


class ImageFiles(Items):
    def __init__(self, paths: Sequence[str]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        read = partial(images.read, size=size, resampling=resampling, rules=self.rules)
        return np.stack([read(self.paths[row]) for row in rows])

    def identity(self) -> str:
        return storage.digest([os.path.basename(path) for path in self.paths])

    def cache_keys(self, rows: np.ndarray) -> tuple[str, np.ndarray]:
        """All files are one group, so that a photo is known again in any set or index."""
        paths = walking.real_paths(self.paths[row] for row in rows)
        keys = (storage.digest(path, images.stamp(path), self.rules) for path in paths)
        return "files", np.fromiter(keys, "S20", len(rows))

    def name(self, row: int) -> str:
        return self.paths[row]
