"""Images or embeddings, and their labels, given from Python."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hhf_jax.arrays import on_host
from hhf_jax.data.dataset import Dataset, consecutive, given_split
from hhf_jax.data.items import Embeddings, ImageFiles, Items, Pixels, checked_vectors
from hhf_jax.data.names import ROLES
from hhf_jax.data.sources.embeddings import labels_from
from hhf_jax.errors import InputError, some
from hhf_jax.system import progress

ORIGIN = "dataset"


def read_arrays(data: Any) -> Dataset:
    """From (inputs, labels), or from such pairs under the names of a split's parts."""
    data = (data, None) if hasattr(data, "shape") else data
    parts = dict(data) if isinstance(data, Mapping) else {"train": data}
    pairs = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in parts.values())
    if not parts or not pairs or not set(parts) <= set(ROLES):
        raise InputError(
            "dataset must be a name, a path, (inputs, labels), or for a split of your own "
            '{"train": (inputs, labels), "test": (inputs, labels)}.'
        )
    xs, ys = zip(*parts.values(), strict=True)
    inputs, sizes = _joined(xs), {name: len(x) for name, x in zip(parts, xs, strict=True)}
    if len(inputs) and all(y is None for y in ys):
        advice = "dataset has no labels. Give (inputs, labels)."
        return Dataset.unlabelled(_items(inputs), advice, given_split(consecutive(sizes), ORIGIN))
    raw = _joined(ys)
    if list(sizes.values()) != list(map(len, ys)) or not len(inputs):
        raise InputError(
            f"dataset has {len(inputs):,} inputs and {len(raw):,} labels. Give one each."
        )
    if raw.dtype == object:
        raise InputError("dataset's labels must be all whole numbers or all text, with no None.")
    labels, class_names = labels_from(raw, ORIGIN)
    return Dataset(_items(inputs), labels, class_names, given_split(consecutive(sizes), ORIGIN))


def _joined(parts: tuple[Any, ...]) -> np.ndarray:
    try:
        arrays = [on_host(part, ORIGIN) for part in parts]
        whole = np.concatenate(arrays) if len(arrays) > 1 else arrays[0]
        len(whole)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"dataset's inputs and labels must each be one array ({error}). Resize the images to "
            'one size, or give their paths. A split is {"train": (x, y), "test": (x, y)}.'
        ) from error
    texts = whole.dtype == object and all(isinstance(x, str | os.PathLike) for x in whole.flat)
    return whole.astype(str) if texts else whole


def _items(inputs: np.ndarray) -> Items:
    if inputs.dtype.kind == "U" and inputs.ndim == 1:
        paths = [os.path.abspath(path) for path in inputs.tolist()]
        if missing := [path for path in paths if not os.path.isfile(path)]:
            raise InputError(f"There is no {some(missing)}. Give the paths of image files.")
        return ImageFiles(paths)
    if inputs.ndim <= 2:
        return Embeddings(checked_vectors(inputs, ORIGIN))
    images = inputs[..., None] if inputs.ndim == 3 else inputs
    if images.ndim != 4 or images.shape[3] not in (1, 3) or not images.size:
        raise InputError(
            f"Images must be [N, H, W, 3], or grey [N, H, W], not {inputs.shape}. Put channels "
            "last, with np.moveaxis(images, 1, -1)."
        )
    pixels = _as_bytes(images)
    return Pixels(pixels if pixels.shape[3] == 3 else np.repeat(pixels, 3, -1))


def _as_bytes(images: np.ndarray) -> np.ndarray:
    if images.dtype == np.uint8:
        return images
    low, high = (images.min(), images.max()) if images.dtype.kind in "biuf" else (np.nan, np.nan)
    if not 0 <= low <= high <= 255:
        raise InputError(
            f"Images must run from 0 to 255, or from 0 to 1, and these run from {low} to {high}. "
            "Undo their normalisation: each backbone applies its own."
        )
    white = 1 if high <= 1 else 255
    progress.note(f"Reading the {images.dtype} images as running from 0 to {white}.")
    return np.stack([(image * (255 / white)).round().astype(np.uint8) for image in images])
