"""A pretrained model as its publisher lays it out, on the hub or in a downloaded folder.

`config.json` names the architecture, in timm's way or in that of `transformers`. That file, or
`preprocessor_config.json`, gives the normalisation and the filter. The weights are one file, or
shards that an index lists.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.errors import InputError, a_few
from hhf_jax.models import hub, tensor_names
from hhf_jax.models.backbones import RESAMPLING
from hhf_jax.models.hub import HubModel
from hhf_jax.models.torch_file import read_state_dict
from hhf_jax.system import progress

WEIGHT_FILES = (
    "model.safetensors", "model.safetensors.index.json",
    "pytorch_model.bin", "pytorch_model.bin.index.json",
)  # fmt: skip
MAX_JSON_BYTES = 64 << 20
HARMLESS = re.compile(r"num_classes|\w*drop_\w*rate|(dynamic_)?img_size")  # of timm's model_args
TIMM = {
    "resnet18": "resnet18",
    "resnet50": "resnet50",
    "inception_v3": "inception_v3",
    "tf_efficientnet_lite0": "efficientnet_lite0",
    "vit_small_patch14_dinov2": "dinov2_small",
    "vit_base_patch14_dinov2": "dinov2_base",
    "vit_base_patch16_224": "vit_base",
}
_RESNET = {
    "model_type": "resnet", "hidden_act": "relu",
    "downsample_in_first_stage": False, "downsample_in_bottleneck": False,
}  # fmt: skip
_VIT = {"num_hidden_layers": 12, "hidden_act": "gelu", "qkv_bias": True}
_DINOV2 = _VIT | {"model_type": "dinov2", "patch_size": 14, "use_swiglu_ffn": False}
_SMALL, _BASE = ({"hidden_size": 64 * heads, "num_attention_heads": heads} for heads in (6, 12))
# The values that a `transformers` config must have for each backbone. A missing key matches.
TRANSFORMERS: dict[str, dict[str, Any]] = {
    "resnet50": _RESNET | {"depths": [3, 4, 6, 3], "layer_type": "bottleneck"},
    "resnet18": _RESNET | {"depths": [2, 2, 2, 2], "layer_type": "basic"},
    "dinov2_base": _DINOV2 | _BASE,
    "dinov2_small": _DINOV2 | _SMALL,
    "vit_base": _VIT | _BASE | {"model_type": "vit", "patch_size": 16, "image_size": 224},
}


class Folder(NamedTuple):
    """A downloaded model, which offers its files as a `HubModel` does."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def cached(self, name: str) -> Path | None:
        return self.path / name if (self.path / name).is_file() else None

    def file(self, name: str) -> Path | None:
        return self.cached(name)


PublishedModel = HubModel | Folder


def source_of(weights: object) -> PublishedModel | None:
    """Return the hub model or the folder that `weights` names, or None if it names neither."""
    if model := hub.parse(weights):
        return model
    return Folder(Path(weights)) if isinstance(weights, str) and os.path.isdir(weights) else None


def settings_of(source: PublishedModel) -> dict[str, Any]:
    """Return the model's `backbone`, and the `resampling` and `normalisation` that it states."""
    if (path := source.file("config.json")) is None:
        return {"backbone": backbone_in(weight_file(source))}
    with _reading(path) as config:
        if "architecture" in config:
            backbone = TIMM.get(config["architecture"])
        else:
            backbone = _transformers_backbone(config)
        if backbone is None:
            kind = config.get("architecture") or config.get("model_type") or "not named"
            raise InputError(
                f"The architecture of {source} ({kind!s:.60}) is not built in, or not at this "
                "size. Choose a ResNet-18, ResNet-50, Inception-v3, EfficientNet-Lite0, "
                "ViT-B/16, or DINOv2 small or base, or pass your own Flax module from Python."
            )
        if "architecture" in config:
            if changed := [key for key in config.get("model_args", ()) if not HARMLESS.match(key)]:
                raise InputError(
                    f"{source} changes its architecture by the model_args {a_few(changed)}, which "
                    "are not built in. Choose a model without them."
                )
            stated = config.get("pretrained_cfg", config)
            values = map(stated.get, ("interpolation", "mean", "std"))
            return {"backbone": backbone} | _preprocessing(*values)
    return {"backbone": backbone} | _transformers_preprocessing(source, backbone)


