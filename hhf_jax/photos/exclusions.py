"""The patterns of `hhf index --exclude`, which an index remembers."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from hhf_jax.errors import InputError


def as_stored(patterns: Iterable[str], root: Path) -> tuple[str, ...]:
    """Return the patterns, with those that are paths rewritten as /PATH within `root`."""
    return tuple(filter(None, dict.fromkeys(_as_stored(pattern, root) for pattern in patterns)))


def _as_stored(pattern: str, root: Path) -> str:
    text = os.path.expanduser(pattern).replace(os.sep, "/").removeprefix("**/").rstrip("/")
    if "/" not in text:
        return text
    # A shell completes a path from the working folder, so that is understood too.
    whole = Path(os.path.abspath(text))
    first = text.removeprefix("./").lstrip("/").split("/")[0]
    if os.path.isabs(text) or first == ".." or not os.path.lexists(root / first):
        for folder in whole.parents:
            if os.path.realpath(folder) == str(root):
                return f"/{whole.relative_to(folder).as_posix()}"
    if first == "..":
        raise InputError(
            f"--exclude {pattern} is not inside {root}. Give a name or path within it."
        )
    return "/" + text.removeprefix("./").lstrip("/")


def matching(patterns: Sequence[str], name: str) -> list[str]:
    """Return the patterns that match the file or folder whose path within the root is `name`."""
    path = _folded(f"/{name}")
    subjects = {True: path, False: path.rpartition("/")[2]}
    return [x for x in patterns if _matches(subjects[x.startswith("/")], _folded(x))]


def covers(patterns: Sequence[str], name: str) -> bool:
    """Return whether a pattern matches this file, or any folder on the way to it."""
    parts = name.split("/")
    return any(matching(patterns, "/".join(parts[: n + 1])) for n in range(len(parts)))


def _matches(subject: str, pattern: str) -> bool:
    return subject == pattern or fnmatchcase(subject, pattern)  # a name may hold [brackets]


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()
