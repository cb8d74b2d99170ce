"""A frozen backbone's features, computed once and kept on disk."""

import os
import time
from contextlib import suppress
from pathlib import Path

import filelock
import jax
import numpy as np

from hhf_jax.data.batches import pieces
from hhf_jax.data.items import Embeddings, Items
from hhf_jax.encoding.forward import Forward
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.network import Network
from hhf_jax.models.variables import Variables, digest_of, with_backbone
from hhf_jax.system import progress, storage

PREPROCESSING = 2  # part of the key: raise it when decoding, resizing or arithmetic changes
FLUSH_SECONDS = 5
COPIED_AT_ONCE = 4096
SUPERSEDED = 0.9  # an older cache is deleted once a new one has this share of its files


def cached_features(
    items: Items,
    rows: np.ndarray,
    backbone: Backbone,
    variables: Variables,
    size: int,
    workers: int | None = None,
) -> Embeddings:
    """Features of `items` under a backbone, of which at least `rows` are filled in.

    The cache is keyed by the items' content, the weights and the image size. A flag for each row,
    written after the row itself, lets an interrupted extraction carry on.
    """
    model, versions = (backbone.identity, digest_of(variables), size), items.versions()
    apply, variables, rows = (
        Network(None, backbone).apply,
        with_backbone({}, variables),
        np.unique(rows),
    )
    content = items.identity() if versions is None else versions
    folder = storage.cache_folder("features", storage.digest(PREPROCESSING, content, *model))
    with storage.waiting_for(folder / ".lock", "is computing the same features"):
        if (cached := _open(folder, len(items))) is None:
            sample = np.zeros((1, items.width) if items.width else (1, size, size, 3), np.float32)
            cached = _create(folder, len(items), jax.eval_shape(apply, variables, sample).shape[1])
            if versions is not None:
                listing = folder / f"items-{storage.digest(PREPROCESSING, *model)}.npy"
                _inherit(listing, versions, *cached)
        features, done = cached
        if len(missing := rows[~done[rows]]):
            progress.note(f"Computing features of {len(missing):,} images, into {folder}")
            batches = Forward(apply, variables, size).over(items, missing, "features", workers)
            flushed = time.monotonic()
            try:
                for piece, outputs in batches:
                    features[piece], done[piece] = outputs, True
                    if time.monotonic() - flushed > FLUSH_SECONDS:
                        _flush(folder, features, done)
                        flushed = time.monotonic()
            finally:
                _flush(folder, features, done)
    return Embeddings(features)


def _open(folder: Path, count: int) -> tuple[np.memmap, np.ndarray] | None:
    """None if the cache is absent or cut short."""
    try:
        features, done = np.load(folder / "features.npy", "r"), np.load(folder / "done.npy")
    except (OSError, ValueError, EOFError):
        return None
    whole = len(features) == len(done) == count
    return (np.load(folder / "features.npy", "r+"), done) if whole else None


def _create(folder: Path, count: int, width: int) -> tuple[np.memmap, np.ndarray]:
    (folder / "done.npy").unlink(missing_ok=True)
    path = folder / "features.npy"
    features = np.lib.format.open_memmap(path, "w+", np.float32, (count, width))
    if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, not SIGBUS later
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return features, np.zeros(count, bool)


def _inherit(listing: Path, versions: np.ndarray, features: np.memmap, done: np.ndarray) -> None:
    """Copy in what the same model's other caches hold of these files, and list them in turn."""
    with storage.replacing(listing) as file:
        np.save(file, versions)
    for other in set(listing.parent.parent.glob(f"*/{listing.name}")) - {listing}:
        lock = filelock.FileLock(other.with_name(".lock"), timeout=0)
        with suppress(OSError, ValueError, EOFError), lock:  # in use, or damaged
            known = np.load(other)
            if (cached := _open(other.parent, len(known))) is None:
                continue
            order = np.argsort(known)
            sources = order[np.searchsorted(known, versions, sorter=order) % len(known)]
            shared = known[sources] == versions
            for rows in pieces(np.flatnonzero(shared & cached[1][sources] & ~done), COPIED_AT_ONCE):
                features[rows], done[rows] = cached[0][sources[rows]], True
            _flush(listing.parent, features, done)
            if shared.sum() >= SUPERSEDED * len(known):
                for path in other.parent.glob("*.npy"):
                    path.unlink()


def _flush(folder: Path, features: np.memmap, done: np.ndarray) -> None:
    features.flush()
    with storage.replacing(folder / "done.npy") as file:
        np.save(file, done)
