"""Enlarging, cropping and flipping training images, on the device.

Each image's crop and flip are a function of its row's seed, so a run can resume anywhere.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

# Pillow's filters that JAX has too. Only with these can the device enlarge as encoding does.
DEVICE_FILTERS = {"bilinear": "linear", "bicubic": "cubic", "lanczos": "lanczos3"}


@dataclass(frozen=True)
class Augmentation:
    size: int
    resampling: str
    flip: bool
    crop: float  # the least share of the area that a crop keeps

    def __call__(self, images: Array, seeds: Array) -> Array:
        """Turn images [N, H, W, 3], none larger than `size`, into [N, size, size, 3].

        A seed's lowest bit decides the flip. Three groups of ten bits decide the crop's area and
        its two offsets.
        """
        if self.flip:
            images = jnp.where((seeds % 2 == 1)[:, None, None, None], images[:, :, ::-1], images)
        is_small = images.shape[1:3] != (self.size, self.size)
        if self.crop == 1 and not is_small:
            return images
        # A bilinear crop would blur, and the network would meet sharper images than it trained on.
        method = DEVICE_FILTERS[self.resampling] if is_small else "cubic"
        draws = (seeds[:, None] >> jnp.array([[2, 12, 22]], jnp.uint32) & 1023) / 1023

        def crop_and_resize(image: Array, area: Array, offsets: Array) -> Array:
            side = jnp.sqrt(self.crop + (1 - self.crop) * area)  # as a share of the image's
            scale = self.size / (side * jnp.array(image.shape[:2]))
            shift = -offsets * (1 - side) / side * self.size
            shape = (self.size, self.size, 3)
            return jax.image.scale_and_translate(image, shape, (0, 1), scale, shift, method)

        pixels = images.astype(jnp.float32)
        return jax.vmap(crop_and_resize)(pixels, draws[:, 0], draws[:, 1:]).clip(0, 255)
