"""A decoded image of any kind, as upright 8-bit RGB."""

import numpy as np
from PIL import ExifTags, Image

from hhf_jax.data.rules import RULES
from hhf_jax.system import progress

TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def resized(image: Image.Image, size: int, resampling: str = "bilinear") -> np.ndarray:
    """Stretch the image to a square, with the Pillow filter that `resampling` names."""
    return np.asarray(image.resize((size, size), Image.Resampling[resampling.upper()]))


def to_rgb(image: Image.Image, rules: int = RULES) -> Image.Image:
    """Turned as its EXIF says, deep greys scaled to 8 bits, and transparency laid over white."""
    if (turn := _turn(image)) is not None:
        image = image.transpose(turn)
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image, rules)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _turn(image: Image.Image) -> Image.Transpose | None:
    """Pillow's `exif_transpose` also writes the other tags back, and fails on odd ones."""
    try:
        return TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # damaged metadata can raise anything
        return None


def _eight_bits(image: Image.Image, rules: int) -> Image.Image:
    """A file does not say where white is. If the usual place fits badly, its own range is taken."""
    values = np.asarray(image, np.float32)
    values = np.nan_to_num(values) if rules == 1 else np.nan_to_num(values, posinf=0, neginf=0)
    low, high = float(values.min()), float(values.max())
    black, white = 0.0, 65535.0 if ";16" in image.mode or high > 255 else 255.0
    white = 1 if image.mode == "F" and high <= 1 else white
    if low < high and (low < 0 or high > white or high - low < white / 4):
        if rules == 1:
            progress.warn_once(
                "Some grey images use little of their range, and this model reads them as nearly "
                "flat. Convert them to 8 bits, or train it anew."
            )
        else:
            progress.warn_once(
                "Some grey images do not use the usual range of their type, so each is stretched "
                "to its own. To set the scale yourself, convert them to 8 bits."
            )
            black, white = 0 if 0 <= low < high / 2 else low, high
    scaled = (values - black) * (255 / (white - black))
    return Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))
