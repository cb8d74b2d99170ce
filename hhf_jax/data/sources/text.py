"""Opening text however it was saved."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hhf_jax.errors import InputError
from hhf_jax.system import progress

MAX_LINE = 4_000_000
# A short table gives too little to tell one legacy code page from another.
ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]


def lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield the file's lines, with any kind of line ending turned into "\\n"."""
    encoding = encoding or _detected(path, path.stat().st_ctime_ns, path.stat().st_size)
    try:
        with path.open(encoding=encoding) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
                if len(line) == MAX_LINE or "\0" in line:
                    raise ValueError(
                        f"line {number} is binary, or has over {MAX_LINE:,} characters"
                    )
                yield line.removeprefix("\ufeff")
    except (ValueError, LookupError) as error:
        raise InputError(
            f"{path} cannot be read as {encoding} text ({error}). Save it as UTF-8, or name its "
            "code page with --encoding."
        ) from error


@functools.lru_cache(64)
def _detected(path: Path, *status: int) -> str:
    import charset_normalizer

    matches = charset_normalizer.from_path(path, cp_isolation=ENCODINGS, threshold=1e9)
    marked = [match.encoding for match in matches if match.bom]
    # UTF-8 is never valid by chance, but the library would rank it by how usual the words look.
    plain = {name for match in filter(_is_text, matches) for name in match.could_be_from_charset}
    best = next(iter([*marked, *(x for x in ENCODINGS if x in plain)]), "utf_8")
    if best == "cp1252":
        progress.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names come out wrong, give "
            "its code page with --encoding, such as cp1251 or shift_jis."
        )
    return best


def _is_text(match: Any) -> bool:
    """Rule out zeros, and other code pages read as UTF-16, which then have no line break."""
    text = str(match)
    is_wide = match.encoding.startswith(("utf_16", "utf_32"))
    return "\0" not in text and ("\n" in text or not is_wide)
