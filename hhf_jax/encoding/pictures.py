"""Pictures as a program holds them: paths, PIL images and arrays."""

import os
from typing import Any

import numpy as np
from PIL import Image

from hhf_jax.data import images
from hhf_jax.data.items import Readable
from hhf_jax.errors import InputError, UnreadableImageError

Picture = str | os.PathLike[str] | Image.Image | np.ndarray


def several(inputs: Any) -> Any:
    if isinstance(inputs, str | os.PathLike | Image.Image):
        return [inputs]
    if hasattr(inputs, "shape") and np.asarray(inputs).dtype.kind not in "OU":
        array = np.asarray(inputs)
        return [array] if array.ndim <= 3 else array
    return list(inputs)


class Pictures(Readable):
    def __init__(self, pictures: Any) -> None:
        self.pictures = pictures
        for picture in pictures:
            try:
                if isinstance(picture, Image.Image):
                    picture.load()  # here, since loading is not safe on several threads
            except (OSError, ValueError) as error:
                raise UnreadableImageError(f"Cannot read the image {picture}: {error}.") from error

    def __len__(self) -> int:
        return len(self.pictures)

    def read(self, rows: np.ndarray, size: int) -> np.ndarray:
        return np.stack([pixels(self.pictures[row], size) for row in rows])


def pixels(picture: Any, size: int) -> np.ndarray:
    if isinstance(picture, str | os.PathLike):
        return images.read(picture, size)
    if not isinstance(picture, Image.Image):
        array = np.asarray(picture)
        array = array[..., 0] if array.shape[2:] == (1,) else array
        if (
            array.dtype != np.uint8
            or array.shape[2:] not in ((), (3,), (4,))
            or array.ndim < 2
            or not array.size
        ):
            raise InputError(
                f"An image array must be uint8 [H, W], [H, W, 3] or [H, W, 4], from 0 to 255, not "
                f"{array.dtype} {array.shape}. Put channels last, and a batch as [N, H, W, C]."
            )
        picture = Image.fromarray(array)
    return images.resized(images.to_rgb(picture), size)
