"""Spelling the options in messages: as flags for a command, and as keywords for Python.

The code writes every message with flags. A Python entry point runs in `for_python`, which respells
the flags as keywords in its errors and warnings. The commands call the same entry points inside
`for_commands`.
"""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from hhf_jax.errors import InputError, Interrupted

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A file's name may hold anything, as in "a cat --seed 3.png". So these are never respelled.
QUOTED = r"""(?<!\w)'[^']*'(?!\w)|"[^"]*"|`[^`]*`"""
FROM_A_PATH_OR_A_COMMAND = r"(?:\S*[/\\]|\b(?:hhf|pip) ).*?(?:\.\s|$)"  # to the sentence's end
IN_A_PICTURE_S_NAME = r"[^.,;/\\]*\.(?i:jpe?g|png|webp|tiff?|bmp|gif|avif|hei[cf])\b"
WORD_END = r"(?=[.,:;)]*(?:\s|$))"
FLAG = rf"(?<![^\s(])--(?P<no>no-)?(?P<name>[a-z][a-z-]*){WORD_END}(?!{IN_A_PICTURE_S_NAME})"
VALUE = rf"(?: (?P<value>\w(?:[\w:.-]*\w)?){WORD_END})?"


@dataclass(frozen=True)
class Keywords:
    """The keywords of a function, and the text that it was called with.

    >>> keywords = Keywords({"preset": "preset", "freeze": "freeze"}, ["freeze"], ["best"])
    >>> print(keywords.respell("Use --no-freeze, or --preset best and no other --preset."))
    Use `freeze=False`, or `preset="best"` and no other `preset`.
    """

    names: Mapping[str, str]  # from each flag's name, with underscores, to its keyword
    switches: Collection[str] = ()  # the flags that take no value
    choices: Collection[object] = ()  # the words that are a value when they follow a flag
    arguments: Collection[Any] = ()

    def respell(self, message: str) -> str:
        texts = [os.fsdecode(x) for x in self.arguments if isinstance(x, str | os.PathLike)]
        given = {form for x in texts if "--" in x for form in (x, os.path.abspath(x))}
        kept = [*map(re.escape, sorted(given, key=len, reverse=True)), QUOTED]
        pieces = re.split(f"(?m)({'|'.join([*kept, FROM_A_PATH_OR_A_COMMAND])})", message)
        pieces[::2] = [re.sub(FLAG + VALUE, self._keyword, piece) for piece in pieces[::2]]
        return "".join(pieces)

    def _keyword(self, match: re.Match[str]) -> str:
        flag, value = match["name"].replace("-", "_"), match["value"] or ""
        if flag not in self.names:
            return match[0]
        name, rest = self.names[flag], value and f" {value}"
        if flag in self.switches:
            return f"`{name}={not match['no']}`{rest}"
        if value in self.choices:
            return f'`{name}="{value}"`'
        if re.fullmatch(r"[\d.]+|[A-Z:]+", value):  # a number, or a placeholder such as FILE
            return f"`{name}={value}`"
        return f"`{name}`{rest}"


AS_WRITTEN = Keywords({})
_caller: ContextVar[Keywords | None] = ContextVar("caller", default=None)


def for_caller(message: str) -> str:
    keywords = _caller.get()
    return keywords.respell(message) if keywords else message


@contextmanager
def for_commands() -> Iterator[None]:
    """Leave flags and interrupts as they are, whichever entry point the block calls."""
    token = _caller.set(AS_WRITTEN)
    try:
        yield
    finally:
        _caller.reset(token)


def for_python(
    keywords_of: Callable[..., Keywords],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function's messages name keywords, and shorten an interrupt to what has been saved.

    `keywords_of` is called with the function's own arguments.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if _caller.get():  # the outermost entry point decides the spelling
                return function(*args, **kwargs)
            token = _caller.set(keywords_of(*args, **kwargs))
            try:
                return function(*args, **kwargs)
            except InputError as error:
                error.args = (for_caller(str(error)),)
                raise
            except KeyboardInterrupt as error:
                stop = interruption(error, "call")
            finally:
                _caller.reset(token)
            raise stop  # raised outside `except`, so it holds no interrupted frames or arrays

        return call

    return decorate


def interruption(stop: KeyboardInterrupt, again: str) -> Interrupted:
    """Return `stop` with the advice to repeat the "call" or the "command"."""
    known = stop if isinstance(stop, Interrupted) else Interrupted()
    saved = str(known) or "Whatever had been saved is kept."
    return Interrupted(f"{saved} The same {again} carries on from there.", known.number)
