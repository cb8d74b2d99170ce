"""Any ordinary image file, as upright 8-bit RGB."""

import io
import os
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from hhf_jax.errors import UnreadableImageError
from hhf_jax.system import progress

MAX_PIXELS = 178_956_970  # Pillow's own ceiling
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF")
# HEIC cannot be decoded. It is listed so that such photos are reported, not passed over.
SUFFIXES = (
    ".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif",
    ".ppm", ".pgm", ".avif", ".heic", ".heif",
)  # fmt: skip

File = str | os.PathLike[str] | IO[bytes]


def read(file: File, size: int, name: str | None = None) -> np.ndarray:
    """[size, size, 3] uint8: resized bilinearly, with no crop."""
    return resized(decode(file, name), size)


def resized(image: Image.Image, size: int) -> np.ndarray:
    return np.asarray(image.resize((size, size), Image.Resampling.BILINEAR))


def thumbnail(file: File, size: int) -> Image.Image:
    """No larger than `size` on either side, in proportion."""
    image = decode(file, shown_at=size)
    image.thumbnail((size, size))
    return image


def decode(
    file: File, name: str | None = None, *, limit: int = MAX_PIXELS, shown_at: int | None = None
) -> Image.Image:
    """`shown_at` lets a large JPEG decode smaller and faster. That changes pixels, and so codes."""
    try:
        try:
            return _decode(file, limit, shown_at)
        except OSError as error:
            if "truncated" not in str(error) or (ended := _with_end_marker(file)) is None:
                raise
        image = _decode(ended, limit, shown_at)
        progress.warn_once(
            f"The image {name or file} is cut short. Any missing part reads as grey."
        )
        return image
    except Image.DecompressionBombError:
        cause = f"it has more than the limit of {limit:,} pixels"
    except Image.UnidentifiedImageError:
        cause = f"it is not a {', '.join(FORMATS[:-1])} or {FORMATS[-1]} file"
    except Exception as error:  # decoders raise many types on damaged files
        cause = getattr(error, "strerror", None) or str(error)
    raise UnreadableImageError(f"Cannot read the image {name or file}: {cause}.")


def _decode(file: File, limit: int, shown_at: int | None) -> Image.Image:
    with Image.open(file, formats=FORMATS) as image:
        if image.width * image.height > limit:
            raise Image.DecompressionBombError
        if shown_at:
            image.draft(None, (shown_at, shown_at))
        return to_rgb(image)


def _with_end_marker(file: File) -> IO[bytes] | None:
    """A JPEG that ends early decodes as far as it goes, once it has one. COCO has such a file."""
    if isinstance(file, str | os.PathLike):
        content = Path(file).read_bytes()
    else:
        file.seek(0)
        content = file.read()
    return io.BytesIO(content + b"\xff\xd9") if content.startswith(b"\xff\xd8") else None


def to_rgb(image: Image.Image) -> Image.Image:
    """Turned as its EXIF says, deep greys scaled to 8 bits, and transparency laid over white."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        values = np.nan_to_num(np.asarray(image, np.float32))
        white = 65535 if ";16" in image.mode or values.max() > 255 else 255
        white = 1 if image.mode == "F" and values.max() <= 1 else white
        image = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def stamp(path: str) -> tuple[int, int]:
    """The size and modification time, by which a changed file is known."""
    try:
        status = os.stat(path)
    except OSError:  # a broken link, which reading will report
        return -1, -1
    return status.st_size, status.st_mtime_ns


def is_image(path: str) -> bool:
    """By its suffix, or else by its first bytes."""
    if path.lower().endswith(SUFFIXES):
        return True
    try:
        with Image.open(path, formats=FORMATS):
            return True
    except Exception:
        return False
