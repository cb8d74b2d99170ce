"""A contact sheet: rows of captioned pictures in one image file."""

from contextlib import suppress
from pathlib import Path

from PIL import ExifTags, Image, ImageDraw, ImageOps

from hhf_jax.data import images
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.system import storage

TILE, MARGIN, CAPTION = 160, 6, 20
MAX_TILES = 2000
MAX_SIDE = {"PNG": MAX_TILES, "JPEG": 350, "WEBP": 88}  # tiles, within each format's pixels
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP"}
MARK = "hhf_jax contact sheet"

Tile = tuple[Path, str]  # an image file and its caption


def check_target(path: Path) -> None:
    """Only an earlier sheet is replaced, since a slip on the command line may name a photo."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--sheet {path} must end in .png, .jpg or .webp.")
    if path.exists() and not _is_sheet(path):
        raise InputError(f"--sheet {path} exists, and is no contact sheet. Give a new file name.")


def _is_sheet(path: Path) -> bool:
    with suppress(OSError, Image.DecompressionBombError), Image.open(path) as image:
        return image.getexif().get(ExifTags.Base.Software) == MARK
    return False


def fitting(rows: list[list[Tile]], path: Path, width: int = 8) -> list[list[Tile]]:
    """The first of these groups that a sheet can hold, with long ones wrapped."""
    wrapped = [row[start : start + width] for row in rows for start in range(0, len(row), width)]
    return wrapped[: min(MAX_TILES // width, MAX_SIDE[FORMATS[path.suffix.lower()]])]


def write(path: Path, rows: list[list[Tile]]) -> None:
    columns, width, height = max(map(len, rows)), TILE + MARGIN, TILE + CAPTION + MARGIN
    size = (columns * width + MARGIN, len(rows) * height + MARGIN)
    kind = FORMATS[path.suffix.lower()]
    if columns * len(rows) > MAX_TILES or max(columns, len(rows)) > MAX_SIDE[kind]:
        raise InputError(
            f"A {kind} contact sheet holds at most {MAX_TILES:,} pictures, and "
            f"{MAX_SIDE[kind]:,} a side. Lower -k, or give fewer queries."
        )
    sheet = Image.new("RGB", size, "white")
    draw = ImageDraw.Draw(sheet)
    for row, tiles in enumerate(rows):
        for column, (file, caption) in enumerate(tiles):
            left, top = MARGIN + column * width, MARGIN + row * height
            try:
                picture = images.thumbnail(file, 2 * TILE)
                sheet.paste(ImageOps.pad(picture, (TILE, TILE), color="#eee"), (left, top))
            except UnreadableImageError:
                caption += " (file gone)"
            draw.text((left, top + TILE + 3), caption, "black", font_size=13)
    exif = Image.Exif()
    exif[ExifTags.Base.Software] = MARK
    with storage.replacing(path) as target:
        sheet.save(target, kind, exif=exif)
