"""A network's variables as plain nested dicts: making, joining, naming and storing them."""

import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import safetensors.numpy

from hhf_jax import dispatch
from hhf_jax.errors import InputError, a_few
from hhf_jax.fitted import FittedCode
from hhf_jax.system import digests, storage

if TYPE_CHECKING:  # a search that needs no tracing is spared Flax's import
    import flax.linen as nn

Variables = dict[str, Any]  # {"params": ..., "batch_stats": ...}
# A frozen run ends by rounding these arrays to bfloat16, so a grid can store them in two bytes.
ROUNDED_ARRAYS = re.compile(r"params/head/hidden\d+/kernel")


def initialise(
    module: "nn.Module", sample: np.ndarray, key: Any, body: Variables | None = None
) -> Variables:
    """Draw random variables. If `body` is given, use it as the backbone's variables."""

    def draw(key: jax.Array, sample: jax.Array) -> Variables:
        # Under jit, whatever is not returned is never computed, the forward pass included.
        return {
            kind: {name: part for name, part in tree.items() if body is None or name != "body"}
            for kind, tree in module.init(key, sample).items()
        }

    # This program runs once, and optimising it would take a CPU far longer than running it.
    options = {"xla_backend_optimization_level": 0} if dispatch.on_cpu() else {}
    with jax.enable_x64(False):  # the model must not depend on the user's setting
        drawn = jax.device_get(jax.jit(draw, compiler_options=options)(key, sample))
    return with_backbone(drawn, body)


def variable_shapes(module: "nn.Module", input_shape: tuple[int, ...]) -> Variables:
    inputs = jax.ShapeDtypeStruct((1, *input_shape), np.float32)
    with jax.enable_x64(False):
        return dict(jax.eval_shape(module.init, jax.random.key(0), inputs))


def require_fit(module: "nn.Module", input_shape: tuple[int, ...], variables: Variables) -> None:
    """Refuse a user's module whose variables are not these, by name and shape. Heads may vary."""
    wanted, given = (
        {name: np.shape(x) for name, x in leaves_by_name(tree).items() if "/head/" not in name}
        for tree in (variable_shapes(module, input_shape), variables)
    )
    if odd := sorted({name for name, _ in wanted.items() ^ given.items()}):
        raise InputError(
            f"The backbone does not fit these weights, at {a_few(odd, 3)}. Give the module that "
            "they were made with, with the same arguments."
        )


def flatten(variables: Any) -> dict[str, np.ndarray]:
    """Return contiguous host arrays by "/"-joined name, as safetensors and digests want them."""
    return {name: np.asarray(value, order="C") for name, value in leaves_by_name(variables).items()}


def leaves_by_name(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): x for path, x in leaves}


def unflatten(arrays: Mapping[str, np.ndarray]) -> Variables:
    tree: Variables = {}
    for name, array in arrays.items():
        *path, leaf = name.split("/")
        reduce(lambda branch, key: branch.setdefault(key, {}), path, tree)[leaf] = array
    return tree


def with_backbone(variables: Variables, backbone: Variables | None) -> Variables:
    """Return a network's variables, with the backbone's variables as its `body`."""
    merged = {kind: dict(variables.get(kind, {})) for kind in ("params", "batch_stats")}
    for kind, tree in (backbone or {}).items():
        merged[kind]["body"] = tree
    return merged


def without_backbone(variables: Variables) -> tuple[Variables, Variables]:
    """Split a network's variables into the head's and the backbone's."""
    rest = {kind: dict(tree) for kind, tree in variables.items()}
    return rest, {kind: tree.pop("body") for kind, tree in rest.items() if "body" in tree}


def with_fitted_code(code: FittedCode) -> Variables:
    """Return the variables of a network whose head is this code."""
    return {"params": {}, "batch_stats": {"head": {"fitted": code._asdict()}}}


def fitted_code_in(variables: Variables) -> FittedCode | None:
    fields = variables.get("batch_stats", {}).get("head", {}).get("fitted")
    return None if fields is None else FittedCode(**fields)


def save_variables(path: Path, variables: Variables) -> None:
    """Write a safetensors file. `restore_variables` checks it against `digest_of(variables)`."""
    with storage.replacing(path) as file:
        file.write(safetensors.numpy.save(flatten(variables)))


def restore_variables(path: Path, expected: str) -> Variables:
    with storage.reporting_damage(path):
        arrays = safetensors.numpy.load(path.read_bytes())
    if digests.digest_named(arrays) != expected:
        raise storage.damaged(path, "its checksum differs")
    return unflatten(arrays)


def digest_of(variables: Variables) -> str:
    return digests.digest_named(flatten(variables))
