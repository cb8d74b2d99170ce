"""A whole data set as arrays in memory, for a training loop of one's own."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from hhf_jax.config import conversion
from hhf_jax.config.settings import Config, Options, Source
from hhf_jax.data import protocols, sources
from hhf_jax.data.items import Items, Pixels
from hhf_jax.dispatch import pieces, prefetch
from hhf_jax.errors import InputError

KEYWORDS = [*(field.name for field in fields(Source)), "protocol", "image_size", "resampling"]
MAX_BYTES = 32 << 30
READ_AT_ONCE = 64  # images


def load_data(
    dataset: str | os.PathLike[str], **given: Any
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return `(inputs, labels)` under "train", "test" and "database", split as `train` splits them.

    The keywords are the flags that say how to read data, such as `data_dir`, and `protocol`. Images
    are uint8 [N, H, W, 3]. Those that come from files need an `image_size` to be resized to.

    >>> images, labels = load_data("digits")["train"]
    >>> images.shape[1:], labels.dtype.name
    ((8, 8, 3), 'int32')
    """
    given = sources.with_parts_located(conversion.checked(given | {"dataset": dataset}, KEYWORDS))
    config = Config(**given)
    found = sources.load(config)
    split = protocols.make_split(found, config, Options())
    size = given.get("image_size")
    resampling = given.get("resampling", "bilinear")

    def part(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _read(found.items, rows, size, resampling), found.labels[rows]

    train = part(split.train)
    database = train if np.array_equal(split.database, split.train) else part(split.database)
    return {"train": train, "test": part(split.query), "database": database}


def _read(items: Items, rows: np.ndarray, size: int | None, resampling: str) -> np.ndarray:
    if items.width:
        return items.read(rows, 0)
    if size is None and isinstance(items, Pixels):
        return items.array[rows]
    if size is None:
        raise InputError("These pictures may differ in size. Give one, such as image_size=224.")
    if len(rows) * size * size * 3 > MAX_BYTES:
        raise InputError(
            f"{len(rows):,} images of {size} px are above the limit of {MAX_BYTES >> 30} GiB in "
            "memory. Give a smaller image_size, or use hhf_jax.train, which reads as it goes."
        )
    images = np.empty((len(rows), size, size, 3), np.uint8)
    read = prefetch(lambda piece: items.read(piece, size, resampling), pieces(rows, READ_AT_ONCE))
    for target, decoded in zip(pieces(images, READ_AT_ONCE), read, strict=True):
        target[:] = decoded
    return images
