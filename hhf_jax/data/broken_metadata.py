"""Repairing a JPEG or PNG that Pillow refuses, by keeping its pixels and nothing else."""

from typing import IO, NamedTuple

MAX_BYTES = 1 << 30
JPEG = b"\xff\xd8\xff"
PNG = b"\x89PNG\r\n\x1a\n"
SCAN = 0xDA
EXIF = 0xE1
COMMENT = 0xFE
JPEG_METADATA = {*range(0xE0, 0xEE), 0xEF, COMMENT}  # 0xEE gives the colour space
PNG_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")


class Repaired(NamedTuple):
    content: bytes
    exif: bytes  # for its orientation, if that can be read


def repaired(file: IO[bytes]) -> Repaired | None:
    file.seek(0)
    if not (start := file.read(8)).startswith((JPEG, PNG)):
        return None
    return (_png if start == PNG else _jpeg)(start + file.read(MAX_BYTES))


def _jpeg(content: bytes) -> Repaired:
    """Strip a JPEG of its metadata, and give it an end marker.

    With that marker, a file that ends early decodes as far as it goes. COCO has such a file.
    """
    kept = [content[:2]]
    exif = b""
    place = 2
    while place + 4 <= len(content) and content[place] == 0xFF and content[place + 1] != SCAN:
        end = place + 2 + int.from_bytes(content[place + 2 : place + 4])
        kind = content[place + 1]
        segment = content[place:end]
        if kind not in JPEG_METADATA:
            kept.append(segment)
        elif kind == EXIF and segment[4:8] == b"Exif":
            exif = exif or segment[4:]
        place = end
    return Repaired(b"".join([*kept, content[place:], b"\xff\xd9"]), exif)


def _png(content: bytes) -> Repaired:
    kept = [PNG]
    exif = b""
    place = len(PNG)
    while place + 8 <= len(content):
        end = place + 12 + int.from_bytes(content[place : place + 4])
        kind = content[place + 4 : place + 8]
        chunk = content[place:end]
        if kind in PNG_PIXELS:
            kept.append(chunk)
        elif kind == b"eXIf":
            exif = chunk[8:-4]
        place = end
    return Repaired(b"".join(kept), exif)
