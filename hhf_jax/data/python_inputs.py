"""Pictures as a program holds them: paths, open files, bytes, PIL images and arrays.

Training, evaluating, encoding and searching all read them here. Each picture is read by itself, so
its pixels never depend on the others in the call.
"""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hhf_jax.arrays import on_host
from hhf_jax.data import images, pixels
from hhf_jax.data.items import Items
from hhf_jax.data.quirks import Quirks
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.system import digests, progress

BYTES = (bytes, bytearray, memoryview)
PATHS = (str, os.PathLike)
CHANNELS_LAST = "Put channels last, with np.moveaxis(images, -3, -1)."


def is_picture(thing: Any) -> bool:
    """Return whether `thing` is one picture. Arrays do not count, since they may hold several."""
    if isinstance(thing, Mapping):  # as Hugging Face's data sets hold an undecoded picture
        return set(thing) == {"bytes", "path"}
    return isinstance(thing, (Image.Image, *PATHS, *BYTES)) or hasattr(thing, "read")


def several(inputs: Any) -> Any:
    """Return one picture or many as a sequence of pictures.

    An array with three axes is one picture if the last could be its channels, and otherwise a
    stack of grey pictures.
    """
    if is_picture(inputs):
        return [inputs]
    if hasattr(inputs, "shape") and (array := on_host(inputs, "images")).dtype.kind not in "OUT":
        if array.ndim < 3 or (array.ndim == 3 and array.shape[2] <= 4):
            return [array]
        if array.ndim == 3 and len(array) == 3:
            advice = f"{CHANNELS_LAST} Or give grey pictures as images[..., None]."
            if hasattr(inputs, "detach"):  # PyTorch puts channels first
                raise InputError(f"The tensor {array.shape} may be one picture or three. {advice}")
            progress.warn_once(f"Reading {array.shape} as three grey pictures. Is it one? {advice}")
        return array
    if not isinstance(inputs, Iterable) or isinstance(inputs, Mapping):
        raise _no_picture(inputs)
    return list(inputs)


class Pictures(Items):
    """A sequence of pictures in any mixture of forms. `limit` bounds the pixels of each file."""

    def __init__(self, pictures: Any, quirks: Quirks = (), limit: int = images.MAX_PIXELS) -> None:
        self.pictures = [_checked(picture) for picture in pictures]
        self.quirks = quirks
        self.limit = limit
        self._digest = ""
        arrays = (x for x in self.pictures if isinstance(x, np.ndarray) and x.dtype != np.uint8)
        self.whites = {pixels.white_of(array) for array in arrays if array.any()}
        if self.whites >= {1, 255}:
            progress.warn_once(
                "Some image arrays are read as running from 0 to 1, and others from 0 to 255. If "
                "the first kind are only very dark, convert all of them to uint8."
            )

    def __len__(self) -> int:
        return len(self.pictures)

    def picture(self, row: int) -> Any:
        return self.pictures[row]

    def name(self, row: int) -> str:
        return "that was given" + (f" as item {row}" if len(self) > 1 else "")

    def identity(self) -> str:
        self._digest = self._digest or digests.digest(*map(self._digest_of, range(len(self))))
        return self._digest

    def content(self, row: int) -> bytes:
        return self._digest_of(row).encode()

    def rgb(self, row: int) -> Image.Image:
        """Return a picture that was given as an array or a PIL image, at its own size."""
        return images.decode(self.pictures[row], quirks=self.quirks)

    def _digest_of(self, row: int) -> str:
        picture = self.pictures[row]
        picture = Path(picture).read_bytes() if isinstance(picture, PATHS) else picture
        encoded = isinstance(picture, BYTES)
        return digests.digest(np.frombuffer(picture, "u1") if encoded else np.array(self.rgb(row)))


def _checked(picture: Any) -> Any:
    """Return a path, bytes, a loaded PIL image or a NumPy array, all of which threads can share."""
    if not is_picture(picture):
        return _checked_array(picture)
    if isinstance(picture, Mapping):
        return _checked(picture["bytes"] or picture["path"])
    if isinstance(picture, io.TextIOBase):
        raise InputError('This file is open as text. Open it with mode "rb", or give its path.')
    if isinstance(picture, Image.Image) and 0 in picture.size:
        raise InputError(f"{picture} has no pixels. Leave it out.")
    try:
        if isinstance(picture, Image.Image):
            picture.load()
        elif hasattr(picture, "read"):
            if getattr(picture, "seekable", bool)():
                picture.seek(0)
            return picture.read()
    except (OSError, ValueError, AssertionError) as error:
        raise UnreadableImageError(
            f"Cannot read the image {picture} ({error}). Give its path, or a file that is open."
        ) from error
    return bytes(picture) if isinstance(picture, BYTES) else picture


def _checked_array(picture: Any) -> np.ndarray:
    if not hasattr(picture, "shape") and not isinstance(picture, list):
        raise _no_picture(picture)
    array = on_host(picture, "An image")
    array = array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    if array.dtype.kind not in "biuf":
        raise _no_picture(picture)
    if array.ndim < 2 or array.shape[2:] not in ((), (1,), (3,), (4,)) or not array.size:
        raise InputError(
            "An image array must be [H, W], or [H, W, C] with 1, 3 or 4 channels, not "
            f"{array.shape}. {CHANNELS_LAST} A batch has one more axis in front."
        )
    return array[..., 0] if array.shape[2:] == (1,) else array


def _no_picture(thing: Any) -> InputError:
    return InputError(
        f"{thing!r:.60} is no picture. Give a path, an open file or its bytes, a PIL image, an "
        "array of numbers, or a list of those."
    )
