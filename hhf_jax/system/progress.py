"""Notes, warnings and progress bars. They go to stderr; only results go to stdout."""

import functools
import re
import sys
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 30  # between the lines that a bar writes to a log file


def printable(text: str) -> str:
    """With control characters escaped, so that a file's name cannot steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def _is_live() -> bool:
    """Whether a line of stderr can be redrawn. A notebook's can, though it is no terminal."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def note(message: str) -> None:
    message = "\n".join(map(printable, message.split("\n")))
    if _is_live():
        tqdm.write(message, file=sys.stderr)  # above any bar
    else:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


@functools.lru_cache(10_000)
def warn_once(message: str) -> None:
    """For what would otherwise be said again in every epoch."""
    warn(message)


class _Logged(tqdm):
    """Whole lines, with nothing to erase."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            note(str(self))
        return False


def bar(description: str | None, total: int | None, unit: str, done: int = 0) -> tqdm:
    """A bar that stays away from short jobs, and redraws rarely when stderr is a log file."""
    shared: dict[str, Any] = {"desc": description, "total": total, "initial": done, "unit": unit}
    shared |= {"disable": description is None, "unit_scale": unit == "B", "leave": False}
    if not _is_live():
        line = "{desc}: {n_fmt}/{total_fmt}, {remaining} left{postfix}"
        pace = {"delay": LOG_SECONDS, "mininterval": LOG_SECONDS, "maxinterval": 2 * LOG_SECONDS}
        return _Logged(**shared, **pace, bar_format=line)
    # A notebook cannot move up a line, so there a second bar takes the place of the first.
    layout = {"dynamic_ncols": True} if sys.stderr.isatty() else {"position": 0}
    return tqdm(**shared, **layout, delay=0.5, mininterval=0.2)
