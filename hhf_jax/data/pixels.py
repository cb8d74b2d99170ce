"""Turning a decoded image or an array of pixels into upright 8-bit RGB."""

import numpy as np
from PIL import ExifTags, Image, ImageOps

from hhf_jax.data import reader_versions
from hhf_jax.data.reader_versions import LATEST_READER
from hhf_jax.errors import InputError
from hhf_jax.system import progress

# An array whose maximum is below this is taken to run from 0 to 1, since resizing can exceed 1.
UNIT_CEILING = 2
PQ, HLG = 16, 18  # the numbers of the two HDR transfer curves
BT2020_TO_SRGB = (1.661, -0.588, -0.073, 0, -0.125, 1.133, -0.008, 0, -0.018, -0.101, 1.119, 0)
STRAIGHT_ALPHA = {"La": "LA", "RGBa": "RGBA"}
TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def resized(image: Image.Image, size: int, resampling: str, version: int) -> np.ndarray:
    """Stretch the image to a square, with the Pillow filter that `resampling` names."""
    resampling = resampling if reader_versions.resizes_with_any_filter(version) else "bilinear"
    return np.asarray(image.resize((size, size), Image.Resampling[resampling.upper()]))


def white_of(array: np.ndarray) -> int:
    """Return the value of white in one picture whose type is not uint8."""
    low, high = array.min(), array.max()
    if 0 <= low <= high <= 255:
        return 1 if high < UNIT_CEILING else 255
    if array.ndim == 2 and array.dtype.name == "uint16":
        return 65535
    raise InputError(
        f"Images must run from 0 to 255, or from 0 to 1, and one runs from {low:g} to {high:g}. "
        "Undo their normalisation, since each backbone applies its own, and clip any overshoot."
    )


def from_array(array: np.ndarray) -> Image.Image:
    """Make an image of an array [H, W], [H, W, 3] or [H, W, 4], scaled as `white_of` says."""
    if array.dtype != np.uint8 and (white := white_of(array)) <= 255:
        array = (array * (255 / white)).round().clip(0, 255).astype(np.uint8)
    return Image.fromarray(array)


def to_rgb(image: Image.Image, version: int = LATEST_READER) -> Image.Image:
    """Apply the EXIF orientation, scale 16- and 32-bit greys to 8 bits, and blend onto white."""
    photometric = getattr(image, "tag_v2", {}).get(ExifTags.Base.PhotometricInterpretation)
    zero_is_white = photometric == 0 and reader_versions.inverts_white_is_zero(version)
    transfer = image.info.get("nclx_profile", {}).get("transfer_characteristics")
    if transfer in (PQ, HLG) and image.mode == "RGB" and reader_versions.maps_hdr_tones(version):
        image = _standard_range(image, transfer)
    if (turn := _turn(image)) is not None:
        image = image.transpose(turn)
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image, version)
        image = ImageOps.invert(image) if zero_is_white else image  # Pillow inverts up to 8 bits
    if image.mode in STRAIGHT_ALPHA:
        image = image.convert(STRAIGHT_ALPHA[image.mode])
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _standard_range(image: Image.Image, transfer: int) -> Image.Image:
    """Map an HDR photo (ITU-R BT.2100) to sRGB, with its reference white as white.

    The primaries are converted after the curve, which is approximate but stays in 8 bits.
    """
    signal = np.linspace(0, 1, 256)
    if transfer == PQ:
        root = signal ** (1 / 78.84375)
        linear = ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610)
        linear *= 10_000 / 203  # nits
    else:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        linear = np.where(signal <= 0.5, signal**2 / 3, bright) / 0.265
    curve = (255 * linear.clip(0, 1) ** (1 / 2.2)).round().astype(int).tolist()
    return image.point(3 * curve).convert("RGB", BT2020_TO_SRGB)


def _turn(image: Image.Image) -> Image.Transpose | None:
    """Read the orientation alone, since Pillow's `exif_transpose` fails on other, odd tags."""
    try:
        return TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # damaged metadata can raise anything
        return None


def _eight_bits(image: Image.Image, version: int) -> Image.Image:
    """Scale greys to 8 bits from their type's usual range, or from their own if that fits badly."""
    values, stretches = np.asarray(image, np.float32), reader_versions.stretches_deep_greys(version)
    values = np.nan_to_num(values, posinf=0, neginf=0) if stretches else np.nan_to_num(values)
    low, high = float(values.min()), float(values.max())
    black, white = 0.0, 65535.0 if ";16" in image.mode or high > 255 else 255.0
    white = 1 if image.mode == "F" and high <= 1 else white
    if low < high and (low < 0 or high > white or high - low < white / 4):
        if not stretches:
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
