"""Opening text however it was saved."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from hhf_jax.errors import InputError
from hhf_jax.system import progress

MAX_LINE = 4_000_000
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8-sig",
}  # fmt: skip


def lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield the file's lines, with any kind of line ending turned into "\\n"."""
    chosen = _marked_encoding(path) or encoding or _unmarked_encoding(path)
    try:
        with path.open(encoding=chosen) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
                if len(line) == MAX_LINE or "\0" in line:
                    raise InputError(
                        f"{path}, line {number}: this is binary data, or a line beyond the limit "
                        f"of {MAX_LINE:,} characters. Save the file as plain text."
                    )
                yield line
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} cannot be read as {chosen} text ({error}). Save it as UTF-8, or name its "
            "code page with --encoding."
        ) from error


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # only UTF-16 has a zero in every other byte
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked_encoding(path: Path) -> str:
    try:
        with path.open(encoding="utf-8") as file:
            while file.read(128 * io.DEFAULT_BUFFER_SIZE):
                pass
    except UnicodeDecodeError:
        progress.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names come out wrong, give "
            "its code page with --encoding, such as cp1251 or shift_jis."
        )
        return "cp1252"
    return "utf-8"
