"""Cached features, as items that a head can be trained on."""

from pathlib import Path

import numpy as np

from hhf_jax.data.items import Items
from hhf_jax.system import storage
from hhf_jax.system.segments import Table


class Stored(Table, Items):
    """The features that `folder` has for `keys`. Reading one that it lacks is an error."""

    def __init__(self, folder: Path, keys: np.ndarray) -> None:
        super().__init__(folder, keys)
        self._keys = keys

    def identity(self) -> str:
        return storage.digest(self._keys)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return self.take(rows)
