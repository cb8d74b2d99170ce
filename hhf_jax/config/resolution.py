"""From the settings that were given to a whole config. This is pure: it opens no file.

Each of these overrides those before it: the preset, what the loss and the backbone imply, the
architecture of the run or model that `--weights` names, a `--config` file, and the given keywords.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from hhf_jax.config import methods, presets
from hhf_jax.config.conversion import Values
from hhf_jax.config.presets import PRESETS
from hhf_jax.config.settings import DEFAULTS, PARTS, Config, check_choice, flag
from hhf_jax.custom import is_custom, name_of
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES, NAMED_WEIGHTS, Backbone

# DHN's loss is a mean and the quantisation term is a sum, so on frozen features the paper's β
# collapses the codes.
FROZEN_DHN_BETA = 1e-5
ADAPTING = ("finetune", "best")  # the presets that `presets.adapted` fits to each case
TINY = 64  # pixels a side, at most
SIDES = {"digits": 8} | dict.fromkeys(
    ("cifar10", "cifar10-mini", "cifar100", "tfds:cifar10", "tfds:cifar100"), 32
)
FROZEN = {"flip": False, "crop": 1.0, "statistics": "batch", "head_steps": 0, "refit_head": False}
NO_IMAGES = {"image_size": 0, "flip": False, "crop": 1.0}
NO_BACKBONE = {"backbone": None, "freeze": True, "image_size": 0}
READING = (
    *PARTS, "data_dir", "encoding", "file_column", "label_column", "label_separator",
    "missing_labels", "classes",
)  # fmt: skip
# Each key is a setting that others follow from. Changing it resets the settings listed with it.
DEPENDENT_SETTINGS = {
    "dataset": READING,
    "preset": (),
    "loss": ("loss_options", "centers", "wide_bits"),
    "backbone": ("weights", "resampling", "normalisation"),
    "weights": ("resampling", "normalisation"),
    "freeze": (),
    "epochs": ("min_steps",),
}


class Clues(NamedTuple):
    """What the data and the weights say about the settings."""

    are_embeddings: bool = False
    is_named: bool = False  # the data is one of the paper's sets
    image_side: int = 0  # of arrays of images
    weights_are_a_run: bool = False
    implied: Values | None = None  # by the weights: their architecture, and their pinned name


def resolve(asked: Values, clues: Clues) -> Config:
    """Make a config of the `asked` settings. The absent ones are worked out."""
    given = tuple(sorted(name for name in asked if asked[name] != {}))
    return Config(**_values(asked, clues), given=given)


def _values(asked: Values, clues: Clues) -> Values:
    asked = _with_what_the_weights_imply(asked, clues)
    values = _preset_values(asked, clues)

    usual_loss = values.get("loss", DEFAULTS["loss"])
    loss = asked.get("loss", usual_loss)
    method = _method(loss, asked.get("loss_options", {}))
    if loss != usual_loss:
        values |= {"loss_options": {}, **method.settings}
    if values["preset"] in ADAPTING and not values["wide_bits"]:
        values |= presets.for_loss(loss, asked.get("bits", DEFAULTS["bits"]))
    if method.views == 2 and values["freeze"]:
        values["beta"] = FROZEN_DHN_BETA
    if "epochs" in asked:
        values["min_steps"] = 0

    options = _loss_options(method, values.get("loss_options", {}) | asked.get("loss_options", {}))
    values |= asked | {"backbone": values["backbone"], "loss_options": options}
    return values | _ruled_out(values, asked, clues)


def _with_what_the_weights_imply(asked: Values, clues: Clues) -> Values:
    implied = dict(clues.implied or {})
    if _trains_at_its_length(asked):
        implied.pop("wide_bits", None)
    completed = {"dataset": DEFAULTS["dataset"]} | implied | asked
    if "weights" in implied:  # the same weights, pinned to a commit
        completed["weights"] = implied["weights"]
    return completed


def _preset_values(asked: Values, clues: Clues) -> Values:
    """Return the preset's settings, as they are for this data and this backbone."""
    preset = asked.get("preset") or _usual_preset(asked, clues)
    written = PRESETS.get(preset, {})  # a stored run may name a preset that is gone
    dataset = name_of(asked["dataset"])
    side = SIDES.get(dataset, clues.image_side)

    name = asked.get("backbone") or written.get("backbone", DEFAULTS["backbone"])
    if preset == "paper" and dataset.startswith("cifar"):
        name = asked.get("backbone") or "inception_v3"
    if is_custom(name):
        backbone = Backbone(None, side or 224)
    else:
        check_choice("backbone", name, BACKBONES)
        backbone = BACKBONES[name]
    weights = asked.get("weights", "imagenet" if backbone.weights else "none")
    freeze = asked.get("freeze", _is_usually_frozen(written, asked, clues, weights))
    chosen = {"preset": preset, "backbone": name, "weights": weights, "freeze": freeze}
    if preset not in ADAPTING:
        return {"image_size": backbone.image_size} | written | chosen

    # `finetune` and `best` are one recipe in two forms, and `freeze` chooses between them.
    if name == "resnet50" and "weights" not in asked:
        chosen |= {"weights": presets.RESNET50_WEIGHTS, "resampling": "bicubic"}
    case = presets.Case(
        backbone,
        freeze,
        is_pretrained=weights != "none",
        is_users_own=is_custom(name),
        has_tiny_images=0 < side <= TINY,
        bits=asked.get("bits", DEFAULTS["bits"]),
        has_wide_code=_has_wide_code(asked),
    )
    return {"image_size": backbone.image_size} | presets.adapted(case) | chosen


