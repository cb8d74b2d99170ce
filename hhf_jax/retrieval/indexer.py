"""Keeping an index in step with a folder of images."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax.data import batches, images, paths
from hhf_jax.encoding.model import Model
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.hamming.packing import pack_signs
from hhf_jax.retrieval import index_files
from hhf_jax.retrieval.index_files import Contents
from hhf_jax.system import progress, storage

NEVER = -2
SAVE_SECONDS = 5  # at least, and no more than a twentieth of the time is spent saving


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    removed: int
    unreadable: int


def update(model: Model, root: Path, folder: Path, workers: int | None = None) -> Changes:
    """Encode what is new or changed under `root`, by size and time, and drop what has gone."""
    if not model.takes_images:
        raise InputError("This run takes embeddings, not images. Index them with hhf_jax.Index.")
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds the images.")
    root = root.resolve()
    names, stamps = _scan(root)
    index_files.exists(folder)  # refuse a foreign folder before putting a lock in it
    with storage.sole_writer(folder):
        codes = np.zeros((len(names), -(-model.architecture.bits // 32)), np.uint32)
        coded_at, removed = np.full_like(stamps, NEVER), 0  # the stamp that each code was made at
        if index_files.exists(folder):
            old = index_files.read(folder, mmap=False)  # Windows cannot delete a mapped file
            rows = _earlier_rows(old, names, stamps, model, root, folder)
            kept = np.flatnonzero(rows >= 0)
            codes[kept], coded_at[kept] = old.codes[rows[kept]], np.asarray(old.stamps)[rows[kept]]
            removed = len(old.ids) - len(kept)
        stale = np.flatnonzero((coded_at != stamps).any(1))

        def save(keep: np.ndarray) -> None:
            columns = names[keep], codes[keep], root, coded_at[keep]
            index_files.write(folder, Contents(model.architecture.bits, model, *columns))

        # Until the end, a changed image keeps its old code, so that a stop loses nothing.
        due = time.monotonic() + SAVE_SECONDS
        try:
            for done, words in _encode(model, root, names, stale, workers):
                codes[done], coded_at[done] = words, stamps[done]
                if done and (start := time.monotonic()) > due:
                    save(coded_at[:, 0] != NEVER)
                    due = time.monotonic() + max(SAVE_SECONDS, 20 * (time.monotonic() - start))
        except KeyboardInterrupt:
            save(coded_at[:, 0] != NEVER)
            raise
        if not (current := (coded_at == stamps).all(1)).any():
            raise InputError(f"No image under {root} could be read, so the index is as it was.")
        save(current)
    return Changes(
        int(current[stale].sum()), len(names) - len(stale), removed, int((~current).sum())
    )


def _scan(root: Path) -> tuple[np.ndarray, np.ndarray]:
    """Paths within `root`, and each file's size and modification time."""
    found = list(paths.walk_images(root))
    if not found:
        raise InputError(f"There are no images under {root}, so the index is as it was.")
    names = [path[len(os.path.join(root, "")) :].replace(os.sep, "/") for path in found]
    return np.array(names, object), np.fromiter(map(images.stamp, found), (np.int64, 2))


def _earlier_rows(
    old: Contents, names: np.ndarray, stamps: np.ndarray, model: Model, root: Path, folder: Path
) -> np.ndarray:
    """Each name's row in the old index, or −1."""
    if old.model is None or old.model.id != model.id:
        raise InputError(
            f"{folder} holds codes of another model. Give the run that made it, or another --out."
        )
    places = {name: row for row, name in enumerate(old.ids.tolist())}
    rows = np.array([places.get(name, -1) for name in names])
    # Another root is the same folder, moved or copied, if it has most of the same files.
    known = rows >= 0
    alike = 0 if old.stamps is None else (old.stamps[rows[known], 0] == stamps[known, 0]).sum()
    if old.root != root and 2 * alike <= len(old.ids):
        raise InputError(
            f"{folder} is the index of {old.root or 'other items'}, not of {root}. "
            "Choose another --out."
        )
    return rows


def _encode(
    model: Model, root: Path, names: np.ndarray, rows: np.ndarray, workers: int | None
) -> Iterator[tuple[list[int], np.ndarray]]:
    forward = model.forward

    def work(piece: np.ndarray) -> tuple[list[int], np.ndarray]:
        pixels = {}
        for row in piece:
            try:
                pixels[row] = images.read(root / names[row], forward.image_size)
            except UnreadableImageError as error:
                progress.warn(f"{error} Skipped.")
        latent = (
            forward(np.stack(list(pixels.values())))
            if pixels
            else np.zeros((0, model.architecture.bits))
        )
        return list(pixels), np.asarray(pack_signs(latent))

    pieces = batches.pieces(rows, forward.batch_size)
    with progress.bar("indexing", len(rows), "img") as bar:
        for result in batches.prefetch(work, pieces, forward.workers(workers)):
            bar.update(min(forward.batch_size, len(rows) - bar.n))
            yield result
