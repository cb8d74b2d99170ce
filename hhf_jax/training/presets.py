"""From the flags that were given to a whole config: preset, then the loss's needs, then flags."""

import os
from collections.abc import Mapping
from typing import Any

from hhf_jax import progress
from hhf_jax.data import sources
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.training.config import Config, check_choice, flag
from hhf_jax.training.objectives import OBJECTIVES, Objective

_FROZEN = {
    "backbone": "efficientnet_lite0",
    "freeze": True,
    "backbone_rate": 0.1,
    "schedule": "cosine",
    "drop_remainder": True,
}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "cpu": {**_FROZEN, "hidden": (512,), "learning_rate": 0.02, "epochs": 20},
    "tuned": {
        **_FROZEN,
        "loss": "orthohash",
        "loss_options": {"scale": None, "margin": 0.3},
        "beta": 0.0,
        "proxy_init": "semantic",
        "proxy_learning_rate": 0.0,
        "hidden": (512, 512, 512),
        "dropout": 0.2,
        "code_norm": True,
        "optimizer": "adamw",
        "learning_rate": 0.003,
        "weight_decay": 0.05,
        "schedule": "warmup-cosine",
        "epochs": 15,
        "min_steps": 600,
        "batch_size": 256,
    },
    "finetune": {
        "backbone": "efficientnet_lite0",
        "crop": 0.6,
        "statistics": "rebased",
        "loss": "orthohash",
        "loss_options": {"scale": None, "margin": 0.3},
        "beta": 0.0,
        "proxy_init": "semantic",
        "proxy_learning_rate": 0.0,
        "hidden": (512, 512, 512),
        "dropout": 0.2,
        "code_norm": True,
        "optimizer": "adamw",
        "learning_rate": 0.003,
        "backbone_rate": 0.2,
        "weight_decay": 0.05,
        "clip_norm": 1.0,
        "schedule": "warmup-cosine",
        "head_steps": 1500,
        "epochs": 8,
        "batch_size": 64,
        "drop_remainder": True,
    },
    "digits": {
        "backbone": "small_cnn",
        "flip": False,
        "hidden": (128,),
        "proxy_init": "codebook",
        "learning_rate": 0.01,
        "schedule": "cosine",
        "epochs": 20,
        "drop_remainder": True,
    },
}
# DHN is a mean and quantisation a sum. On frozen features the paper's β collapses the codes.
FROZEN_DHN_BETA = 1e-5
IMAGE_SETTINGS = ("backbone", "weights", "freeze", "image_size", "flip")


def objective_of(given: Mapping[str, Any]) -> Objective:
    loss = given.get("loss") or PRESETS[_preset_of(given)].get("loss", Config.loss)
    check_choice("loss", loss, OBJECTIVES)
    return OBJECTIVES[loss]


def resolve(given: Mapping[str, Any]) -> Config:
    """`given` holds `Config` fields. Those that are absent or None come from the preset."""
    preset, objective = _preset_of(given), objective_of(given)
    given = {"dataset": "digits"} | {k: v for k, v in given.items() if v is not None}
    values = {"preset": preset, **PRESETS[preset]}
    if given.get("loss", values.get("loss")) != values.get("loss"):
        values |= {"loss_options": {}, **objective.settings}
    if objective.views == 2 and values.get("freeze"):
        values["beta"] = FROZEN_DHN_BETA
    if "epochs" in given:
        values["min_steps"] = 0
    options = objective.options | values.get("loss_options", {}) | given.get("loss_options", {})
    values |= given | {"loss_options": options}
    values |= (
        _embedding_input(given)
        if sources.is_embeddings(given["dataset"])
        else _image_input(values, given)
    )
    return Config(**values | _absolute_paths(values))


def _preset_of(given: Mapping[str, Any]) -> str:
    dataset = given.get("dataset") or "digits"
    usual = "digits" if dataset == "digits" else "paper" if dataset in sources.NAMED else "tuned"
    preset = given.get("preset") or usual
    check_choice("preset", preset, PRESETS)
    return preset


def _embedding_input(given: Mapping[str, Any]) -> dict[str, Any]:
    if extra := [flag(name) for name in IMAGE_SETTINGS if name in given]:
        raise InputError(f"Embeddings train the head alone. Leave out {', '.join(extra)}.")
    return {"backbone": None, "weights": "none", "freeze": True, "image_size": 0, "flip": False}


def _image_input(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    name = values.get("backbone", Config.backbone)
    if name == "googlenet":
        progress.note("What the paper calls GoogLeNet is Inception-v3, so this is inception_v3.")
    name = {"googlenet": "inception_v3", "resnet": "resnet50"}.get(name, name)
    check_choice("backbone", name, BACKBONES)
    frozen = values.get("freeze", Config.freeze)
    if frozen and given.get("flip"):
        raise InputError("Frozen features are computed once, so --flip needs --no-freeze.")
    return {
        "backbone": name,
        "image_size": given.get("image_size", BACKBONES[name].image_size),
        "weights": given.get("weights", "imagenet" if BACKBONES[name].weights else "none"),
        "flip": values.get("flip", Config.flip) and not frozen,
    }


def _absolute_paths(values: Mapping[str, Any]) -> dict[str, Any]:
    """So that a run can be evaluated from any working directory."""
    is_path = {
        "dataset": sources.is_path(values["dataset"]),
        "data_dir": "data_dir" in values,
        "weights": values["weights"] not in ("imagenet", "none"),
    }
    return {k: os.path.abspath(os.path.expanduser(values[k])) for k in is_path if is_path[k]}
