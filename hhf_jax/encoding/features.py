"""A backbone's features of items, computed once and kept on disk."""

import time
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from hhf_jax import dispatch
from hhf_jax.config.settings import Config
from hhf_jax.data.items import Items
from hhf_jax.dispatch import pieces
from hhf_jax.encoding import trace_cache
from hhf_jax.encoding.forward import Batches, Forward
from hhf_jax.errors import InputError, a_few
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.precision import activations, for_scores, prepared
from hhf_jax.models.variables import Variables, digest_of, with_backbone, without_backbone
from hhf_jax.system import cache, digests, feature_store, processes, progress

CACHE_VERSION = 3  # part of the key: raise it when resizing or a backbone's arithmetic changes
READ_AT_ONCE = 256
EXCHANGED_AT_ONCE = 4096


class CachedFeatures(feature_store.Table, Items):
    """The features that `folder` has for `keys`, as items that a head can be trained on.

    Reading a feature that the folder lacks is an error.
    """

    def __init__(self, folder: Path, keys: np.ndarray) -> None:
        super().__init__(folder, keys)
        self._keys = keys

    def identity(self) -> str:
        return digests.digest(self._keys)

    def picture(self, row: int) -> np.ndarray:
        return self.read(np.array([row]), 0)[0]

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return self.take(rows)


class Extractor:
    """A backbone with its weights, at one image size and precision."""

    def __init__(
        self,
        backbone: Backbone,
        variables: Variables,
        size: int,
        precision: str = "float32",
        enlarges: bool = False,
    ) -> None:
        self.backbone = backbone
        self.variables = variables
        self.size = size
        self.precision = precision
        self.enlarges = enlarges  # see `Forward`
        self.reused = 0  # how many features `streamed` has taken from the cache

    @classmethod
    def of(cls, model: Architecture, body: Variables, module: Any = None) -> "Extractor":
        """Return the extractor whose features are the model's own, on any machine."""
        return cls(model.body(module), body, model.image_size, model.precision)

    @classmethod
    def for_scores(cls, model: Architecture, body: Variables, config: Config) -> "Extractor":
        """Return the extractor for training and scoring, which is as fast as the device allows."""
        precision = for_scores(model.precision, config.precision)
        enlarges = bool(model.image_size) and not dispatch.on_cpu()
        return cls(model.body(config.module), body, model.image_size, precision, enlarges)

    @cached_property
    def forward(self) -> Forward:
        def apply(variables: Variables, inputs: Any) -> Any:
            body = without_backbone(variables)[1]
            return self.backbone.features(body, inputs, activations(self.precision))

        backbone = self.backbone
        is_built_in = isinstance(backbone.architecture, str)
        name = [backbone.identity, backbone.preprocessing_identity, self.precision]
        variables = prepared(with_backbone({}, self.variables), self.precision)
        return Forward(
            trace_cache.cached_export(name, apply) if is_built_in else apply,
            variables,
            self.size,
            precision=self.precision,
            backbone=backbone,
            enlarges=self.enlarges,
        )

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        weights = digest_of(self.variables)
        network = self.backbone.identity, self.backbone.preprocessing_identity
        key = CACHE_VERSION, network, weights, self.size, self.precision
        return (*key, "enlarged on the device") if self.enlarges else key

    def _folder_and_keys(self, items: Items, rows: np.ndarray) -> tuple[Path, np.ndarray]:
        """Return the cache's folder for these items, and a key for each one that is in `rows`."""
        keys = np.zeros(len(items), feature_store.KEY)
        group, keys[rows] = items.cache_keys(rows)
        return cache.writable("features", digests.digest(*self._key, group)), keys

    def cached(self, items: Items, rows: np.ndarray, workers: int | None = None) -> CachedFeatures:
        """Return the features of `rows`, to be read in any order."""
        import filelock

        rows = np.unique(rows)
        start = time.time() - 2
        folder, keys = self._folder_and_keys(items, rows)
        stored = CachedFeatures(folder, keys)
        if not len(missing := rows[processes.anywhere(~stored.has(rows))]):
            return stored
        shares = np.array_split(missing, jax.process_count())
        own = shares[jax.process_index()]
        # Jobs that need the same features wait for each other. A cluster's processes do not.
        lock = folder / f".{digests.digest(keys, jax.process_index())}.lock"
        with filelock.FileLock(lock, fallback_to_soft=False):
            own = own[~CachedFeatures(folder, keys).has(own)]
            progress.note(f"Computing features of {len(own):,} images, into {folder}")
            with feature_store.writing(folder) as segment:
                for piece, features in self.forward.over(items, own, "features", workers):
                    same = ~items.changed(piece)  # or it would be stored under its old key
                    segment.add(keys[piece[same]], features[same])
        if len(shares) > 1:
            _exchange(folder, keys, shares)
        stored = CachedFeatures(folder, keys)
        if lost := [items.name(row) for row in rows[~stored.has(rows)]]:
            raise InputError(
                f"The features of {a_few(lost, 3)} were lost: the files changed meanwhile, or "
                f"another job trimmed {folder}. Run it again, perhaps with a higher HHF_CACHE_GB."
            )
        cache.trim(spared_since=start)
        return stored

    def streamed(self, items: Items, rows: np.ndarray, workers: int | None = None) -> Batches:
        """Yield rows and their features in constant memory, starting with the cached rows.

        Images that cannot be read, or that change meanwhile, are left out with a warning.
        """
        folder, keys = self._folder_and_keys(items, rows)
        stored = CachedFeatures(folder, keys)
        for piece in pieces(rows[stored.has(rows)], READ_AT_ONCE):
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
        cache.trim()


def _exchange(folder: Path, keys: np.ndarray, shares: list[np.ndarray]) -> None:
    """Give every process the others' shares of features, unless they have one cache already."""
    processes.anywhere(np.zeros(1, bool))  # waits until all have written theirs
    stored = CachedFeatures(folder, keys)
    width = processes.highest(stored.width or 0, 0)
    own = jax.process_index()
    with feature_store.writing(folder) as segment:
        for owner, share in enumerate(shares):
            lost = processes.anywhere(~stored.has(share) & (owner == own))
            wanted = share[processes.anywhere(~stored.has(share)) & ~lost]
            for piece in pieces(wanted, EXCHANGED_AT_ONCE):
                mine = stored.take(piece) if owner == own else np.zeros((len(piece), width), "f4")
                features = multihost_utils.broadcast_one_to_all(mine, owner == own)
                lacking = ~stored.has(piece)
                segment.add(keys[piece[lacking]], np.asarray(features)[lacking])


def _skip_changed_files(computed: Batches, items: Items) -> Batches:
    for piece, features in computed:
        changed = items.changed(piece)
        for row in piece[changed]:
            progress.warn(f"{items.name(row)} changed while this job was running. Skipped.")
        if not changed.all():
            yield piece[~changed], features[~changed]
