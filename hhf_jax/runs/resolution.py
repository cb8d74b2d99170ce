"""From the settings that were given to a whole config.

Each of these overrides those before it: the preset, what the loss and the backbone imply, the
architecture of the run or model that `--weights` names, a `--config` file, and the given keywords.

`given` holds the caller's keywords, `filed` the settings in a `--config` file, and `asked` the two
merged.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hhf_jax.custom import is_custom, name_of
from hhf_jax.data import sources
from hhf_jax.data.items import Pixels
from hhf_jax.errors import InputError
from hhf_jax.models import published, weights
from hhf_jax.models.backbones import BACKBONES, Backbone
from hhf_jax.runs import settings
from hhf_jax.runs.config import FIELDS, Config
from hhf_jax.runs.presets import (
    ALL_LAYERS,
    HEAD_ALONE,
    PRESETS,
    RESNET50,
    UNTRAINED,
    least_head_steps,
)
from hhf_jax.runs.stored_run import Run
from hhf_jax.runs.warm_start import is_run
from hhf_jax.system import progress
from hhf_jax.training import methods
from hhf_jax.training.recipe import check_choice, flag

Values = dict[str, Any]

# DHN's loss is a mean and the quantisation term is a sum, so on frozen features the paper's β
# collapses the codes.
FROZEN_DHN_BETA = 1e-5
TINY = 64  # pixels a side. Fine-tuning enlarges such images to half the backbone's own size
ALIASES = {"googlenet": "inception_v3", "resnet": "resnet50"}  # the authors' names
PREPROCESSING = ("resampling", "normalisation")
ARCHITECTURE = (
    "backbone",
    "image_size",
    *PREPROCESSING,
    "bits",
    "hidden",
    "slice_width",
    "code_norm",
)
FROZEN = {"flip": False, "crop": 1.0, "statistics": "batch", "head_steps": 0, "refit_head": False}
NO_IMAGES = {"image_size": 0, "flip": False, "crop": 1.0}
NO_BACKBONE = {"backbone": None, "freeze": True, "image_size": 0}
# Each key is a setting that others follow from. Changing it resets the settings listed with it.
DEPENDENT_SETTINGS = {
    "dataset": (
        "data_dir",
        "encoding",
        "file_column",
        "label_column",
        "label_separator",
        "classes",
    ),
    "preset": (),
    "loss": ("loss_options", "centers"),
    "backbone": ("weights", *PREPROCESSING),
    "weights": PREPROCESSING,
    "freeze": (),
    "epochs": ("min_steps",),
}


def resolve(given: Mapping[str, Any]) -> Config:
    """Make a config of the settings in `given`. Those that are absent or None are worked out."""
    given = settings.checked(given)
    check_choice("preset", given.get("preset"), PRESETS)
    asked = _absolute_paths({name: value for name, value in given.items() if name in FIELDS})
    if "config" in given:
        asked = _over_file(asked, *settings.read_file(Path(os.path.expanduser(given["config"]))))
    values = _values(asked)
    for name in sorted(given.keys() & {"alpha", "delta"}):
        if name in values["loss_options"]:
            values["loss_options"][name] = given[name]
        else:  # the authors' code takes both with every loss
            progress.warn(f"--{name} has no effect on this loss.")
    return Config(**values, given=tuple(sorted(name for name in asked if asked[name] != {})))


def _values(asked: Values) -> Values:
    asked = {"dataset": "digits"} | asked
    implied = _architecture_of_weights(asked)
    asked = implied | asked | {name: implied[name] for name in {"weights"} & implied.keys()}
    values = _recipe(asked)
    loss = asked.get("loss", values.get("loss", Config.loss))
    method = _method(loss, asked.get("loss_options", {}))
    if loss != values.get("loss", Config.loss):
        values |= {"loss_options": {}, **method.settings}
    if method.views == 2 and values["freeze"]:
        values["beta"] = FROZEN_DHN_BETA
    if asked.get("epochs") not in (None, values.get("epochs") or None):
        values["min_steps"] = 0
    options = _loss_options(method, values.get("loss_options", {}) | asked.get("loss_options", {}))
    values |= asked | {"backbone": values["backbone"], "loss_options": options}
    return values | _ruled_out(values, asked)


def _recipe(asked: Values) -> Values:
    """Return the preset's settings, as they are for this data, backbone and `freeze`."""
    dataset, own = asked["dataset"], is_custom(asked.get("backbone"))
    preset = asked.get("preset") or _usual_preset(asked)
    values = {"preset": preset, **PRESETS.get(preset, {})}  # a stored run may name any preset
    if preset == "paper" and _is_cifar(dataset):
        values["backbone"] = "inception_v3"
    name = asked.get("backbone") or values.get("backbone", Config.backbone)
    name = name if own else _backbone_name(name)
    known = Backbone(None, _side_of_images(dataset) or 224) if own else BACKBONES[name]
    start = asked.get("weights", "imagenet" if known.weights else "none")
    freeze = values.get("freeze", False) and start != "none"  # random features are of little use
    freeze = freeze or methods.is_label_free(asked.get("loss"))
    freeze = asked.get("freeze", freeze or (sources.is_embeddings(dataset) and not own))
    values |= {"backbone": name, "weights": start, "freeze": freeze, "image_size": known.image_size}
    if preset not in ("finetune", "best"):
        return values
    if name == "resnet50" and "weights" not in asked:
        values |= RESNET50
    if freeze:
        return values | HEAD_ALONE | {"min_steps": least_head_steps(asked.get("bits", Config.bits))}
    values |= ALL_LAYERS | {"backbone_rate": ALL_LAYERS["backbone_rate"] * known.tuning_rate}
    if own:
        values["statistics"] = "batch"
    elif 0 < _side_of_images(dataset) <= TINY and known.weights:
        values["image_size"] //= 2
    return values | UNTRAINED if start == "none" else values


