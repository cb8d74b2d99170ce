"""From the settings that were given to a whole config. Each layer overrides the one before.

The layers are the preset, a file's settings, an earlier run's architecture, what the loss and the
backbone imply, and last what was given.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hhf_jax.data import sources
from hhf_jax.data.items import Pixels
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES, Backbone
from hhf_jax.python_parts import is_own, name_of
from hhf_jax.runs import settings
from hhf_jax.runs.config import FIELDS, Config
from hhf_jax.runs.folder import Run, is_run
from hhf_jax.runs.presets import PRESETS
from hhf_jax.system import progress
from hhf_jax.training import methods
from hhf_jax.training.recipe import check_choice, flag

Values = dict[str, Any]

# DHN is a mean and quantisation a sum. On frozen features the paper's β collapses the codes.
FROZEN_DHN_BETA = 1e-5
ARCHITECTURE = ("backbone", "image_size", "bits", "hidden", "slice_width", "code_norm")
FROZEN = {"flip": False, "crop": 1.0, "statistics": "batch", "head_steps": 0, "refit_head": False}
UNTRAINED = {"statistics": "batch", "head_steps": 0, "refit_head": False, "backbone_rate": 1.0}
DEPENDENTS = {
    "dataset": ("data_dir", "encoding", "file_column", "label_column", "label_separator"),
    "loss": ("centers",),
    "backbone": ("weights", "image_size"),
    "freeze": tuple(FROZEN),
}
NO_IMAGES = {"image_size": 0, "flip": False, "crop": 1.0}
NO_BACKBONE = {"backbone": None, "freeze": True, "image_size": 0}


def resolve(given: Mapping[str, Any]) -> Config:
    """`given` holds settings by name. Those that are absent or None come from the layers below."""
    given = settings.checked(given)
    filed = _filed(given)
    flags = {name: value for name, value in given.items() if name in FIELDS}
    inherited = _inherited(filed | flags, flags)
    asked = {"dataset": "digits"} | filed | inherited | flags
    preset = _preset_of(asked)
    values = {"dataset": "digits", "preset": preset, **PRESETS[preset]}
    for layer in (filed, inherited, flags):
        values = _overridden(values, layer)
    values |= _model(values, asked) | {"loss_options": _loss_options(values, given)}
    return Config(**values | _absolute_paths(values))


def _overridden(values: Values, layer: Values) -> Values:
    """A layer's settings, over those that its loss and its number of epochs imply."""
    implied: Values = {"min_steps": 0} if "epochs" in layer else {}
    loss = layer.get("loss")
    if loss is not None and name_of(loss) != name_of(values.get("loss", "")):
        implied["loss_options"] = {}
        if not is_own(loss):
            check_choice("loss", loss, methods.METHODS)
        if callable(loss) or not is_own(loss):
            method = methods.find(loss)
            implied |= method.settings
            implied |= (
                {"beta": FROZEN_DHN_BETA} if method.views == 2 and values.get("freeze") else {}
            )
    options = (values | implied).get("loss_options", {}) | layer.get("loss_options", {})
    return values | implied | layer | {"loss_options": options}


def _filed(given: Values) -> Values:
    """What `--config` holds, less whatever belongs to something that is now given otherwise."""
    if "config" not in given:
        return {}
    filed = settings.read_file(Path(given["config"]).expanduser())
    named = {k: name_of(v) if k in ("loss", "backbone") else v for k, v in given.items()}
    changed = {name for name in given.keys() & filed.keys() if named[name] != filed[name]}
    if "preset" in changed:
        raise InputError(f"--config has the preset {filed['preset']}. Leave out --preset.")
    stale = {name for setting in changed for name in DEPENDENTS.get(setting, ())}
    embeddings = sources.is_embeddings((filed | given).get("dataset", "digits"))
    if "image_size" in filed and embeddings != (filed["image_size"] == 0):
        stale |= {"backbone", "freeze", *DEPENDENTS["backbone"], *FROZEN}
    return {name: value for name, value in filed.items() if name not in stale}


