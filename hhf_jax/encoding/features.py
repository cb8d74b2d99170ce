"""A backbone's features of items, computed once and kept on disk."""

import shutil
import tempfile
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import batches, reader_versions
from hhf_jax.data.items import Items
from hhf_jax.encoding import trace_cache
from hhf_jax.encoding.forward import Batches, Forward
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.precision import MIXED, ROUNDED, activations, prepared
from hhf_jax.models.variables import Variables, digest_of, with_backbone
from hhf_jax.system import cache, feature_store, progress, storage

CACHE_VERSION = 3  # part of the key: raise it when resizing or a backbone's arithmetic changes
READ_AT_ONCE = 256
IN_MEMORY = 1 << 28  # bytes. Uncached features that are larger go to a temporary file


class CachedFeatures(feature_store.Table, Items):
    """The features that `folder` has for `keys`, as items that a head can be trained on.

    Reading a feature that the folder lacks is an error.
    """

    def __init__(self, folder: Path, keys: np.ndarray) -> None:
        super().__init__(folder, keys)
        self._keys = keys

    def identity(self) -> str:
        return storage.digest(self._keys)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return self.take(rows)


def precision_in_version(precision: str, backbone: Backbone | None, version: int) -> str:
    """Return what a precision meant in the reader version that a model was made with."""
    only_rounded = not reader_versions.has_bfloat16_transformers(version)
    is_transformer = backbone is not None and backbone.is_transformer
    return ROUNDED if precision == MIXED and is_transformer and only_rounded else precision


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
            trace_cache.cached_export(name, apply),
            variables,
            self.size,
            precision=self.precision,
            resampling=self.backbone.resampling,
            transformer=self.backbone.is_transformer,
        )

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        weights = digest_of(self.variables)
        network = self.backbone.identity, self.backbone.preprocessing_identity
        return CACHE_VERSION, network, weights, self.size, self.precision

    def _folder_and_keys(self, items: Items, rows: np.ndarray) -> tuple[Path, np.ndarray]:
        """Return the cache's folder for these items, and a key for each one that is in `rows`."""
        keys = np.zeros(len(items), feature_store.KEY)
        group, keys[rows] = items.cache_keys(rows)
        return storage.cache_folder("features", storage.digest(*self._key, group)), keys

    def cached(self, items: Items, rows: np.ndarray, workers: int | None = None) -> CachedFeatures:
        """Return the features of `rows`, to be read in any order.

        Features that do not fit in the cache, or are evicted meanwhile, are held for this job only.
        """
        rows, start = np.unique(rows), time.time() - 2
        folder, keys = self._folder_and_keys(items, rows)
        if (stored := CachedFeatures(folder, keys)).has(rows).all():
            return stored
        try:
            lock = folder / f".{storage.digest(keys)}.lock"
            with storage.waiting_for(lock, "is computing the same features"):
                if len(missing := rows[~CachedFeatures(folder, keys).has(rows)]):
                    self._fill_cache(items, missing, folder, keys, workers)
        except OSError as error:
            _warn_not_cached(error)
        stored = CachedFeatures(folder, keys)
        if len(missing := rows[~stored.has(rows)]):
            computed = self.forward.over(items, missing, "features", workers)
            stored.fill(missing, _gathered(computed, len(missing)))
        cache.trim(spared_since=start)
        return stored

    def _fill_cache(
        self, items: Items, rows: np.ndarray, folder: Path, keys: np.ndarray, workers: int | None
    ) -> None:
        progress.note(f"Computing features of {len(rows):,} images, into {folder}")
        with feature_store.writing(folder) as segment:
            for piece, features in self.forward.over(items, rows, "features", workers):
                # A file that changed meanwhile must not be stored under its old key.
                same = ~items.changed(piece)
                segment.add(keys[piece[same]], features[same])
                if segment.failure:
                    break
        if segment.failure:
            raise segment.failure

    def streamed(self, items: Items, rows: np.ndarray, workers: int | None = None) -> Batches:
        """Yield rows and their features in constant memory, starting with the cached rows.

        Images that cannot be read, or that change meanwhile, are left out with a warning.
        """
        folder, keys = self._folder_and_keys(items, rows)
        stored = CachedFeatures(folder, keys)
        for piece in batches.pieces(rows[stored.has(rows)], READ_AT_ONCE):
            self.reused += len(piece)
            yield piece, stored.read(piece, 0)
            stored.release()
        if not len(missing := rows[~stored.has(rows)]):
            return
        computed = self.forward.over(items, missing, None, workers, skipping=True)
        room = 0.9 * cache.limit()
        with feature_store.writing(folder) as segment:
            for piece, features in _skip_changed_files(computed, items):
                if segment.size + features.nbytes < room:
                    segment.add(keys[piece], features)
                yield piece, features
        if segment.failure:
            _warn_not_cached(segment.failure)
        cache.trim()


def _warn_not_cached(error: OSError) -> None:
    progress.warn_once(
        f"Features are not being cached in {storage.cache_folder()} ({error.strerror}), so the "
        "next job will compute them again. Set HHF_CACHE to a folder that has room."
    )


def _skip_changed_files(computed: Batches, items: Items) -> Batches:
    for piece, features in computed:
        changed = items.changed(piece)
        for row in piece[changed]:
            progress.warn(f"{items.name(row)} changed while this job was running. Skipped.")
        if not changed.all():
            yield piece[~changed], features[~changed]


def _gathered(computed: Batches, count: int) -> np.ndarray:
    """Join the batches' features into one array, without holding them twice."""
    _, first = next(computed)
    whole, done = _scratch((count, first.shape[1])), len(first)
    whole[:done] = first
    for _, features in computed:
        whole[done : done + len(features)] = features
        done += len(features)
    return whole


def _scratch(shape: tuple[int, int]) -> np.ndarray:
    """Return an empty array, in a temporary file if it is large and there is ample room for one."""
    size = 4 * shape[0] * shape[1]
    with suppress(OSError):
        if IN_MEMORY < size < shutil.disk_usage(tempfile.gettempdir()).free / 2:
            with tempfile.TemporaryFile() as file:
                return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))
    return np.empty(shape, np.float32)
