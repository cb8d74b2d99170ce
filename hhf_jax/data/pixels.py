"""Turning a decoded image or an array of pixels into upright 8-bit sRGB."""

import functools
import io
from contextlib import suppress

import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps

from hhf_jax.data.quirks import Quirk, Quirks
from hhf_jax.errors import InputError
from hhf_jax.system import progress

# An array whose maximum is below this is taken to run from 0 to 1, since resizing can exceed 1.
UNIT_CEILING = 2
PQ = 16  # the numbers of the two HDR transfer curves
HLG = 18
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


def white_of(array: np.ndarray) -> int:
    """Return the value of white in one picture whose type is not uint8."""
    low = array.min()
    high = array.max()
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


def to_rgb(image: Image.Image, quirks: Quirks = ()) -> Image.Image:
    """Apply the colours' profile and the orientation, scale deep greys, and blend onto white."""
    photometric = getattr(image, "tag_v2", {}).get(ExifTags.Base.PhotometricInterpretation)
    zero_is_white = photometric == 0 and Quirk.ZERO_IS_BLACK not in quirks
    turn = _turn(image)
    transfer = image.info.get("nclx_profile", {}).get("transfer_characteristics")
    if transfer in (PQ, HLG) and image.mode == "RGB" and Quirk.FLAT_HDR not in quirks:
        image = _standard_range(image, transfer)
    elif image.info.get("icc_profile") and Quirk.NO_COLOUR_PROFILES not in quirks:
        is_indirect = image.mode == "P" or (image.mode == "RGB" and "transparency" in image.info)
        if is_indirect and Quirk.PROFILES_OF_PLAIN_COLOURS not in quirks:
            image = image.convert("RGBA")
        image = _in_srgb(image)
    image = image if turn is None else image.transpose(turn)
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image, stretches=Quirk.FLAT_DEEP_GREYS not in quirks)
        image = ImageOps.invert(image) if zero_is_white else image  # Pillow inverts up to 8 bits
    if image.mode in STRAIGHT_ALPHA:
        image = image.convert(STRAIGHT_ALPHA[image.mode])
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _in_srgb(image: Image.Image) -> Image.Image:
    """Apply the picture's colour profile, unless that is sRGB or does not fit the picture."""
    with suppress(ImageCms.PyCMSError, OSError, TypeError):
        if transform := _transform(image.info["icc_profile"], image.mode):
            return transform.apply(image)
    return image


@functools.lru_cache(16)
def _transform(content: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    if mode not in ("RGB", "RGBA", "CMYK"):
        return None
    profiles = ImageCms.ImageCmsProfile(io.BytesIO(content)), ImageCms.createProfile("sRGB")
    shared = ImageCms.Flags.NOCACHE  # so that threads may share the transform
    transform = ImageCms.buildTransform(*profiles, mode, mode.replace("CMYK", "RGB"), flags=shared)
    colours = Image.frombytes(mode, (16, 16), np.random.default_rng(0).bytes(256 * len(mode)))
    both = np.asarray(transform.apply(colours)), np.asarray(colours)
    is_srgb = mode != "CMYK" and np.allclose(*both, atol=2)
    return None if is_srgb else transform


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


def _eight_bits(image: Image.Image, stretches: bool) -> Image.Image:
    """Scale greys to 8 bits from their type's usual range, or from their own if that fits badly."""
    values = np.asarray(image, np.float32)
    values = np.nan_to_num(values, posinf=0, neginf=0) if stretches else np.nan_to_num(values)
    low = float(values.min())
    high = float(values.max())
    black = 0.0
    white = 65535.0 if ";16" in image.mode or high > 255 else 255.0
    white = 1 if image.mode == "F" and high <= 1 else white
    if stretches and low < high and (low < 0 or high > white or high - low < white / 4):
        progress.warn_once(
            "Some grey images do not use the usual range of their type, so each is stretched to "
            "its own. To set the scale yourself, convert them to 8 bits."
        )
        black = 0 if 0 <= low < high / 2 else low
        white = high
    scaled = (values - black) * (255 / (white - black))
    return Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))
