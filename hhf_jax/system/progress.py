"""Notes, warnings and progress bars. They go to stderr; only results go to stdout."""

import functools
import logging
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 30  # between the lines that a bar writes to a log file


class _Bar(tqdm):
    """A progress bar with no lasting effect on the process.

    tqdm's own starts a thread that never ends, and its lock fixes multiprocessing's start method.
    """

    monitor_interval = 0
    afterwards = 0.0  # the work that follows the bar's own, in its units
    untimed = 0.0  # the first seconds, which the time left ignores

    def update_untimed(self) -> None:
        """Count one more unit, and leave all the units so far out of the mean rate."""
        self.initial = self.n + 1
        self.untimed = self.format_dict["elapsed"]
        self.update()

    @property
    def format_dict(self) -> dict[str, Any]:
        """Add the time left at the mean rate so far, as `seconds_left` and as the text `left`."""
        fields = super().format_dict
        if not self.total or not (done := self.n - fields.get("initial", 0)):
            return fields | {"left": "?"}
        rate = (fields["elapsed"] - self.untimed) / done
        seconds = (self.total + self.afterwards - self.n) * rate
        return fields | {"seconds_left": seconds, "left": self.format_interval(seconds)}


_Bar.set_lock(threading.RLock())
_covers: list[tuple[tqdm, set[str]]] = []  # a bar that `covering` made, and the warnings under it


def printable(text: str) -> str:
    """Escape control characters, so that a file's name cannot steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def _is_live() -> bool:
    """Return whether a line of stderr can be redrawn, as on a terminal or in a notebook."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def note(message: str) -> None:
    for cover, said in _covers:
        if not message.startswith("warning: ") or message in said:
            return
        said.add(message)
        message += f" ({cover.desc})"
    _write(message)


def _write(message: str) -> None:
    message = "\n".join(map(printable, message.split("\n")))
    if _is_live():
        _Bar.write(message, file=sys.stderr)  # above any bar
    else:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


@functools.lru_cache(10_000)
def warn_once(message: str) -> None:
    """Warn of something that would otherwise be said again in every epoch."""
    warn(message)


@contextmanager
def quiet_absl() -> Iterator[None]:
    """Have orbax and TFDS log only their errors in this block.

    A placeholder keeps absl from adding a root handler, which would disable `logging.basicConfig`.
    """
    logger = logging.getLogger("absl")
    placeholder = logging.NullHandler()

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logger.addFilter(is_error)
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        logger.removeFilter(is_error)


class _Logged(_Bar):
    """A bar for a log file: it writes whole lines, and erases nothing."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            _write(str(self))
        return False


class _Covered(_Bar):
    """A bar that shows only as a few words beside the one that covers it."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            _covers[0][0].set_postfix_str(f"{self.desc} {self.n}/{self.total}")
        return False


@contextmanager
def covering(total: int, unit: str) -> Iterator[_Bar]:
    """Yield one bar for many jobs. Of what they say, only warnings are shown, and each once."""
    with bar("checking", total, unit) as cover:
        _covers.append((cover, set()))
        try:
            yield cover
        finally:
            _covers.pop()


def bar(description: str | None, total: int | None, unit: str, done: int = 0) -> _Bar:
    """Return a progress bar that appears only after a delay, and updates rarely in a log file."""
    shared: dict[str, Any] = {"desc": description, "total": total, "initial": done, "unit": unit}
    shared |= {"disable": description is None, "leave": False}
    shared["miniters"] = 1  # with no monitor thread, every update must look at the clock
    if _covers:
        pause = 0.5 if _is_live() else LOG_SECONDS
        return _Covered(**shared, delay=pause, mininterval=pause)
    if not _is_live():
        line = "{desc}: {n_fmt}/{total_fmt}, {left} left{postfix}"
        return _Logged(**shared, delay=LOG_SECONDS, mininterval=LOG_SECONDS, bar_format=line)
    # A notebook cannot move up a line, so there a second bar takes the place of the first.
    layout = {"dynamic_ncols": True} if sys.stderr.isatty() else {"position": 0}
    if total:
        shared["bar_format"] = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {left} left, {rate_fmt}{postfix}"
    return _Bar(**shared, **layout, delay=0.5, mininterval=0.2)
