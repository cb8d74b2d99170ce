"""Finding a backbone's weights, and turning PyTorch's tensors into Flax variables."""

import importlib.util
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hhf_jax.errors import InputError, some
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.torch_file import read_state_dict
from hhf_jax.models.variables import Variables, variable_shapes
from hhf_jax.system import download, progress, storage

TORCH_NAMES = {
    "kernel": "weight", "scale": "weight", "bias": "bias",
    "mean": "running_mean", "var": "running_var",
}  # fmt: skip
UNUSED = ("fc.", "_fc.", "AuxLogits.", "classifier.", "head.", "embeddings.mask_token")
AXES = {2: (1, 0), 3: (0, 1, 2), 4: (2, 3, 1, 0)}  # from PyTorch's order to Flax's
OFFLINE_ADVICE = (
    "--weights FILE takes it from anywhere. With no network, --preset cpu works (its weights are "
    "installed), and so does --weights none."
)


def imagenet_file(backbone: str) -> Path:
    """The backbone's published weights, downloaded if need be."""
    source, sha256 = BACKBONES[backbone].weights, BACKBONES[backbone].sha256
    if source is None:
        raise InputError(f"{backbone} has no ImageNet weights. Pass --weights none, or a file.")
    if "://" in source:
        name = source.rpartition("/")[2]
        name = f"{backbone}.safetensors" if name == "model.safetensors" else name
        target = storage.cache_folder("weights", name)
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


def without_prefix(
    tensors: Mapping[str, np.ndarray], wanted: Collection[str], path: Path
) -> Mapping[str, np.ndarray]:
    """Those under the prefix that has most of the `wanted` names, which a trainer added."""
    counts = Counter(
        name[:start]
        for name in tensors
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
        if name[start:] in wanted
    )
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if not best or "" in best or 2 * counts[best[0]] < len(wanted):
        return tensors
    prefix, *others = best
    if others:
        progress.warn(
            f"{path} holds this backbone under {some(best)}. Reading the first. For another, save "
            "it alone."
        )
    return {n.removeprefix(prefix): x for n, x in tensors.items() if n.startswith(prefix)}


def backbone_variables(backbone: str, tensors: Mapping[str, np.ndarray], path: Path) -> Variables:
    size = BACKBONES[backbone].image_size
    shapes = variable_shapes(BACKBONES[backbone].module, (size, size, 3))
    wanted = {
        ".".join((*key[1:-1], TORCH_NAMES.get(key[-1], key[-1]))): (key, value.shape)
        for key, value in flatten_dict(shapes).items()
    }
    tensors = without_prefix(tensors, wanted.keys(), path)
    given = {
        name: tensor.transpose(AXES.get(tensor.ndim))
        for name, tensor in tensors.items()
        if not name.startswith(UNUSED) and not name.endswith("num_batches_tracked")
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
