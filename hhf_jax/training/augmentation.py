"""Enlarging, cropping and flipping training images, on the device.

Each image's crop and flip are a function of its row's seed, so a run can resume anywhere.
"""

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array

from hhf_jax.data.items import DEVICE_FILTERS
from hhf_jax.errors import InputError


@dataclass(frozen=True)
class Augmentation:
    """An `augment` for the train step. It enlarges images to `size`, and crops and flips them.

    Larger images are shrunk, which is cheaper to do while reading them.
    """

    size: int
    _: KW_ONLY
    flip: bool = True
    crop: float = 1.0  # the least share of the area that a random crop keeps
    resampling: str = "bilinear"  # the filter that enlarges: bilinear, bicubic or lanczos

    def __call__(self, images: Array, seeds: Array) -> Array:
        """Turn images [N, H, W, 3], with pixels from 0 to 255, into [N, size, size, 3].

        A seed's lowest bit decides the flip. Three groups of ten bits decide the crop's area and
        its two offsets.
        """
        if self.flip:
            images = jnp.where((seeds % 2 == 1)[:, None, None, None], images[:, :, ::-1], images)
        is_resized = images.shape[1:3] != (self.size, self.size)
        if self.crop == 1 and not is_resized:
            return images
        if is_resized and self.resampling not in DEVICE_FILTERS:
            raise InputError(f"The filter is one of {', '.join(DEVICE_FILTERS)}.")
        # A bilinear crop would blur, and the network would meet sharper images than it trained on.
        method = DEVICE_FILTERS[self.resampling] if is_resized else "cubic"
        draws = (seeds[:, None] >> jnp.array([[2, 12, 22]], jnp.uint32) & 1023) / 1023

        def crop_and_resize(image: Array, area: Array, offsets: Array) -> Array:
            side = jnp.sqrt(self.crop + (1 - self.crop) * area)  # as a share of the image's
            scale = self.size / (side * jnp.array(image.shape[:2]))
            shift = -offsets * (1 - side) / side * self.size
            shape = (self.size, self.size, 3)
            return jax.image.scale_and_translate(
                image, shape, (0, 1), scale, shift, method, precision="default"
            )

        pixels = images.astype(jnp.float32)
        return jax.vmap(crop_and_resize)(pixels, draws[:, 0], draws[:, 1:]).clip(0, 255)
