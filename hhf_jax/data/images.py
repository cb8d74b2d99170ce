"""Decoding any ordinary picture, within a limit on its pixels."""

import io
import os
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, JpegImagePlugin

from hhf_jax.data import broken_metadata, pixels
from hhf_jax.data.quirks import Quirk, Quirks
from hhf_jax.errors import InputError, UnreadableImageError, needing
from hhf_jax.system import progress
from hhf_jax.system.runtime import MAX_JPEG_PIXELS

HEIF_DAMAGE = ("Invalid input", "Decoder plugin")  # how the decoder's own messages begin
MAX_PIXELS = 178_956_970  # Pillow's own ceiling
HEADROOM = 1.5  # a JPEG is decoded to at least this multiple of the size that is wanted
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")
HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"mif1", b"msf1")
SUFFIXES = (
    ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif",
    ".ppm", ".pgm", ".avif", ".heic", ".heif",
)  # fmt: skip
# Pictures that cannot be read. Many RAW files pass for a TIFF, of which only a thumbnail decodes.
UNSUPPORTED = (
    ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef", ".mos",
    ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw",
    ".x3f", ".jxl", ".jxr", ".psd", ".xcf", ".svg", ".exr", ".hdr", ".tga", ".dcm",
)  # fmt: skip

Picture = str | os.PathLike[str] | bytes | IO[bytes] | Image.Image | np.ndarray


class _TooLargeError(Exception):
    def __str__(self) -> str:
        return f"it has more than the limit of {self.args[0]:,} pixels"


def read(
    picture: Picture,
    size: int,
    resampling: str = "bilinear",
    name: object = None,
    quirks: Quirks = (),
    limit: int = MAX_PIXELS,
) -> np.ndarray:
    """Return uint8 [size, size, 3], stretched with the Pillow filter that `resampling` names."""
    least = None if Quirk.WHOLE_JPEGS in quirks else round(HEADROOM * size)
    image = decode(picture, least, name, quirks, limit)
    return np.asarray(image.resize((size, size), Image.Resampling[resampling.upper()]))


def rule(size: int, resampling: str, quirks: Quirks) -> dict[str, str]:
    """Describe what `read` does, for a program that must do the same."""
    draft = 0 if Quirk.WHOLE_JPEGS in quirks else round(HEADROOM * size)
    profile = "" if Quirk.NO_COLOUR_PROFILES in quirks else " and the colour profile"
    words = (
        "Decode a JPEG at the least scale that keeps jpeg_draft pixels a side (0: in full). Apply "
        f"the EXIF orientation{profile}, lay it over white, and stretch it to image_size pixels "
        "square, with no crop and with Pillow's filter named resampling."
    )
    numbers = {"image_size": str(size), "jpeg_draft": str(draft)}
    return numbers | {"resampling": resampling, "resizing": words}


def thumbnail(picture: Picture, side: int, limit: int = MAX_PIXELS) -> Image.Image:
    """Return a picture to show, of at most `side` pixels a side, with none of its metadata."""
    image = decode(picture, side, "that was sent", limit=limit)
    image.thumbnail((side, side))
    image.info.clear()
    return image


def decode(
    picture: Picture,
    least: int | None = None,
    name: object = None,
    quirks: Quirks = (),
    limit: int = MAX_PIXELS,
) -> Image.Image:
    """Return an upright sRGB image. A JPEG may be reduced, if it keeps `least` pixels a side.

    `limit` bounds the pixels that are held in memory, so a JPEG that is reduced may have more.
    """
    if isinstance(picture, np.ndarray | Image.Image):
        image = pixels.from_array(picture) if isinstance(picture, np.ndarray) else picture
        return pixels.to_rgb(image, quirks)
    try:
        if isinstance(picture, str | os.PathLike):
            with Path(name := picture).open("rb") as file:
                return pixels.to_rgb(_load_or_repair(file, name, least, limit), quirks)
        stream = io.BytesIO(picture) if isinstance(picture, bytes) else picture
        return pixels.to_rgb(_load_or_repair(stream, name, least, limit), quirks)
    except InputError:  # a missing extra, for which no picture may be passed over
        raise
    except Image.UnidentifiedImageError:
        cause = "it is not a JPEG, PNG, HEIC, WebP, TIFF, BMP, GIF, PPM or AVIF file"
    except Exception as error:  # decoders raise many types on damaged files
        cause = getattr(error, "strerror", None) or str(error).strip().rstrip(".")
        if isinstance(error, EOFError) or cause.startswith(HEIF_DAMAGE):
            cause = "the file is damaged or cut short"
    raise UnreadableImageError(f"Cannot read the image {name}: {cause}.")


