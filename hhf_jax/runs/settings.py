"""Keywords as a program, a command line or a file gives them, checked and put in one form."""

import difflib
import json
import numbers
import os
import re
import typing
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
import yaml

from hhf_jax.data.sources.in_memory import read_arrays
from hhf_jax.errors import InputError
from hhf_jax.runs.config import FIELDS, Options, as_asked
from hhf_jax.system import progress, storage

OPTIONS = {field.name: field.type for field in fields(Options)}
CLUSTER = {"distributed": bool, "coordinator": str, "processes": int, "process_id": int}
KINDS: dict[str, Any] = FIELDS | OPTIONS | CLUSTER
KINDS |= {"alpha": float, "delta": float, "set": Mapping, "config": str}
YAML = (".yaml", ".yml")
WANTED = {
    bool: "True or False", int: "a whole number", float: "a number", str: "text",
    "hidden": "widths such as (512, 256), or () for none",
    "normalisation": "three means and three deviations",
    "loss_options": 'numbers by name, such as {"margin": 0.3}',
    "loss": "a name or a function",
    "backbone": "a name or a Flax Linen module, as in MyModule(), or for an NNX class "
    "nnx.bridge.to_linen(MyModule, *arguments)",
    "weights": "imagenet, none, a hub name, a model's folder, a file, a run or your own "
    "backbone's variables",
}  # fmt: skip


def checked(given: Mapping[str, Any], known: typing.Collection[str] = KINDS) -> dict[str, Any]:
    """Check and convert settings. Drop those that are None, and rename `set` to `loss_options`."""
    settings: dict[str, Any] = {}
    for name, value in given.items():
        if name not in known:
            near = [f" Did you mean {n}?" for n in difflib.get_close_matches(name, list(known), 1)]
            raise InputError(
                f"There is no setting {name}.{''.join(near) or ' See the flags of --help.'}"
            )
        name = "loss_options" if name == "set" else name
        if value is not None and name == "loss_options":
            settings[name] = settings.get(name, {}) | _convert(name, value)
        elif value is not None:
            settings[name] = _convert(name, value)
    return settings


def _convert(name: str, value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if name == "dataset":
        return (
            value if isinstance(value, str) or hasattr(value, "fingerprint") else read_arrays(value)
        )
    kind = (typing.get_args(KINDS[name]) or [KINDS[name]])[0]
    with suppress(TypeError, ValueError, AttributeError):
        if name == "hidden":
            return _widths(value)
        if name == "normalisation":
            return tuple(map(_real, np.ravel(value).tolist()))
        if name == "loss_options":
            return {str(k): None if x is None else _real(x) for k, x in value.items()}
        if name in ("loss", "backbone", "weights"):
            return _object(name, value)
        return {int: _whole, float: _real, bool: _switch, str: _text}[kind](value)
    raise InputError(f"{name} must be {WANTED.get(name) or WANTED[kind]}, not {value!r:.80}.")


def _widths(value: Any) -> tuple[int, ...]:
    if isinstance(value, str):
        return () if value in ("none", "") else tuple(map(int, value.split(",")))
    return tuple(map(_whole, np.ravel(value).tolist()))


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


def _object(name: str, value: Any) -> Any:
    fits = {
        "loss": callable(value),
        "backbone": isinstance(value, nn.Module),
        "weights": isinstance(value, Mapping) and "params" in value,
    }
    if not isinstance(value, str) and not fits[name]:
        raise TypeError
    if hasattr(value, "nnx_class"):
        _check_bridged(value)
    return value


def _check_bridged(module: Any) -> None:
    """Warn of the NNX layers that `to_linen` cannot switch between training and encoding."""
    from flax import nnx

    rngs = {} if module.skip_rng else {"rngs": nnx.Rngs(0)}
    layers = nnx.iter_graph(module.nnx_class(*module.args, **module.kwargs, **rngs))
    if any(isinstance(layer, nnx.BatchNorm | nnx.Dropout) for _, layer in layers):
        progress.warn_once(
            "The backbone has an NNX BatchNorm or Dropout, which is never told whether it is "
            "training. Unless it is switched off, codes will be random or depend on their batch. "
            "Use LayerNorm or GroupNorm and no dropout, or write the backbone in Linen."
        )


class _Yaml(yaml.SafeLoader):
    """PyYAML's safe loader, which would otherwise read 1e-4 as text."""


_Yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_file(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Read the settings of a run, of its config.json, or of a JSON or YAML file of them.

    Also return the names of the settings that the run was given. Versions 1 and 2 stored none.
    """
    path = path / "config.json" if path.is_dir() else path
    parse: Any = partial(yaml.load, Loader=_Yaml) if path.suffix.lower() in YAML else json.loads
    try:
        stored = dict(parse(path.read_bytes()))
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(
            f"--config {path} cannot be read ({' '.join(str(error).split())}). Give a run, or a "
            ".json or .yaml file of settings, such as --dry-run prints."
        ) from error
    given = []
    if "format_version" in stored:
        with storage.reporting_damage(path):
            given = [name for name in stored.get("given", ()) if name in FIELDS]
            stored = as_asked(storage.read_versioned(path))
    try:
        return checked(stored, FIELDS), given
    except InputError as error:
        raise InputError(f"--config {path}: {error}") from None
