"""The exceptions for mistakes in the input, and the wording that goes with them."""

import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """A file, flag or array is not as it must be. The message gives the cause and the remedy."""


class UnreadableImageError(InputError):
    """One image cannot be decoded. Callers that can do without it catch this."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the work. The message says what has been saved."""

    def __init__(self, message: str = "", number: int = signal.SIGINT) -> None:
        message = message or "Whatever had been saved is kept."
        super().__init__(f"{message} Run it again to carry on from there.")
        self.number = number

    def _render_traceback_(self) -> list[str]:
        """Return the lines that IPython and Jupyter show in place of a traceback."""
        return [f"Interrupted. {self}"]


@contextmanager
def needing(extra: str, work: str) -> Iterator[None]:
    """Turn a failed import in this block into the command that installs the `extra`."""
    try:
        yield
    except ImportError as error:
        raise InputError(f'{work} needs an extra. Run: pip install "hhf-jax[{extra}]"') from error


def counted(count: int, noun: str) -> str:
    """Return a number with its noun.

    >>> counted(1, "file"), counted(2000, "file")
    ('1 file', '2,000 files')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def a_few(items: Sequence[object], most: int = 5) -> str:
    """List the first few items for a message.

    >>> a_few(range(7), 3)
    '0, 1, 2 and 4 more'
    """
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