def _usual_preset(asked: Values) -> str:
    if asked["dataset"] == "digits":
        return "digits"
    is_supervised = not methods.is_label_free(asked.get("loss"))
    is_ours = asked["dataset"] in sources.NAMED or is_custom(asked.get("backbone"))
    return "finetune" if is_ours and is_supervised else "best"


def _over_file(asked: Values, filed: Values, given: list[str]) -> Values:
    """Lay the asked settings over a file's settings.

    Overriding a setting discards the file's dependent ones. A new loss, for instance, discards the
    file's loss options.
    """
    before = filed = _absolute_paths(filed)
    if filed.keys() >= {"dataset", "preset", "loss_options", "drop_remainder"}:  # a whole config
        filed = _chosen_settings(filed, given)
    else:
        check_choice("preset", filed.get("preset"), PRESETS)
    for name, belonging in DEPENDENT_SETTINGS.items():
        if name in asked and name in before and _as_stored(name, asked[name]) != before[name]:
            filed = {key: value for key, value in filed.items() if key not in belonging}
    if published.source_of(asked.get("weights")) and not is_custom(filed.get("backbone")):
        filed = {name: value for name, value in filed.items() if name != "backbone"}
    options = filed.get("loss_options", {}) | asked.get("loss_options", {})
    return filed | asked | {"loss_options": options}


def _as_stored(name: str, value: Any) -> Any:
    return name_of(value) if name in ("loss", "backbone") else value


def _chosen_settings(config: Values, given: list[str]) -> Values:
    """Reduce a whole config to the settings that the user chose, so the rest are derived again.

    The chosen settings are those in `given`, and any whose value does not follow from those. The
    second rule covers an edited file, and a file with no `given` list, such as a dry run's output.
    """
    chosen = {name: config[name] for name in ("dataset", "preset", *given) if name in config}
    usual = Config("").to_json()

    def implied() -> Values:
        if "weights" in chosen:  # so that the weights need not be read to find their backbone
            chosen["backbone"] = config["backbone"]
        return usual | _values(chosen)

    follows = implied()
    for name in (name for name in (*DEPENDENT_SETTINGS, *config) if name in config):
        if config[name] != follows[name]:
            chosen[name] = config[name]
            follows = implied()
    return chosen


