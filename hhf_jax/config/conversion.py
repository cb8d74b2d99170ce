"""Keywords as a program, a command line or a file gives them, checked and put in one form."""

import difflib
import json
import numbers
import os
import re
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hhf_jax.config.settings import KEYWORDS, SETTINGS
from hhf_jax.errors import InputError

Values = dict[str, Any]

WANTED = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    "hidden": "widths such as (512, 256), or () for none",
    "normalisation": "three means and three deviations",
    "loss_options": 'numbers by name, such as {"margin": 0.3}',
    "loss": "a name or a function",
    "weights": "imagenet, none, a hub name, a model's folder, a file, a run or your own backbone's "
    "variables",
}


def checked(given: Mapping[str, Any], known: Collection[str] = KEYWORDS) -> Values:
    """Check and convert settings. Drop those that are None, and rename `set` to `loss_options`."""
    values: Values = {}
    for name, value in given.items():
        name = "loss_options" if name == "set" else name
        if name not in known:
            near = difflib.get_close_matches(name, list(known), 1)
            advice = f"Did you mean {near[0]}?" if near else "See the flags of --help."
            raise InputError(f"There is no setting {name}. {advice}")
        if value is not None:
            value = _convert(name, os.fspath(value) if isinstance(value, os.PathLike) else value)
            values[name] = values.get(name, {}) | value if name == "loss_options" else value
    return values


def listed(name: str, values: Any) -> list[Any]:
    """Convert the values to search for a setting, or for a loss's keyword. Text is read as YAML."""
    name = name.replace("-", "_")
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"To search or vary {name}, give it a list of values.")
    values = [_parsed(x) if isinstance(x, str) else x for x in values]
    if name in SETTINGS and name != "loss_options":
        return list(dict.fromkeys(_convert(name, x) for x in values))
    return list(dict.fromkeys(_convert("loss_options", {name: x})[name] for x in values))


def _parsed(text: str) -> Any:
    """Return the number or the truth value that one word spells, and any other text as it is."""
    return yaml.load(text, _Yaml) if re.fullmatch(r"[\w.+-]+", text) else text


def kind_of(name: str) -> Any:
    """Return the type of a setting's value, or of each of its values."""
    return (typing.get_args(KEYWORDS[name].type) or [KEYWORDS[name].type])[0]


def _convert(name: str, value: Any) -> Any:
    kind = kind_of(name)
    with suppress(TypeError, ValueError, AttributeError):
        if name == "loss_options":
            return {str(k): None if x is None else _real(x) for k, x in value.items()}
        if kind is Any:
            is_fit = {"loss": callable(value), "weights": hasattr(value, "keys")}.get(name, True)
            return value if is_fit else _text(value)
        if typing.get_origin(KEYWORDS[name].type) is not tuple:
            return CONVERTERS[kind](value)
        if isinstance(value, str):
            value = [] if value in ("none", "") else list(map(kind, value.split(",")))
        return tuple(map(CONVERTERS[kind], np.ravel(value).tolist()))
    raise InputError(f"{name} must be {WANTED.get(name) or WANTED[kind]}, not {value!r:.80}.")


def _real(value: Any) -> float:
    if isinstance(value, str | bool):
        raise TypeError
    return float(value)


def _whole(value: Any) -> int:
    if not _real(value).is_integer():
        raise ValueError
    return int(value)


def _switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError
    return bool(value)


def _text(value: Any) -> str:
    if not isinstance(value, str | numbers.Integral):  # a column may be named by its number
        raise TypeError
    return str(value)


CONVERTERS: dict[type, Callable[[Any], Any]] = {
    int: _whole,
    float: _real,
    bool: _switch,
    str: _text,
}


class _Yaml(yaml.SafeLoader):
    """PyYAML's safe loader, which would otherwise read 1e-4 as text."""


_Yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_file(path: Path) -> Values:
    """Read a JSON or YAML file of settings."""
    try:
        is_yaml = path.suffix.lower() in (".yaml", ".yml")
        content = path.read_bytes()
        return dict(yaml.load(content, _Yaml) if is_yaml else json.loads(content))
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(
            f"--config {path} cannot be read ({' '.join(str(error).split())}). Give a run, or a "
            ".json or .yaml file of settings, such as --dry-run prints."
        ) from error


def as_asked(stored: Mapping[str, Any]) -> Values:
    """Return a config.json's settings as they were asked for, before training worked any out.

    A value that was worked out, such as ζ, is put back, unless it was since edited in the file.
    """
    values = {k: tuple(x) if isinstance(x, list) else x for k, x in stored.items() if k in SETTINGS}
    options = values["loss_options"] = dict(values["loss_options"])
    for name, change in stored["automatic"].items():
        group, _, key = name.rpartition(".")
        if (place := options if group else values).get(key) == change["used"]:
            place[key] = change["asked"]
    return values
