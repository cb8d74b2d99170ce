"""Notes, warnings and progress bars. They go to stderr; only results go to stdout."""

import functools
import re
import sys

from tqdm import tqdm


def printable(text: str) -> str:
    """With control characters escaped, so that a file's name cannot steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def note(message: str) -> None:
    message = "\n".join(map(printable, message.split("\n")))
    if sys.stderr.isatty():
        tqdm.write(message, file=sys.stderr)  # above any bar
    else:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


@functools.lru_cache(10_000)
def warn_once(message: str) -> None:
    """For what would otherwise be said again in every epoch."""
    warn(message)


def bar(description: str | None, total: int | None, unit: str, done: int = 0) -> tqdm:
    """A bar that stays away from short jobs, and redraws rarely when stderr is a log file."""
    live = sys.stderr.isatty()
    return tqdm(
        desc=description,
        disable=description is None,
        total=total,
        initial=done,
        unit=unit,
        unit_scale=unit == "B",
        delay=0.5 if live else 30,
        bar_format=None if live else "{desc}: {n_fmt}/{total_fmt}, {remaining} left{postfix}\n",
        mininterval=0.2 if live else 30,
        maxinterval=60,
        dynamic_ncols=True,
        leave=False,
    )
