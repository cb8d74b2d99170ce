"""Finding a backbone's weights, and turning PyTorch's tensors into Flax variables."""

import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from hhf_jax import download, storage
from hhf_jax.errors import InputError, some
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.torch_file import read_state_dict

Variables = dict[str, Any]  # {"params": ..., "batch_stats": ...}

TORCH_NAMES = {
    "kernel": "weight", "scale": "weight", "bias": "bias",
    "mean": "running_mean", "var": "running_var",
}  # fmt: skip
CLASSIFIERS = ("fc.", "_fc.", "AuxLogits.")
OFFLINE_ADVICE = (
    "--weights FILE takes it from anywhere. With no network, --preset cpu works (its weights are "
    "installed), and so does --weights none."
)


def imagenet_file(backbone: str) -> Path:
    """The backbone's ImageNet weights, downloaded if need be."""
    source, sha256 = BACKBONES[backbone].weights, BACKBONES[backbone].sha256
    if source is None:
        raise InputError(f"{backbone} has no ImageNet weights. Pass --weights none, or a file.")
    if "://" in source:
        target = storage.cache_folder("weights", source.rpartition("/")[2])
        return download.fetch(source, sha256, target, OFFLINE_ADVICE)
    package, _, inside = source.partition("/")
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise InputError(f"The weights of {backbone} are missing. Run: pip install {package}")
    return Path(spec.origin).parent / inside


def load_backbone(backbone: str, weights: str) -> Variables:
    """Variables from "imagenet" or a file's path. Any classifier in the file is left out."""
    path = imagenet_file(backbone) if weights == "imagenet" else Path(weights)
    return backbone_variables(backbone, read_state_dict(path), path)


def backbone_variables(backbone: str, tensors: Mapping[str, np.ndarray], path: Path) -> Variables:
    size = BACKBONES[backbone].image_size
    shapes = variable_shapes(BACKBONES[backbone].module, (size, size, 3))
    wanted = {
        ".".join((*key[1:-1], TORCH_NAMES[key[-1]])): (key, value.shape)
        for key, value in flatten_dict(shapes).items()
    }
    given = {
        name: tensor.transpose(2, 3, 1, 0) if tensor.ndim == 4 else tensor
        for name, tensor in tensors.items()
        if not name.startswith(CLASSIFIERS) and not name.endswith("num_batches_tracked")
    }
    faults = {
        "missing": [name for name in wanted if name not in given],
        "unexpected": [name for name in given if name not in wanted],
        "wrong shape": [n for n in wanted if n in given and given[n].shape != wanted[n][1]],
        "not finite": [name for name in given if not np.isfinite(given[name]).all()],
    }
    if any(faults.values()):
        found = "; ".join(f"{fault}: {some(names, 3)}" for fault, names in faults.items() if names)
        raise InputError(
            f"{path} does not hold weights for {backbone} ({found}). Check that --backbone and "
            "--weights go together."
        )
    return unflatten_dict(
        {key: np.ascontiguousarray(given[name], np.float32) for name, (key, _) in wanted.items()}
    )


def initialise(
    module: nn.Module, sample: np.ndarray, seed: int, body: Variables | None = None
) -> Variables:
    """Random variables, but for a network's `body` if that is given."""

    def draw(key: jax.Array, sample: jax.Array) -> Variables:
        # Under jit, whatever is not returned is never computed, the forward pass included.
        return {
            kind: {name: part for name, part in tree.items() if body is None or name != "body"}
            for kind, tree in module.init(key, sample).items()
        }

    return with_backbone(jax.device_get(jax.jit(draw)(jax.random.key(seed), sample)), body)


def variable_shapes(module: nn.Module, input_shape: tuple[int, ...]) -> Variables:
    inputs = jax.ShapeDtypeStruct((1, *input_shape), np.float32)
    return dict(jax.eval_shape(module.init, jax.random.key(0), inputs))


def flatten(variables: Variables) -> dict[str, np.ndarray]:
    """Contiguous host arrays by "/"-joined name, as safetensors and digests want them."""
    flat = flatten_dict(variables, sep="/")
    return {name: np.asarray(value, order="C") for name, value in flat.items()}


def unflatten(arrays: Mapping[str, np.ndarray]) -> Variables:
    return unflatten_dict(dict(arrays), sep="/")


def with_backbone(variables: Variables, backbone: Variables | None) -> Variables:
    """A network's variables with these of a backbone as its body."""
    merged = {kind: dict(variables.get(kind, {})) for kind in ("params", "batch_stats")}
    for kind, tree in (backbone or {}).items():
        merged[kind]["body"] = tree
    return merged


def without_backbone(variables: Variables) -> tuple[Variables, Variables]:
    """The inverse of `with_backbone`."""
    rest = {kind: dict(tree) for kind, tree in variables.items()}
    return rest, {kind: tree.pop("body") for kind, tree in rest.items() if "body" in tree}


def save(path: Path, variables: Variables) -> None:
    """Write a safetensors file, which `restore` checks against the variables' `digest`."""
    with storage.replacing(path) as file:
        file.write(safetensors.numpy.save(flatten(variables)))


def restore(path: Path, expected: str) -> Variables:
    with storage.reporting_damage(path):
        arrays = safetensors.numpy.load_file(path)
    if storage.digest_named(arrays) != expected:
        raise storage.damaged(path, "its checksum differs")
    return unflatten(arrays)


def digest(variables: Variables) -> str:
    return storage.digest_named(flatten(variables))