def _usual_preset(asked: Values, clues: Clues) -> str:
    if name_of(asked["dataset"]) == "digits":
        return "digits"
    if methods.is_label_free(asked.get("loss")):
        return "best"
    return "finetune" if clues.is_named or is_custom(asked.get("backbone")) else "best"


def _is_usually_frozen(preset: Values, asked: Values, clues: Clues, weights: Any) -> bool:
    if methods.is_label_free(asked.get("loss")):
        return True
    if clues.are_embeddings and not is_custom(asked.get("backbone")):
        return True
    return preset.get("freeze", False) and weights != "none"  # random features are of little use


def _has_wide_code(asked: Values) -> bool:
    if "wide_bits" in asked:
        return asked["wide_bits"] > 0
    return not _trains_at_its_length(asked)


def _trains_at_its_length(asked: Values) -> bool:
    """Return whether the user has chosen the objective, which then gets no wide code unasked."""
    has_own_centres = asked.get("centers") not in (None, "learned")
    return "loss" in asked or has_own_centres or asked.get("proxy_init") == "cnnh"


def _method(loss: Any, options: Values) -> methods.Method | methods.Projection:
    if not is_custom(loss):
        check_choice("loss", loss, methods.METHODS)
    elif isinstance(loss, str):  # only a stored name. Training will ask for the function
        return methods.Method(lambda codes, labels, where: None)
    return methods.find(loss, options)


def _loss_options(method: methods.Method | methods.Projection, chosen: Values) -> Values:
    """Return the loss's keywords, less those that are off by default, with the `chosen` values."""
    options = {name: x for name, x in method.options.items() if x is not None or name == "zeta"}
    for name, value in chosen.items():
        counts = type(options.get(name)) is int and value is not None and value % 1 == 0
        options[name] = int(value) if counts else value
    return options


def _ruled_out(values: Values, asked: Values, clues: Clues) -> Values:
    """Return the settings that embeddings or a frozen backbone leave no choice about."""

    def forced(settings: Values, message: str) -> Values:
        if clashes := [flag(k) for k, v in settings.items() if asked.get(k, v) != v]:
            raise InputError(message.format(", ".join(clashes)))
        return settings

    if clues.are_embeddings and not is_custom(asked.get("backbone")):
        head = {"weights": asked.get("weights", "none") if clues.weights_are_a_run else "none"}
        return forced(NO_BACKBONE | FROZEN | head, "Embeddings train the head alone. Leave out {}.")
    found: Values = {}
    if clues.are_embeddings:
        found |= forced(NO_IMAGES, "These are no images. Leave out {}.")
    if values["freeze"]:
        found |= forced(FROZEN, "Frozen features are computed once, so {} needs --no-freeze.")
    return found


def over_file(asked: Values, filed: Values, given: Collection[str]) -> Values:
    """Lay the asked settings over those of a file. If that is a run's, it was `given` some of them.

    Overriding a setting discards the file's dependent ones. A new loss, for instance, discards the
    file's loss options.
    """
    stored = {name: name_of(x) if name in ("loss", "backbone") else x for name, x in asked.items()}
    changed = {name for name in asked.keys() & filed.keys() if stored[name] != filed[name]}
    dropped = {other for name in changed for other in DEPENDENT_SETTINGS.get(name, ())}
    is_pretrained = "weights" in asked and name_of(asked["weights"]) not in NAMED_WEIGHTS
    if is_pretrained and asked["weights"] != filed.get("weights"):  # they tell their backbone
        dropped |= set() if is_custom(filed.get("backbone")) else {"backbone"}
    if filed.keys() >= {"dataset", "preset", "loss_options", "drop_remainder"}:  # a whole config
        filed = _chosen_settings(filed, given)
    else:
        check_choice("preset", filed.get("preset"), PRESETS)
    filed = {name: value for name, value in filed.items() if name not in dropped}
    options = filed.get("loss_options", {}) | asked.get("loss_options", {})
    return filed | asked | {"loss_options": options}


def _chosen_settings(whole: Values, given: Collection[str]) -> Values:
    """Reduce a whole config to the settings that the user chose, so the rest are derived again.

    The chosen settings are those in `given`, and any whose value does not follow from those. The
    second rule covers an edited file, and a file with no `given` list, such as a dry run's output.
    """
    chosen = {name: whole[name] for name in ("dataset", "preset", *given) if name in whole}
    clues = Clues(are_embeddings=whole.get("image_size") == 0, weights_are_a_run=True)
    causes_first = ("bits", "wide_bits", *DEPENDENT_SETTINGS, *whole)
    for name in (name for name in causes_first if name in whole):
        if whole[name] != (DEFAULTS | _values(chosen, clues))[name]:
            chosen[name] = whole[name]
    return chosen