def _architecture_of_weights(asked: Values) -> Values:
    """Return the architecture of the run or the pretrained model that `--weights` names."""
    if not is_run(given := asked.get("weights")):
        backbone = asked.get("backbone")
        if (
            not isinstance(given, str)
            or is_custom(given)
            or is_custom(backbone)
            or sources.is_embeddings(asked["dataset"])
        ):
            return {}
        return weights.implied_settings(given, ALIASES.get(backbone or "", backbone))
    earlier = Run.open(Path(asked["weights"])).config
    backbone = asked.get("backbone", earlier.backbone)
    if backbone != earlier.backbone and not (is_custom(backbone) and is_custom(earlier.backbone)):
        raise InputError(f"--weights has the backbone {earlier.backbone}. Leave out --backbone.")
    takes = "images" if earlier.image_size else "embeddings"
    if (takes == "embeddings") != sources.is_embeddings(asked["dataset"]):
        raise InputError(f"--weights is a run on {takes}, and this data is not. Give {takes}.")
    return {name: getattr(earlier, name) for name in ARCHITECTURE}


def _method(loss: Any, options: Values) -> methods.Method | methods.Projection:
    if not is_custom(loss):
        check_choice("loss", loss, methods.METHODS)
    elif isinstance(loss, str):  # only a stored name. Training will ask for the function
        return methods.Method(lambda codes, labels, where: None)
    return methods.find(loss, options)


def _loss_options(method: methods.Method | methods.Projection, chosen: Values) -> Values:
    """Return the loss's keywords, with the chosen values in place of the defaults.

    Keywords that default to None, except ζ, are left out, so runs stored without them still resume.
    """
    options = {name: x for name, x in method.options.items() if x is not None or name == "zeta"}
    for name, value in chosen.items():
        counts = type(options.get(name)) is int and value is not None and value % 1 == 0
        options[name] = int(value) if counts else value
    return options


def _ruled_out(values: Values, asked: Values) -> Values:
    """Return the settings that embeddings or a frozen backbone leave no choice about."""
    forced = {}
    if sources.is_embeddings(asked["dataset"]):
        if not is_custom(asked.get("backbone")):
            head = {"weights": asked["weights"] if is_run(asked.get("weights")) else "none"}
            return _forced(NO_BACKBONE | FROZEN | head, asked, "Embeddings train the head alone")
        forced = _forced(NO_IMAGES, asked, "Embeddings are not images")
    if values["freeze"]:
        return forced | _forced(FROZEN, asked, "Frozen features are computed once", "--no-freeze")
    return forced


def _forced(values: Values, asked: Values, reason: str, other: str | None = None) -> Values:
    if clashes := ", ".join(flag(k) for k, v in values.items() if asked.get(k, v) != v):
        raise InputError(
            f"{reason}, so {clashes} needs {other}." if other else f"{reason}. Leave out {clashes}."
        )
    return values


def _backbone_name(name: str) -> str:
    if name == "googlenet":
        progress.note("What the paper calls GoogLeNet is Inception-v3, so this is inception_v3.")
    name = ALIASES.get(name, name)
    check_choice("backbone", name, BACKBONES)
    return name


def _is_cifar(dataset: Any) -> bool:
    return dataset in sources.NAMED and dataset.startswith("cifar")


def _side_of_images(dataset: Any) -> int:
    """Return the longer side of the data's images, or 0 if only reading its files would tell."""
    if isinstance(dataset, str):
        return 8 if dataset == "digits" else 32 * _is_cifar(dataset)
    return max(dataset.items.array.shape[1:3]) if isinstance(dataset.items, Pixels) else 0


def _absolute_paths(values: Values) -> Values:
    """Make the paths absolute, so that a run can be evaluated from any working directory."""
    if "weights" in values and not is_custom(values["weights"]):
        values = values | {"weights": weights.portable(values["weights"])}
    is_path = {
        "dataset": sources.is_path(values.get("dataset", "digits")),
        "data_dir": "data_dir" in values,
    }
    paths = {k: os.path.abspath(os.path.expanduser(values[k])) for k in is_path if is_path[k]}
    return values | paths
