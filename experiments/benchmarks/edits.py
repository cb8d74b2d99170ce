"""The edits that photos undergo as they are shared. Each takes and returns an RGB image."""

import io
from collections.abc import Callable

from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageOps

Edit = Callable[[Image.Image], Image.Image]


def recompressed(image: Image.Image) -> Image.Image:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=30)
    return Image.open(file)


def cropped(image: Image.Image) -> Image.Image:
    """Crop to 80% of each side, off centre."""
    width, height = image.size
    return image.crop((0.15 * width, 0.05 * height, 0.95 * width, 0.85 * height))


def captioned(image: Image.Image) -> Image.Image:
    width, height = image.size
    image = image.copy()
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0.85 * height, width, height), "black")
    draw.text((0.04 * width, 0.87 * height), "Greetings from here", "white", font_size=height / 11)
    return image


EDITS: dict[str, Edit] = {
    "half size": lambda image: image.reduce(2),
    "JPEG quality 30": recompressed,
    "80% crop": cropped,
    "mirrored": ImageOps.mirror,
    "30% brighter": lambda image: ImageEnhance.Brightness(image).enhance(1.3),
    "caption bar": captioned,
}
# These take no part in choosing any setting.
OTHER_EDITS: dict[str, Edit] = {
    "turned by 5°": lambda image: image.rotate(5, Image.Resampling.BILINEAR),
    "blurred": lambda image: image.filter(ImageFilter.GaussianBlur(image.width / 250)),
    "white frame": lambda image: ImageOps.expand(image, image.width // 20, "white"),
    "half the colour": lambda image: ImageEnhance.Color(image).enhance(0.5),
}
