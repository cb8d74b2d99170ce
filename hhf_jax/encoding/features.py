"""A backbone's features of items, computed once and kept on disk."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import batches
from hhf_jax.data.items import Items
from hhf_jax.encoding import programs
from hhf_jax.encoding.forward import Batches, Forward
from hhf_jax.encoding.store import KEY, Segment, Stored
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.precision import activations, prepared
from hhf_jax.models.variables import Variables, digest_of, with_backbone
from hhf_jax.system import cache, progress, storage

ARITHMETIC = 3  # part of the key: raise it when resizing or a backbone's arithmetic changes
READ_AT_ONCE = 256


class Extractor:
    """A backbone with its weights, at one image size and precision."""

    def __init__(
        self, backbone: Backbone, variables: Variables, size: int, precision: str = "float32"
    ) -> None:
        self.backbone, self.variables, self.size = backbone, variables, size
        self.precision = precision
        self.reused = 0  # how many features `streamed` has taken from the cache

    @cached_property
    def forward(self) -> Forward:
        def apply(variables: Variables, inputs: Any) -> Any:
            from hhf_jax.models.network import Network

            network = Network(None, self.backbone, activations(self.precision))
            return network.apply(variables, inputs)

        built_in = isinstance(self.backbone.architecture, str)
        name = (
            [self.backbone.identity, self.backbone.preprocessing_identity, self.precision]
            if built_in
            else None
        )
        variables = prepared(with_backbone({}, self.variables), self.precision)
        return Forward(
            programs.kept(name, apply),
            variables,
            self.size,
            precision=self.precision,
            resampling=self.backbone.resampling,
        )

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        weights = digest_of(self.variables)
        network = self.backbone.identity, self.backbone.preprocessing_identity
        return ARITHMETIC, network, weights, self.size, self.precision

    def _place(self, items: Items, rows: np.ndarray) -> tuple[Path, np.ndarray]:
        """The cache's folder for these items, and a key for each: empty, unless it is in `rows`."""
        keys = np.zeros(len(items), KEY)
        group, keys[rows] = items.cache_keys(rows)
        return storage.cache_folder("features", storage.digest(*self._key, group)), keys

    def cached(self, items: Items, rows: np.ndarray, workers: int | None = None) -> Stored:
        """Features to read in any order, of which those of `rows` are filled in."""
        rows, start = np.unique(rows), time.time() - 2
        folder, keys = self._place(items, rows)
        if (stored := Stored(folder, keys)).has(rows).all():
            return stored
        lock = folder / f".{storage.digest(keys)}.lock"
        with storage.waiting_for(lock, "is computing the same features"):
            if len(missing := rows[~Stored(folder, keys).has(rows)]):
                progress.note(f"Computing features of {len(missing):,} images, into {folder}")
                with closing(Segment(folder)) as segment:
                    for piece, features in self.forward.over(items, missing, "features", workers):
                        segment.add(keys[piece], features)
            stored = Stored(folder, keys)
        if not stored.has(rows).all():
            raise InputError(f"{folder} was cleared while it was being filled. Run this again.")
        cache.trim(spared_since=start)
        return stored

    def streamed(self, items: Items, rows: np.ndarray, workers: int | None = None) -> Batches:
        """Features in flat memory, those in the cache first. Unreadable images are left out."""
        folder, keys = self._place(items, rows)
        stored = Stored(folder, keys)
        for piece in batches.pieces(rows[stored.has(rows)], READ_AT_ONCE):
            self.reused += len(piece)
            yield piece, stored.read(piece, 0)
            stored.release()
        if len(missing := rows[~stored.has(rows)]):
            computed = self.forward.over(items, missing, None, workers, skipping=True)
            yield from _keeping(computed, folder, keys)


def _keeping(computed: Batches, folder: Path, keys: np.ndarray) -> Iterator[Any]:
    """The same batches, cached while there is room. No failure of the cache is fatal."""
    segment, room = Segment(folder), 0.9 * cache.limit()

    def attempt(write: Any, *arguments: Any) -> None:
        nonlocal room
        try:
            write(*arguments)
        except OSError as error:
            progress.warn(f"Features are not being cached ({error}). Set HHF_CACHE to mend that.")
            room = 0

    try:
        for piece, features in computed:
            if segment.size + features.nbytes < room:
                attempt(segment.add, keys[piece], features)
            yield piece, features
    finally:
        attempt(segment.close)
        cache.trim()
