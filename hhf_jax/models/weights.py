"""Finding a backbone's weights, and turning PyTorch's tensors into Flax variables."""

import os
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from hhf_jax.errors import InputError, a_few
from hhf_jax.models import hub, published, tensor_names
from hhf_jax.models.backbones import BACKBONES, NAMED_WEIGHTS, Backbone, built_in_name
from hhf_jax.models.network import HashNetwork
from hhf_jax.models.tensor_names import Tensors
from hhf_jax.models.variables import Variables, initialise, variable_shapes

TORCH_NAMES = {
    "kernel": "weight", "scale": "weight", "bias": "bias",
    "mean": "running_mean", "var": "running_var",
}  # fmt: skip
UNUSED = ("fc.", "_fc.", "AuxLogits.", "classifier.", "head.", "pooler.", "embeddings.mask_token")
AXES = {2: (1, 0), 3: (0, 1, 2), 4: (2, 3, 1, 0)}  # from PyTorch's order to Flax's


def load_pretrained(
    model: nn.Module, weights: str | os.PathLike[str] = "imagenet", key: Array | None = None
) -> Variables:
    """Return variables for a built-in backbone, or for a `HashNetwork` that has one.

    `weights` is a name on the Hugging Face hub, a downloaded model's folder, a weight file, or
    "imagenet" for the backbone's usual weights. A network's head is drawn at random from `key`.
    """
    is_network = isinstance(model, HashNetwork)
    body = model.body if is_network else model
    if (name := built_in_name(body)) is None:
        raise InputError(
            f"There are no pretrained weights for {type(body).__name__}. Give a backbone of "
            "hhf_jax.models, such as ResNet50(), or a HashNetwork that has one."
        )
    if is_network and key is None:
        raise InputError("The network's head starts at random. Pass key=jax.random.key(0).")
    weights = portable(os.fspath(weights))
    implied = implied_settings(weights, None)
    if implied.get("backbone", name) != name:
        raise InputError(f"{weights} holds a {implied['backbone']}. Give weights for a {name}.")
    body_variables = load_backbone(name, implied.get("weights", weights))
    if not is_network:
        return body_variables
    _require_normalisation(BACKBONES[name], model.normalisation, implied.get("normalisation"))
    side = BACKBONES[name].image_size
    return initialise(model, np.zeros((1, side, side, 3), np.uint8), key, body_variables)


def _require_normalisation(
    backbone: Backbone, used: tuple[float, ...], published: tuple[float, ...] | None
) -> None:
    """Refuse a network that would not normalise its images as the weights' publisher did."""
    if used or published is None:
        return
    black_and_white = np.array([[0] * 3, [255] * 3]).reshape(1, 1, 2, 3)
    wanted = backbone.with_preprocessing(None, published).normalise(black_and_white)
    if not np.allclose(backbone.normalise(black_and_white), wanted, atol=0.02):
        raise InputError(
            "These weights were trained with their own normalisation. Make the network as "
            f"HashNetwork(..., normalisation={published})."
        )


def portable(weights: str) -> str:
    """Spell a `weights` setting so that it means the same in any working directory."""
    if weights in NAMED_WEIGHTS:
        return weights
    return str(hub.parse(weights) or os.path.abspath(os.path.expanduser(weights)))


def implied_settings(weights: str, backbone: str | None) -> dict[str, Any]:
    """Return the backbone and the preprocessing that some pretrained weights call for.

    For a hub model, it also returns the `weights` pinned to a commit.
    A single file says nothing of preprocessing, and is only read if no `backbone` was asked for.
    """
    if weights in NAMED_WEIGHTS:
        return {}
    if (source := published.source_of(weights)) is None:
        known = (
            backbone is None and os.path.isfile(weights) and published.backbone_in(Path(weights))
        )
        return {"backbone": known} if known else {}
    source = source.pinned() if isinstance(source, hub.HubModel) else source
    if backbone is not None and source.file("config.json") is None:
        return {"weights": str(source)}
    settings = published.settings_of(source) | {"weights": str(source)}
    if backbone not in (None, settings["backbone"]):
        raise InputError(
            f"{source} holds a {settings['backbone']}, not a {backbone}. Leave out --backbone."
        )
    return settings


def load_backbone(backbone: str, weights: str) -> Variables:
    """Load "imagenet", a hub model, a folder or a file. Any classifier in it is left out."""
    source = published.source_of(_place(backbone, weights))
    path = published.weight_file(source) if source else Path(weights)
    return backbone_variables(backbone, published.read_tensors(path), path)


def to_download(backbone: str, weights: str) -> hub.HubModel | None:
    """Return the hub model that `load_backbone` would have to download, if there is one."""
    model = hub.parse(_place(backbone, weights))
    return None if model is None or any(map(model.cached, published.WEIGHT_FILES)) else model


def _place(backbone: str, weights: str) -> str:
    if (place := BACKBONES[backbone].weights if weights == "imagenet" else weights) is None:
        raise InputError(f"{backbone} has no ImageNet weights. Pass --weights none, or a file.")
    return place


def backbone_variables(backbone: str, tensors: Tensors, path: object) -> Variables:
    """Turn PyTorch's tensors into Flax variables, after checking every name and shape."""
    size = BACKBONES[backbone].image_size
    shapes = variable_shapes(BACKBONES[backbone].module, (size, size, 3))
    wanted = {
        ".".join((*key[1:-1], TORCH_NAMES.get(key[-1], key[-1]))): (key, value.shape)
        for key, value in flatten_dict(shapes).items()
    }
    tensors = tensor_names.without_prefix(tensor_names.translated(tensors), wanted.keys(), path)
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
        found = "; ".join(f"{fault}: {a_few(names, 3)}" for fault, names in faults.items() if names)
        raise InputError(
            f"{path} does not hold weights for {backbone} ({found}). Check that --backbone and "
            "--weights go together."
        )
    return unflatten_dict(
        {key: np.ascontiguousarray(given[name], np.float32) for name, (key, _) in wanted.items()}
    )
