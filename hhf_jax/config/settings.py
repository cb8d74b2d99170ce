"""Every setting, with its default, its help and its allowed values. The defaults are the paper's.

A field here is a flag of `hhf train`, a keyword of `hhf_jax.train` and a key of config.json.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from hhf_jax.arrays import has_several_labels
from hhf_jax.codes.bounds import MAX_BITS, zeta
from hhf_jax.config import methods
from hhf_jax.config.methods import MAX_BATCH, METHODS, Method, Projection
from hhf_jax.custom import PREFIX, is_custom, name_of
from hhf_jax.errors import InputError
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import BACKBONES, RESAMPLING, Backbone
from hhf_jax.models.precision import MIXED, PRECISIONS

PROTOCOLS = {
    "standard": "test queries",
    "validation": "validation queries, held out from training",
    "unseen": "test queries of classes that training never saw",
    "unseen-validation": "validation queries of classes that training never saw",
}
PART = "a folder, list, table or file of embeddings, or a part's name within --dataset"
PARTS = ("train", "queries", "database")
SCHEDULES = ("step", "cosine", "warmup-cosine", "warmup-linear")
PROXY_RATE = 0.01  # the paper's learning rate for the proxies
SIZE_STEP = 32  # growing images grow by multiples of this many pixels, so that few sizes compile
SEEDS = (0, 2**32 - 1)
POSITIVE = (1, math.inf)
FACTOR = (0, 1e6)
STEPS = (0, 10**9)
OPTION_SPANS = {"zeta": (-1, 1), "delta": (0, 1), "ridge": (1e-6, 1e6), "threshold_steps": POSITIVE}
# The loss keywords that may be None, and how each then follows from the config and the class count.
AUTOMATIC: dict[str, Callable[["Config", int], float]] = {
    "zeta": lambda config, num_classes: max(zeta(config.loss_bits, num_classes), config.min_zeta),
    # A softmax over more classes needs a larger scale to give one class a high probability.
    "scale": lambda _, num_classes: max(2.2 * math.log(num_classes), 3.0),
}


def setting(
    default: Any, about: str, span: tuple[float, float] | None = None, choices: Collection[str] = ()
) -> Any:
    """Declare a setting. In its help, `about`, {default} stands for the default."""
    metadata = {"default": default, "about": about, "span": span, "choices": choices}
    return field(default_factory=lambda: default, metadata=metadata)


@dataclass(frozen=True)
class _Checked:
    def __post_init__(self) -> None:
        for declared in filter(lambda x: x.metadata, fields(self)):
            name = declared.name
            value = getattr(self, declared.name)
            if declared.metadata["choices"] and not is_custom(value):
                check_choice(name, value, declared.metadata["choices"])
            if declared.metadata["span"]:
                for each in value if isinstance(value, tuple) else [value]:
                    check_range(name, each, *declared.metadata["span"])


@dataclass(frozen=True)
class Source(_Checked):
    """Where the data is, and how to read files that are ambiguous."""

    dataset: Any = setting("digits", "a folder, table, list or file of embeddings, or {datasets}")
    data_dir: str | None = setting(None, "where the data set or its images are")
    train: str | None = setting(None, f"the training items: {PART}")
    queries: str | None = setting(None, "the queries, given as for --train")
    database: str | None = setting(None, "the items to search (the training items)")
    encoding: str | None = setting(None, "the code page of a table or list that is not Unicode")
    file_column: str | None = setting(None, "the column of file names, or of pictures")
    label_column: str | None = setting(None, "the column of labels, by its name or number")
    label_separator: str | None = setting(None, "what joins several labels in a cell, or none")
    missing_labels: str | None = setting(
        None, "the labels that mean no label, with commas between them, or none"
    )
    classes: str | None = setting(
        None, "which nested folders are the classes", choices=("top", "innermost")
    )
    split_seed: int = setting(0, "the seed of any split that the data lacks ({default})", SEEDS)


@dataclass(frozen=True, kw_only=True)
class Scoring(_Checked):
    """What is scored."""

    protocol: str = setting("standard", "which items are the queries", choices=PROTOCOLS)
    top_n: int | None = setting(None, "N of mAP@N (the paper's, or the whole database)", POSITIVE)
    denominator: str = setting(
        "retrieved", "what AP is divided by ({default})", None, ("retrieved", "relevant", "capped")
    )


@dataclass(frozen=True, kw_only=True)
class Objective(_Checked):
    """The loss."""

    loss: Any = setting(
        "hhf-proxy-anchor", "your own MODULE:FUNCTION, or a method", choices=METHODS
    )
    loss_options: Mapping[str, float | None] = setting({}, "any keyword of the loss, as NAME=X")
    min_zeta: float = setting(-1.0, "raise HHF's automatic zeta to at least this", (-1, 1))
    beta: float = setting(0.001, "the weight of the quantisation term", FACTOR)
    proxy_init: str = setting("random", "how the proxies start", choices=methods.PROXY_STARTS)
    centers: str | None = setting(None, "how the proxies move", choices=methods.CENTERS)


@dataclass(frozen=True, kw_only=True)
class Layers(_Checked):
    """The network."""

    bits: int = setting(48, "the code's length ({default}, or 256 for a fitted code)", (1, 1024))
    backbone: Any = setting("resnet50", "the network before the head", choices=BACKBONES)
    weights: Any = setting(
        "imagenet",
        "a Hugging Face hub name such as timm/resnet50.a1_in1k, a downloaded model's folder, a "
        "weight file, an earlier run, imagenet (the backbone's own weights) or none",
    )
    freeze: bool = setting(False, "train the head alone, on cached features")
    image_size: int = setting(224, "images are resized to N x N", (0, Backbone.largest_image))
    resampling: str | None = setting(None, "the filter (the model's own)", choices=RESAMPLING)
    normalisation: tuple[float, ...] = setting((), "3 means and 3 deviations (the model's own)")
    flip: bool = setting(True, "mirror training images at random")
    crop: float = setting(1.0, "crop at random, keeping at least this much area", (0.01, 1))
    statistics: str = setting(
        "batch", "what the backbone's BatchNorm uses", choices=("batch", "stored", "rebased")
    )
    precision: str = setting("float32", "the backbone's arithmetic", choices=PRECISIONS)
    hidden: tuple[int, ...] = setting((), "the head's hidden widths, or none", (1, 16_384))
    slice_width: int = setting(0, "DNNH's head: N features for each bit ({default})", (0, 256))
    dropout: float | None = setting(0.0, "the share of the head's inputs to drop", (0, 0.95))
    code_norm: bool = setting(False, "end the head with BatchNorm")
    wide_bits: int = setting(
        0, "learn a code of N bits, and mix it into short codewords (0: learn the short one)",
        (0, MAX_BITS),
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Optimization(_Checked):
    """The optimizer, and the length of training."""

    preset: str = setting("paper", "finetune (for the paper's data), best (for your own) or paper")
    seed: int = setting(0, "the seed of the starting weights and the batches ({default})", SEEDS)
    epochs: int = setting(100, "how many to train; only --min-steps adds more", (0, 100_000))
    min_steps: int = setting(0, "add epochs until there are this many steps", STEPS)
    first_image_size: int = setting(
        0, "grow the images from N px to --image-size (0: do not)", (0, Backbone.largest_image)
    )
    freeze_early: bool = setting(False, "leave a ResNet's stem and first two stages as they are")
    patience: int | None = setting(None, "stop after N epochs with no better mAP", POSITIVE)
    batch_size: int = setting(85, "the items in a step, over all devices", (2, MAX_BATCH))
    drop_remainder: bool = setting(False, "leave out each epoch's last, short batch")
    optimizer: str = setting("sgd", "lamb leaves adamw to the head", None, ("sgd", "adamw", "lamb"))
    schedule: str = setting("step", "how the rate falls", choices=SCHEDULES)
    learning_rate: float = setting(0.001, "the head's highest learning rate", (0, 1e30))
    backbone_rate: float = setting(1.0, "the backbone's rate, as a multiple of the head's", FACTOR)
    proxy_learning_rate: float | None = setting(PROXY_RATE, "0 fixes the proxies", FACTOR)
    weight_decay: float = setting(5e-4, "for all weights, the proxies too", FACTOR)
    clip_norm: float = setting(0.0, "clip the gradient to this norm (0: never)", FACTOR)
    head_steps: int = setting(0, "first fit the head alone for at least N steps", STEPS)
    refit_head: bool = setting(False, "at the end, fit the head alone again")


@dataclass(frozen=True, kw_only=True)
class Shorthands(_Checked):
    """Other ways to give settings."""

    config: str | None = setting(None, "start from the settings of a run, or a JSON or YAML file")
    alpha: float | None = setting(None, "Proxy-Anchor's scale")
    delta: float | None = setting(None, "HHF's slack")


@dataclass(frozen=True, kw_only=True)
class Options(_Checked):
    """How a run is carried out, as opposed to what it computes."""

    workers: int | None = setting(None, "threads that read images (about one a core)", POSITIVE)
    skip_unreadable: bool = setting(False, "leave out images that cannot be decoded")
    eval_every: int | None = setting(None, "also log mAP every N epochs", POSITIVE)
    tensorboard: bool = setting(False, "also log to RUN/tensorboard")
    distributed: bool = setting(False, "join the other processes of a Slurm job or a pod")
    coordinator: str | None = setting(None, "join process 0 at this HOST:PORT")
    processes: int | None = setting(None, "how many processes meet there", POSITIVE)
    process_id: int | None = setting(None, "which of them this is, from 0")


@dataclass(frozen=True, kw_only=True)
class Config(Optimization, Layers, Objective, Scoring, Source):
    """Everything that decides a run's result.

    From Python, `dataset`, `loss`, `backbone` and `weights` may be objects. A run on embeddings has
    no `backbone`, and an `image_size` of 0.
    """

    given: tuple[str, ...] = field(default=(), compare=False)  # the others followed from these

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss != "fitted":
            check_range("bits", self.bits, 1, MAX_BITS)
        if (values := self.normalisation) and not (
            len(values) == 6 and all(map(math.isfinite, values)) and min(values[3:]) > 0
        ):
            raise InputError(
                f"The normalisation {values} is not three means and three positive deviations. "
                "Give those, for pixels from 0 to 1."
            )
        if self.backbone is not None and not is_custom(self.backbone):
            known = BACKBONES[self.backbone]
            check_range("image_size", self.image_size, known.smallest_image, known.largest_image)
            first_size = self.first_image_size or self.image_size
            check_range("first_image_size", first_size, known.smallest_image, math.inf)
        if is_custom(self.backbone) and self.statistics == "rebased":
            raise InputError("Only a built-in backbone can be rebased. Use --statistics batch.")
        if callable(self.loss) or self.loss in METHODS:
            self._check_method()

    def _check_method(self) -> None:
        method = self.method
        loss = f"--loss {name_of(self.loss)}"
        for name, value in self.loss_options.items():
            if name not in method.options:
                known = ", ".join(method.options) or "none"
                raise InputError(f"{loss} has no setting {name}. It has: {known}.")
            if value is None and name not in AUTOMATIC:
                raise InputError(f"{loss} cannot work out {name}. Give a number, or leave it out.")
            if not callable(self.loss):
                check_range(name, value, *OPTION_SPANS.get(name, FACTOR))
        if self.centers and not method.has_proxies:
            raise InputError(f"{loss} has no centres to move. Leave out --centers.")
        if self.centers in ("learned", "batch-means") and not self.proxy_learning_rate:
            raise InputError(f"--centers {self.centers} needs a --proxy-learning-rate above 0.")
        if self.wide_bits and (self.center_rule != "learned" or self.proxy_init == "cnnh"):
            raise InputError(
                "A wide code needs a proxy for each class, which is fixed or learned. With these "
                f"settings, {loss} has none. Leave out --wide-bits."
            )
        if isinstance(method, Projection):
            if self.trains_backbone or self.hidden or self.slice_width or self.epochs:
                raise InputError(
                    f"{loss} is fitted to frozen features. Use --preset best, with no --no-freeze, "
                    "--epochs or --hidden."
                )
            return
        if method.label_free and self.trains_backbone:
            raise InputError(f"{loss} learns from frozen features. Leave out --no-freeze.")
        least = 3 if method.largest_batch < MAX_BATCH else 2
        check_range("batch_size", self.batch_size, least, method.largest_batch)
        if method.ends_with_itq and (self.code_norm or self.slice_width or self.patience):
            raise InputError(
                f"{loss} ends with ITQ. Leave out --code-norm, --slice-width and --patience."
            )

    @cached_property
    def method(self) -> Method | Projection:
        return methods.find(self.loss, self.loss_options)

    @property
    def module(self) -> Any:
        """Return the user's own Flax module, if the backbone is one."""
        return None if isinstance(self.backbone, str) else self.backbone

    @property
    def center_rule(self) -> str | None:
        if isinstance(self.method, Method) and self.method.has_proxies:
            return self.centers or self.method.centers
        return None

    @property
    def loss_bits(self) -> int:
        """Return the length of the codes that the loss sees, and of its proxies."""
        return self.wide_bits or self.bits

    @property
    def trains_backbone(self) -> bool:
        return self.backbone is not None and not self.freeze

    @property
    def ends_with_a_refit(self) -> bool:
        return self.refit_head and self.trains_backbone

    def image_size_in(self, epoch: int, epochs: int) -> int:
        """Return the size of the training images in this epoch, which counts from 0.

        The size grows evenly from `first_image_size`. Only the last epoch has the full size.
        """
        if not self.first_image_size or epochs <= 1:
            return self.image_size
        growth = max(self.image_size - self.first_image_size, 0)
        to_come = growth * (epochs - 1 - epoch) / (epochs - 1)
        return self.image_size - min(SIZE_STEP * math.ceil(to_come / SIZE_STEP), growth)

    def options(self, num_classes: int) -> dict[str, float | None]:
        """Return the loss's keywords, with the automatic ones worked out."""
        return {
            name: AUTOMATIC[name](self, num_classes) if value is None else value
            for name, value in self.loss_options.items()
        }

    def proxy_rate(self, labels: np.ndarray, rows: np.ndarray) -> float:
        """Return the proxies' learning rate, when these rows of `labels` are trained on.

        An automatic rate keeps the proxies fixed, unless some items have several labels. Such an
        item can be near all its proxies only if they may move towards each other.
        """
        if self.proxy_learning_rate is not None:
            return self.proxy_learning_rate
        return PROXY_RATE if has_several_labels(labels[rows]) else 0.0

    def dropout_rate(self, epochs: int) -> float:
        """Return the head's dropout, in a run of this many epochs.

        An automatic rate is higher in a long run, which would learn its few items by heart.
        """
        if self.dropout is not None:
            return self.dropout
        return 0.2 if epochs > 200 else 0.1

    def architecture(self, input_width: int | None = None) -> Architecture:
        """Return the model that this trains. It encodes in bfloat16 only if it is frozen in it."""
        is_halved = self.precision == "bfloat16" and self.backbone and self.freeze
        shared = {x.name: getattr(self, x.name) for x in fields(Architecture) if x.name in SETTINGS}
        shared["backbone"] = self.backbone and name_of(self.backbone)
        shared["precision"] = MIXED if is_halved else "float32"
        return Architecture(**shared, input_width=input_width)

    def describe_model(self) -> str:
        """Name the backbone for people, as in "frozen resnet50 at 224 px"."""
        if self.backbone is None:
            return "a head on embeddings"
        size = f" at {self.image_size} px" if self.image_size else ""
        frozen = "frozen " if self.freeze else ""
        return f"{frozen}{name_of(self.backbone)}{size}"

    def to_json(self) -> dict[str, Any]:
        """Return the settings as JSON values, with a name in place of each object from Python."""
        values = {name: getattr(self, name) for name in SETTINGS}
        values |= {k: values[k] and name_of(values[k]) for k in ("loss", "backbone", "weights")}
        if not isinstance(self.dataset, str):
            values["dataset"] = PREFIX + ("embeddings" if self.dataset.items.width else "images")
        return values | {"loss_options": dict(self.loss_options)}


GROUPS = (Source, Scoring, Objective, Layers, Optimization, Shorthands, Options)
KEYWORDS = {declared.name: declared for group in GROUPS for declared in fields(group)}
SETTINGS = [name for name in KEYWORDS if name in Config.__dataclass_fields__]
DEFAULTS = {name: declared.metadata["default"] for name, declared in KEYWORDS.items()}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: object, choices: Collection[Any]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag(name)} {value} is unknown. Choose from: {', '.join(choices)}.")


def check_range(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        span = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{flag(name)} must be {span}, not {value}.")
