"""Pictures as a program holds them: paths, open files, bytes, PIL images and arrays."""

import io
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import IO, Any

import numpy as np
from PIL import Image

from hhf_jax.arrays import on_host
from hhf_jax.data import images, pixels
from hhf_jax.data.items import Readable
from hhf_jax.errors import InputError, UnreadableImageError

Picture = str | os.PathLike[str] | bytes | IO[bytes] | Image.Image | np.ndarray
BYTES = (bytes, bytearray, memoryview)


def several(inputs: Any) -> Any:
    if isinstance(inputs, (str, os.PathLike, Image.Image, *BYTES)) or hasattr(inputs, "read"):
        return [inputs]
    if hasattr(inputs, "shape") and (array := on_host(inputs, "images")).dtype.kind not in "OU":
        return [array] if array.ndim <= 3 else array
    if not isinstance(inputs, Iterable) or isinstance(inputs, Mapping):
        raise _no_picture(inputs)
    return list(inputs)


class Pictures(Readable):
    def __init__(self, pictures: Any, rules: int, limit: int = images.MAX_PIXELS) -> None:
        whole = isinstance(pictures, np.ndarray)
        self.pictures = pictures if whole else [_detached(picture) for picture in pictures]
        self.rules, self.limit = rules, limit

    def __len__(self) -> int:
        return len(self.pictures)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        return np.stack([self._pixels(row, size, resampling) for row in rows])

    def _pixels(self, row: int, size: int, resampling: str) -> np.ndarray:
        picture = self.pictures[row]
        read = partial(images.read, resampling=resampling, rules=self.rules, limit=self.limit)
        if isinstance(picture, str | os.PathLike):
            return read(picture, size)
        if isinstance(picture, BYTES):
            name = "that was given" + f" as item {row}" * (len(self) > 1)
            return read(io.BytesIO(picture), size, name)
        image = picture if isinstance(picture, Image.Image) else _from_array(picture)
        return pixels.resized(pixels.to_rgb(image, self.rules), size, resampling)


def _detached(picture: Any) -> Any:
    """With any open file read now, since threads cannot share one."""
    try:
        if isinstance(picture, Image.Image):
            picture.load()
        elif isinstance(picture, io.TextIOBase):
            raise InputError('This file is open as text. Open it with mode "rb", or give its path.')
        elif hasattr(picture, "read"):
            if getattr(picture, "seekable", bool)():
                picture.seek(0)
            return picture.read()
    except InputError:
        raise
    except (OSError, ValueError, AssertionError) as error:
        raise UnreadableImageError(
            f"Cannot read the image {picture} ({error}). Give its path, or a file that is open."
        ) from error
    return picture


def _from_array(picture: Any) -> Image.Image:
    if not hasattr(picture, "shape") and not isinstance(picture, list):
        raise _no_picture(picture)
    given = on_host(picture, "An image")
    array = given[..., 0] if given.shape[2:] == (1,) else given
    remedies = []
    if array.shape[2:] not in ((), (3,), (4,)) or array.ndim < 2 or not array.size:
        remedies.append(
            "Put channels last, with np.moveaxis(image, -3, -1), and a batch as [N, H, W, C]."
        )
    if array.dtype != np.uint8:
        remedies.append("Undo any normalisation, scale it from 0 to 255, and convert it to uint8.")
    if remedies:
        raise InputError(
            "An image array must be uint8 [H, W], [H, W, 3] or [H, W, 4], not "
            f"{given.dtype} {given.shape}. {' '.join(remedies)}"
        )
    return Image.fromarray(array)


def _no_picture(thing: Any) -> InputError:
    return InputError(
        f"{thing!r:.60} is no picture. Give a path, an open file or its bytes, a PIL image, a "
        "uint8 array, or a list of those."
    )