def _load_or_repair(file: IO[bytes], name: object, least: int | None, limit: int) -> Image.Image:
    try:
        return _load_pixels(file, least, limit)
    except (OSError, ValueError, SyntaxError, TypeError, IndexError) as error:
        if (repaired := broken_metadata.repaired(file)) is None:
            raise
        image = _load_pixels(io.BytesIO(repaired.content), least, limit)
        image.info["exif"] = repaired.exif
        if "truncated" in str(error):
            progress.warn_once(f"The image {name} is cut short. Any missing part reads as grey.")
        return image


def opened(file: IO[bytes], limit: int = MAX_PIXELS) -> Image.Image:
    """Open a file as a Pillow image, and refuse one of too many pixels before it is decoded."""
    file.seek(0)
    start = file.read(12)
    file.seek(0)
    if start.startswith(broken_metadata.JPEG):
        try:
            jpeg = JpegImagePlugin.JpegImageFile(file)
        except Image.DecompressionBombError:  # from Pillow 13.1, at twice its setting
            raise _TooLargeError(2 * (Image.MAX_IMAGE_PIXELS or 0)) from None
        # A JPEG with several scans is held whole in memory, so a lowered limit (a server's) applies
        # to its full size.
        strict = limit < MAX_PIXELS and _has_several_scans(jpeg, file)
        _check_size(jpeg.size, limit if strict else MAX_JPEG_PIXELS)
        return jpeg
    try:
        image: Image.Image = Image.open(file, formats=FORMATS)
    except Image.DecompressionBombError:
        raise _TooLargeError(limit) from None
    except Image.UnidentifiedImageError:
        if not _is_heif(start):
            raise
        with needing("photos", f"Reading {getattr(file, 'name', 'a HEIC picture')}"):
            import pillow_heif
        file.seek(0)
        heif = pillow_heif.open_heif(file)
        _check_size(heif.size, limit)
        image = heif.to_pillow()
        vars(image)["is_animated"] = len(heif) > 1
    _check_size(image.size, limit)
    return image


def _load_pixels(file: IO[bytes], least: int | None, limit: int) -> Image.Image:
    """Decode a file. A JPEG may be reduced, as long as it keeps `least` pixels a side."""
    image = opened(file, limit)
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        if side := least or (1 if image.width * image.height > limit else None):
            image.draft(None, (side, side))
        _check_size(image.size, limit)
    image.load()
    return image


def _has_several_scans(jpeg: JpegImagePlugin.JpegImageFile, file: IO[bytes]) -> bool:
    """Return whether libjpeg would hold all of a JPEG's coefficients, whatever the scale.

    It does so if the file is progressive, or if its first scan lacks some of the channels. Pillow
    has just read the header of that scan.
    """
    length = 6 + 2 * jpeg.layers
    file.seek(-length - 2, os.SEEK_CUR)
    whole_scan = bytes([0xFF, broken_metadata.SCAN, 0, length, jpeg.layers])
    return "progressive" in jpeg.info or file.read(len(whole_scan)) != whole_scan


def _check_size(size: tuple[int, int], limit: int) -> None:
    if size[0] * size[1] > limit:
        raise _TooLargeError(limit)


def _is_heif(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and start[8:12] in HEIF_BRANDS


def is_image(path: str) -> bool:
    """Return whether a file is an image, by its suffix or else by its first bytes."""
    if path.lower().endswith(SUFFIXES):
        return True
    if path.lower().endswith(UNSUPPORTED):
        return False
    try:
        with Path(path).open("rb") as file:
            return has_image_header(file)
    except OSError:
        return False


def has_image_header(file: IO[bytes]) -> bool:
    try:
        if not _is_heif(file.read(12)):
            Image.open(file, formats=FORMATS)
    except Exception as error:
        return isinstance(error, Image.DecompressionBombError)
    return True