def backbone_in(path: Path) -> str:
    """Return the backbone whose weights a file holds."""
    if backbone := tensor_names.recognised(read_tensors(path)):
        return backbone
    raise InputError(
        f"The architecture of {path} is not one that is known by its tensors. Give weights for a "
        "built-in backbone, and name that with --backbone."
    )


def _transformers_backbone(config: dict[str, Any]) -> str | None:
    for backbone, needed in TRANSFORMERS.items():
        if "model_type" in config and all(config.get(k, x) == x for k, x in needed.items()):
            return backbone
    return None


def _transformers_preprocessing(source: PublishedModel, backbone: str) -> dict[str, Any]:
    if (path := source.file("preprocessor_config.json")) is None:
        progress.warn_once(
            f"{source} has no preprocessor_config.json, so images get the normalisation and "
            f"the filter that are usual for {backbone}."
        )
        return {}
    with _reading(path) as stated:
        resampling = RESAMPLING[int(stated["resample"])] if "resample" in stated else None
        factor = stated.get("rescale_factor", 1 / 255) if stated.get("do_rescale", True) else 1
        values: Any = stated.get("image_mean"), stated.get("image_std")
        values = values if stated.get("do_normalize", True) else (0, 1)
        if (white := round(255 * factor, 6)) != 1:  # our normalisation is of pixels from 0 to 1
            values = np.divide(values[0], white), np.divide(values[1], white)
        return _preprocessing(resampling, *values)


def _preprocessing(resampling: str | None, mean: Any, std: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if resampling:
        settings["resampling"] = resampling.strip().lower()
        if settings["resampling"] not in RESAMPLING:
            raise ValueError(f"its filter {resampling!r} is none of {', '.join(RESAMPLING)}")
    if mean is not None and std is not None:
        values = np.array([np.broadcast_to(mean, 3), np.broadcast_to(std, 3)], float)
        if not (np.isfinite(values).all() and values[1].min() > 0):
            raise ValueError(f"{mean} and {std} are no means and deviations")
        settings["normalisation"] = tuple(values.ravel().tolist())
    return settings


def weight_file(source: PublishedModel) -> Path:
    """Return the model's weight file, or the index of its shards, with all of it downloaded."""
    for find in (source.cached, source.file):
        if path := next(filter(None, map(find, WEIGHT_FILES)), None):
            for shard in _shards(path):
                source.file(shard)
            return path
    if isinstance(source, Folder):  # torchvision and DINOv2's authors give files their own names
        files = [p for p in source.path.iterdir() if p.suffix in hub.WEIGHT_SUFFIXES[:-1]]
        if len(files) == 1:
            return files[0]
        if files:
            names = a_few(sorted(path.name for path in files))
            raise InputError(f"{source} holds several weight files ({names}). Give one of them.")
    raise InputError(
        f"{source} is no run, and has no {WEIGHT_FILES[0]} or {WEIGHT_FILES[2]}. Give a run, a "
        "model with PyTorch weights, or a weight file."
    )


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    """Read a weight file, or all the shards that an index lists."""
    tensors: dict[str, np.ndarray] = {}
    for name in _shards(path):
        if not path.with_name(name).is_file():
            raise InputError(f"{path} lists the shard {name}, which is missing. Download it too.")
        tensors |= read_state_dict(path.with_name(name))
    return tensors or read_state_dict(path)


def _shards(path: Path) -> list[str]:
    if not path.name.endswith(".index.json"):
        return []
    with _reading(path) as index:
        names = sorted(set(index["weight_map"].values()))
        if not names or any(Path(name).name != name or not name for name in names):
            raise ValueError("its shards must be files beside it")
        return names


@contextmanager
def _reading(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a JSON object, and blame the file for whatever goes wrong in using it."""
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise ValueError(f"it is above the limit of {MAX_JSON_BYTES >> 20} MiB")
        yield dict(json.loads(path.read_bytes()))
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"Cannot read {path} ({error!s:.160}). Download it again.") from error