def _inherited(asked: Values, flags: Values) -> Values:
    """The architecture of the run that `--weights` names, if it names one."""
    if not is_run(asked.get("weights")):
        return {}
    earlier = Run.open(Path(asked["weights"]).expanduser()).config
    backbone = flags.get("backbone", earlier.backbone)
    if backbone != earlier.backbone and not (is_own(backbone) and is_own(earlier.backbone)):
        raise InputError(f"--weights has the backbone {earlier.backbone}. Leave out --backbone.")
    if (earlier.image_size == 0) != sources.is_embeddings(asked.get("dataset", "digits")):
        takes = "images" if earlier.image_size else "embeddings"
        raise InputError(f"--weights is a run on {takes}, and this data is not. Give {takes}.")
    architecture = {name: getattr(earlier, name) for name in ARCHITECTURE}
    return architecture if "weights" in flags else {}  # a file that names a run has its own


def _preset_of(asked: Values) -> str:
    dataset = asked["dataset"]
    usual = "digits" if dataset == "digits" else "paper" if dataset in sources.NAMED else "tuned"
    if usual == "tuned" and is_own(asked.get("backbone")):
        usual = "finetune"
    preset = asked.get("preset", usual)
    check_choice("preset", preset, PRESETS)
    return preset


def _loss_options(values: Values, given: Values) -> Values:
    """Those that default to None are left out, so that runs from before them still resume."""
    known = methods.find(values.get("loss", Config.loss)).options
    options = {name: x for name, x in known.items() if x is not None or name == "zeta"}
    options |= values["loss_options"]
    for name in given.keys() & {"alpha", "delta"}:
        if name in known:
            options[name] = given[name]
        else:  # the authors' code takes both with every loss
            progress.warn(f"--{name} has no effect on this loss.")
    return options


def _model(values: Values, asked: Values) -> Values:
    """The backbone, its weights and its input, and the settings that they rule out."""
    own, embeddings = is_own(asked.get("backbone")), sources.is_embeddings(asked["dataset"])
    if embeddings and not own:
        start = {"weights": asked["weights"] if is_run(asked.get("weights")) else "none"}
        return _forced(NO_BACKBONE | FROZEN | start, asked, "Embeddings train the head alone")
    name = asked["backbone"] if own else _backbone_name(values.get("backbone", Config.backbone))
    known = Backbone(None, _own_size(asked["dataset"])) if own else BACKBONES[name]
    weights = asked.get("weights", "imagenet" if known.weights else "none")
    model = {
        "backbone": name,
        "weights": weights,
        "image_size": asked.get("image_size", known.image_size),
    }
    if embeddings:
        model |= _forced(NO_IMAGES, asked, "Embeddings are not images")
    if own and weights == "none":  # nothing is worth freezing
        model["freeze"] = asked.get("freeze", False)
    if (values | model).get("freeze"):
        return model | _forced(FROZEN, asked, "Frozen features are computed once", "--no-freeze")
    if own:
        model["statistics"] = asked.get("statistics", "batch")
    if values["preset"] == "finetune":
        rate = {"backbone_rate": values["backbone_rate"] * known.tuning_rate}
        adapted = UNTRAINED if weights == "none" else rate
        model |= {name: value for name, value in adapted.items() if name not in asked}
    return model


def _forced(values: Values, asked: Values, reason: str, other: str | None = None) -> Values:
    if clashes := ", ".join(flag(k) for k, v in values.items() if asked.get(k, v) != v):
        raise InputError(
            f"{reason}, so {clashes} needs {other}." if other else f"{reason}. Leave out {clashes}."
        )
    return values


def _backbone_name(name: str) -> str:
    if name == "googlenet":
        progress.note("What the paper calls GoogLeNet is Inception-v3, so this is inception_v3.")
    name = {"googlenet": "inception_v3", "resnet": "resnet50"}.get(name, name)
    check_choice("backbone", name, BACKBONES)
    return name


def _own_size(dataset: Any) -> int:
    """A user's backbone takes their arrays at the size that they have."""
    if isinstance(dataset, str):
        return 8 if dataset == "digits" else 32 if dataset.startswith("cifar") else 224
    return max(dataset.items.array.shape[1:3]) if isinstance(dataset.items, Pixels) else 224


def _absolute_paths(values: Values) -> Values:
    """So that a run can be evaluated from any working directory."""
    is_path = {
        "dataset": sources.is_path(values["dataset"]),
        "data_dir": "data_dir" in values,
        "weights": not is_own(values["weights"]) and values["weights"] not in ("imagenet", "none"),
    }
    return {k: os.path.abspath(os.path.expanduser(values[k])) for k in is_path if is_path[k]}
