"""A contact sheet: rows of captioned pictures in one image file."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image, ImageDraw, ImageFont, ImageOps

from hhf_jax.data import images
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.photos.duplicates import listing
from hhf_jax.photos.ranking import Match
from hhf_jax.system import progress, storage

TILE = 160  # pixels
MARGIN = 6
LINE = 16
BAND = 34
COLUMNS = 8  # in a sheet of duplicates
MAX_TILES = 2000
MAX_SIDE = {"PNG": 1_000_000, "JPEG": 65_500, "WEBP": 16_383}  # pixels
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP"}
MARK = "hhf_jax contact sheet"


class Tile(NamedTuple):
    path: Path
    caption: list[str]  # its lines
    heading: str | None = None  # shown on a band above the tile. "" extends the previous band


def check_target(path: Path) -> None:
    """Refuse to replace anything but an earlier sheet, since a mistyped name may be a photo's."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--sheet {path} must end in .png, .jpg or .webp.")
    if path.exists() and not _is_sheet(path):
        raise InputError(f"--sheet {path} exists, and is no contact sheet. Give a new file name.")


def _is_sheet(path: Path) -> bool:
    with suppress(OSError, Image.DecompressionBombError), Image.open(path) as image:
        return image.getexif().get(ExifTags.Base.Software) == MARK
    return False


def write_matches(path: Path, results: list[tuple[Path, list[Match]]]) -> None:
    def tile(match: Match) -> Tile:
        return Tile(match.path, [f"likeness {match.likeness:.2f}, distance {match.distance}"])

    _write(path, [[Tile(query, ["query"]), *map(tile, row)] for query, row in results])


def write_groups(path: Path, groups: list[listing.Group]) -> None:
    """Draw as many groups of copies as fit. Short groups share a row, and long ones wrap."""
    if not groups:
        return progress.warn(f"There is nothing to show, so {path} was not written.")
    rows: list[list[Tile]] = []
    for number, group in enumerate(groups, 1):
        freed = listing.size(listing.freed(group)) if listing.freed(group) else "nothing"
        tiles = [_tile(group[0], f"{number}: frees {freed}"), *(_tile(x, "") for x in group[1:])]
        if rows and len(rows[-1]) + len(tiles) <= COLUMNS:
            rows[-1] += tiles
        else:
            rows += [tiles[start : start + COLUMNS] for start in range(0, len(tiles), COLUMNS)]
    room = (MAX_SIDE[FORMATS[path.suffix.lower()]] - MARGIN) // _row_height(rows[0][0])
    _write(path, rows := rows[: min(MAX_TILES // COLUMNS, room)])
    if (count := sum(map(len, rows))) < sum(map(len, groups)):
        progress.warn(f"{path} has room for the first {count:,} pictures only.")


def _tile(member: listing.Member, heading: str) -> Tile:
    file = member.file
    kind = f"{member.label} (extra)" if member.is_extra else member.label
    name = str(Path(*file.path.parts[-2:]))
    return Tile(file.path, [kind, ", ".join(member.sizes), file.date, name], heading)


def _write(path: Path, rows: list[list[Tile]]) -> None:
    columns = max(map(len, rows))
    width = TILE + MARGIN
    height = _row_height(rows[0][0])
    size = (columns * width + MARGIN, len(rows) * height + MARGIN)
    kind = FORMATS[path.suffix.lower()]
    if columns * len(rows) > MAX_TILES or max(size) > MAX_SIDE[kind]:
        raise InputError(
            f"A {kind} contact sheet holds at most {MAX_TILES:,} pictures, and "
            f"{MAX_SIDE[kind]:,} pixels a side. Lower -k, or give fewer queries."
        )
    sheet = Image.new("RGB", size, "white")
    for row, tiles in enumerate(rows):
        for column, tile in enumerate(tiles):
            _draw(sheet, tile, MARGIN + column * width, MARGIN + row * height)
    exif = Image.Exif()
    exif[ExifTags.Base.Software] = MARK
    with storage.replacing(path) as target:
        sheet.save(target, kind, exif=exif)


def _row_height(tile: Tile) -> int:
    return BAND * (tile.heading is not None) + TILE + 4 + LINE * len(tile.caption) + MARGIN


def _draw(sheet: Image.Image, tile: Tile, left: int, top: int) -> None:
    draw = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(12)
    if tile.heading is not None:
        start = left if tile.heading else left - MARGIN
        draw.rectangle((start, top + 10, left + TILE - 1, top + BAND - 4), "#345")
        draw.text((left + 5, top + 13), tile.heading, "white", font)
        top += BAND
    try:
        picture = images.thumbnail(tile.path, 2 * TILE)
        sheet.paste(ImageOps.pad(picture, (TILE, TILE), color="#eee"), (left, top))
    except (UnreadableImageError, ValueError):  # a very thin picture has no width at this size
        draw.rectangle((left, top, left + TILE - 1, top + TILE - 1), "#eee")
        draw.text((left + TILE / 2, top + TILE / 2), "cannot be shown", "gray", font, "mm")
    for number, line in enumerate(map(progress.printable, tile.caption)):
        while font.getlength(line) > TILE:  # the end of a path says the most
            line = "…" + line[2:]
        draw.text((left, top + TILE + 3 + LINE * number), line, "black", font)
