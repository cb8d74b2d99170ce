"""The exceptions for mistakes in the input, and the wording that goes with them."""

import signal
from collections.abc import Sequence


class InputError(ValueError):
    """A file, flag or array is not as it must be. The message gives the cause and the remedy."""


class UnreadableImageError(InputError):
    """One image cannot be decoded. Callers that can do without it catch this."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the work. The message says what has been saved."""

    def __init__(self, message: str = "", number: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.number = number

    def _render_traceback_(self) -> list[str]:
        """Return the lines that IPython and Jupyter show in place of a traceback."""
        return [f"Interrupted. {self}"]


def some(items: Sequence[object], most: int = 5) -> str:
    """List the first few items for a message, with quotes round any that could pass for a flag.

    >>> some(range(7), 3)
    '0, 1, 2 and 4 more'
    """
    shown = ", ".join(f'"{item}"' if "--" in str(item) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
