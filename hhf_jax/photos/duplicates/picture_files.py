"""Reading picture files for comparison, with their transparency and metadata."""

import os
import re
import stat
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image, JpegImagePlugin

from hhf_jax.data import images
from hhf_jax.errors import InputError, UnreadableImageError


class Status(NamedTuple):
    """What the file system says of a file."""

    bytes: int
    modified_ns: int
    changed_ns: int  # no tool can restore this after an edit
    inode: tuple[int, int]  # the device and the inode number
    names: int  # how many hard links it has
    is_symlink: bool


class Header(NamedTuple):
    """What a file says of its picture."""

    width: int  # when upright
    height: int
    taken: str  # as the camera dated it, such as "2024-05-31 18:02:11.25". It may be empty
    is_one_8bit_frame: bool  # if so, its decoded pixels are all that the file holds
    is_lossless: bool


class File(NamedTuple):
    row: int  # in the index
    path: Path
    status: Status
    header: Header = Header(0, 0, "", False, False)  # until the file has been read

    @property
    def pixels(self) -> int:
        return self.header.width * self.header.height

    @property
    def date(self) -> str:
        """Return the day on which it was taken, or else that on which it was last modified."""
        if self.header.taken:
            return self.header.taken[:10]
        with suppress(OverflowError, OSError):
            return time.strftime("%Y-%m-%d", time.localtime(self.status.modified_ns // 10**9))
        return ""


def status(path: Path) -> Status | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(found.st_mode):
        return None
    inode = found.st_dev, found.st_ino
    times = found.st_mtime_ns, found.st_ctime_ns
    return Status(found.st_size, *times, inode, found.st_nlink, os.path.islink(path))


def read(path: Path, area: float) -> tuple[Image.Image, Header]:
    """Decode a picture upright and in sRGB, reduced to about `area` pixels if it has more.

    It is RGB, or RGBA if any of it is transparent, with the colours laid over white. A damaged
    file is not repaired, since it must never be kept in place of a whole one.
    """
    try:
        with path.open("rb") as file:
            return _reduced(images.opened(file), area)
    except InputError:
        raise
    except Exception as error:  # decoders raise many types on damaged files
        raise UnreadableImageError(f"Cannot read the image {path}: {error}.") from error


def _reduced(image: Image.Image, area: float) -> tuple[Image.Image, Header]:
    taken = _taken(image)
    if image.format == "TIFF":  # Pillow turns a TIFF upright as it loads it
        image.load()
    width, height = image.size
    is_one_8bit_frame = not getattr(image, "is_animated", False) and image.mode[0] not in "IF"
    is_lossless = image.format in ("PNG", "TIFF", "BMP", "PPM")
    scale = min(1, (area / (width * height)) ** 0.5)
    size = max(round(scale * width), 1), max(round(scale * height), 1)
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        box = (image.draft(None, size) or [None])[-1]
        upright = _upright(image.resize(size, Image.Resampling.BILINEAR, box))
        is_turned = upright.size != size
    else:
        upright = _upright(image)
        is_turned = upright.size != (width, height)
        upright = _resized(upright, (size[1], size[0]) if is_turned else size)
    upright.info.clear()
    sides = (height, width) if is_turned else (width, height)
    return upright, Header(*sides, taken, is_one_8bit_frame, is_lossless)


def _taken(image: Image.Image) -> str:
    with suppress(Exception):  # damaged metadata can raise anything
        tags = image.getexif().get_ifd(ExifTags.IFD.Exif)
        moment = tags[ExifTags.Base.DateTimeOriginal]
        if date := re.match(r"([12]\d{3})\D(\d\d)\D(\d\d)\D(\d\d:\d\d:\d\d)", moment):
            fraction = re.sub(r"\D", "", str(tags.get(ExifTags.Base.SubsecTimeOriginal, "")))
            return "{}-{}-{} {}.".format(*date.groups()) + fraction.rstrip("0")
    return ""


def _resized(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    if image.mode == "RGBA":  # Pillow would weigh the colours by their transparency once more
        return Image.merge("RGBA", [_resized(band, size) for band in image.split()])
    return image.resize(size, Image.Resampling.BILINEAR, reducing_gap=2)


def _upright(image: Image.Image) -> Image.Image:
    alpha = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    if alpha and alpha.getextrema()[0] == 255:
        image = image.convert("RGB")
        alpha = None
    upright = images.decode(image)
    if alpha:
        upright.putalpha(images.decode(alpha).getchannel(0))
    return upright
