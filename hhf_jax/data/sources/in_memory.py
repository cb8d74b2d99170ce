"""Pictures or embeddings, and their labels, given from Python."""

import os
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
from PIL import Image

from hhf_jax.arrays import on_host
from hhf_jax.data.dataset import Dataset, consecutive, given_split
from hhf_jax.data.items import (
    Embeddings,
    ImageFiles,
    Items,
    Pixels,
    as_rows,
    checked_vectors,
    is_vector,
)
from hhf_jax.data.names import ROLES
from hhf_jax.data.python_inputs import PATHS, Pictures, is_picture
from hhf_jax.data.quirks import Quirk, Quirks
from hhf_jax.data.sources.embeddings import labels_from
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

ORIGIN = "dataset"
FORMS = (
    "dataset must be a name, a path, (inputs, labels), or for a split of your own "
    '{"train": (inputs, labels), "test": (inputs, labels)}.'
)


def read_inputs(data: Any) -> Dataset:
    """Read (inputs, labels), or such pairs under the names of a split's parts."""
    if hasattr(data, "shape") or (isinstance(data, list) and all(map(is_picture, data))):
        data = (data, None)
    parts = dict(data) if isinstance(data, Mapping) else {"train": data}
    pairs = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in parts.values())
    if not parts or not pairs or not set(parts) <= set(ROLES):
        raise InputError(FORMS)
    xs = [_sequence(x) for x, _ in parts.values()]
    ys = [y for _, y in parts.values()]
    sizes = dict(zip(parts, map(len, xs), strict=True))
    if not (count := sum(sizes.values())):
        raise InputError("dataset is empty. Give (inputs, labels).")
    split = given_split(consecutive(sizes), ORIGIN)
    if all(y is None for y in ys):
        advice = "dataset has no labels. Give (inputs, labels)."
        return Dataset.unlabelled(_items(xs), advice, split)
    ys = [_sequence(y) for y in ys]
    if list(sizes.values()) != list(map(len, ys)):
        raise InputError(
            f"dataset has {count:,} inputs and {sum(map(len, ys)):,} labels. Give one each."
        )
    if (labels := _joined(ys, "labels")).dtype == object:
        raise InputError("dataset's labels must be all whole numbers or all text, with no None.")
    return Dataset(_items(xs), *labels_from(labels, ORIGIN), split)


def _sequence(given: Any) -> Any:
    """Return an array of numbers as it is, and any other collection as a list."""
    if hasattr(given, "shape") and (given := on_host(given, ORIGIN)).ndim:
        return given.tolist() if given.dtype.kind in "OUT" else given
    is_one = is_picture(given) or isinstance(given, Mapping | np.ndarray)
    if is_one or not isinstance(given, Iterable):
        raise InputError(FORMS)
    return list(given)


def _joined(parts: list[Any], what: str) -> np.ndarray:
    try:
        arrays = [on_host(part, ORIGIN) for part in parts]
        return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]
    except (ValueError, TypeError) as error:
        raise InputError(f"dataset's {what} must all have one shape. {FORMS}") from error


def _items(parts: list[Any]) -> Items:
    first = next(chain(*parts))
    if not is_picture(first) and first is not None and is_vector(on_host(first, ORIGIN).shape):
        return Embeddings(checked_vectors(as_rows(_joined(parts, "embeddings")), ORIGIN))
    if all(_is_rgb_stack(part) and part.shape[1:] == first.shape for part in parts):
        return Pixels(_joined(parts, "images"))
    pictures = Pictures(chain(*parts))
    paths = [os.path.abspath(x) for x in pictures.pictures if isinstance(x, PATHS)]
    if missing := [path for path in paths if not os.path.isfile(path)]:
        raise InputError(f"There is no {a_few(missing)}. Give the paths of image files.")
    if len(paths) == len(pictures):
        return ImageFiles(paths)
    if len(pictures.whites) == 1:
        progress.note(f"Reading the image arrays as running from 0 to {max(pictures.whites)}.")
    return _Stack(pictures) if _have_one_size(pictures) else pictures


def _is_rgb_stack(part: Any) -> bool:
    """Return whether `part` is a uint8 array [N, H, W, 3], which needs no conversion."""
    is_bytes = isinstance(part, np.ndarray) and part.dtype == np.uint8
    return is_bytes and part.shape[3:] == (3,) and part.size > 0


def _have_one_size(pictures: Pictures) -> bool:
    if not all(isinstance(x, np.ndarray | Image.Image) for x in pictures.pictures):
        return False
    size = pictures.rgb(0).size
    return all(
        (x.shape[1::-1] if isinstance(x, np.ndarray) else pictures.rgb(row).size) == size
        for row, x in enumerate(pictures.pictures)
    )


class _Stack(Pixels):
    """Decoded pictures of one size, converted to RGB once and not in every epoch."""

    def __init__(self, pictures: Pictures) -> None:
        shape = (*pictures.rgb(0).size[::-1], 3)
        converted = (np.asarray(pictures.rgb(row)) for row in range(len(pictures)))
        super().__init__(np.fromiter(converted, (np.uint8, shape), len(pictures)))
        self.source = pictures
        self.quirks = pictures.quirks

    def with_quirks(self, quirks: Quirks) -> Any:
        if quirks == self.quirks:
            return self
        given = self.source.pictures
        if self.source.whites == {1, 255} and Quirk.ONE_RANGE_FOR_ARRAYS in quirks:
            given = [np.round(x).astype("u1") if isinstance(x, np.ndarray) else x for x in given]
        return _Stack(Pictures(given, quirks))
