"""Random flips and crops. Each is a function of the row's seed, so a run can resume anywhere."""

from dataclasses import dataclass

import numpy as np
from PIL import Image


@dataclass(frozen=True)
class Augmentation:
    flip: bool
    crop: float  # the least share of the area that a crop keeps

    def apply(self, images: np.ndarray, seeds: np.ndarray) -> None:
        """Change square images [N, S, S, 3] in place.

        A seed's lowest bit decides the flip. Three groups of ten bits decide the crop's area and
        its two offsets.
        """
        if self.crop < 1:
            draws = (seeds[:, None] >> np.array([2, 12, 22]) & 1023) / 1023
            for image, (area, across, down) in zip(images, draws, strict=True):
                image[:] = _crop_and_resize(image, self.crop + (1 - self.crop) * area, across, down)
        if self.flip:
            flipped = seeds % 2 == 1
            images[flipped] = images[flipped, :, ::-1]


def _crop_and_resize(image: np.ndarray, area: float, across: float, down: float) -> Image.Image:
    size = len(image)
    spare = size * (1 - area**0.5)
    box = (across * spare, down * spare, size - (1 - across) * spare, size - (1 - down) * spare)
    # Bilinear would blur, and the network would then meet sharper images than it trained on.
    return Image.fromarray(image).resize((size, size), Image.Resampling.BICUBIC, box)
