"""The settings that decide what training does. The defaults are the paper's recipe."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hhf_jax.codes.bounds import MAX_BITS, zeta
from hhf_jax.custom import is_custom, name_of
from hhf_jax.data.batches import BatchOrder
from hhf_jax.encoding.features import Extractor
from hhf_jax.errors import InputError
from hhf_jax.models import precision
from hhf_jax.models.backbones import BACKBONES, RESAMPLING, Backbone, user_module
from hhf_jax.models.network import Head, Network
from hhf_jax.models.variables import Variables
from hhf_jax.training import methods
from hhf_jax.training.augmentation import Augmentation
from hhf_jax.training.methods import MAX_BATCH, METHODS, Method, Projection

MAX_WIDTH = 16_384
CHOICES: dict[str, Collection[str | None]] = {
    "optimizer": ("sgd", "adamw", "lamb"),
    "schedule": ("step", "cosine", "warmup-cosine"),
    "resampling": RESAMPLING,
    "precision": precision.CHOICES,
    "proxy_init": ("random", "codebook", "semantic", "hadamard", "cnnh"),
    "centers": methods.CENTERS,
    "statistics": ("batch", "stored", "rebased"),
}
RANGES = {
    "bits": (1, MAX_BITS), "batch_size": (2, MAX_BATCH), "epochs": (0, 100_000),
    "min_steps": (0, 10**9), "head_steps": (0, 10**9), "seed": (0, 2**32 - 1),
    "dropout": (0, 0.95), "crop": (0.01, 1), "slice_width": (0, 256), "beta": (0, 1e6),
    "learning_rate": (0, 1e30), "proxy_learning_rate": (0, 1e6), "backbone_rate": (0, 1e6),
    "weight_decay": (0, 1e6), "clip_norm": (0, 1e6), "min_zeta": (-1, 1),
}  # fmt: skip
OPTION_RANGES = {
    "zeta": (-1, 1),
    "delta": (0, 1),
    "ridge": (1e-6, 1e6),
    "threshold_steps": (1, 1e9),
}
PROXY_RATE = 0.01  # the paper's learning rate for the proxies
# The loss keywords that may be None, and how each is then computed from the recipe and class count.
AUTOMATIC: dict[str, Callable[["Recipe", int], float]] = {
    "zeta": lambda recipe, num_classes: max(zeta(recipe.bits, num_classes), recipe.min_zeta),
    # A softmax over more classes needs a larger scale to give one class a high probability.
    "scale": lambda _, num_classes: max(2.2 * math.log(num_classes), 3.0),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    seed: int = 0

    bits: int = 48
    loss: Any = "hhf-proxy-anchor"  # a name, or from Python a function
    loss_options: Mapping[str, float | None] = field(default_factory=dict)  # None: automatic
    min_zeta: float = -1.0  # an automatic ζ is raised to at least this
    beta: float = 0.001  # the weight of the quantisation term
    proxy_init: str = "random"
    centers: str | None = None  # how the proxies move. None leaves that to the method

    backbone: Any = "resnet50"  # a name, from Python a module, or None for a head on embeddings
    freeze: bool = False
    image_size: int = 224  # 0 for embeddings
    resampling: str | None = None  # the filter that resizes images, if not the backbone's own
    normalisation: tuple[float, ...] = ()  # three means and three deviations, or the backbone's own
    flip: bool = True
    crop: float = 1.0  # the least share of an image's area that a random crop keeps
    statistics: str = "batch"  # what a training backbone's BatchNorm normalises by
    precision: str = "float32"
    hidden: tuple[int, ...] = ()
    slice_width: int = 0
    dropout: float = 0.0
    code_norm: bool = False

    optimizer: str = "sgd"  # "lamb" is LAMB for the backbone, and AdamW for the rest
    learning_rate: float = 0.001
    backbone_rate: float = 1.0  # the backbone's learning rate, as a multiple of the head's
    proxy_learning_rate: float | None = PROXY_RATE  # None: see `proxy_rate`
    weight_decay: float = 5e-4
    clip_norm: float = 0.0  # 0: gradients are not clipped
    schedule: str = "step"
    head_steps: int = 0  # first fit the head to frozen features, for at least this many steps
    refit_head: bool = False  # at the end, fit the head again to the trained backbone's features
    epochs: int = 100
    min_steps: int = 0  # a small set gets more epochs, to take this many steps
    batch_size: int = 85
    drop_remainder: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, (least, most) in RANGES.items():
            check_range(name, getattr(self, name), least, most)
        for width in self.hidden:
            check_range("hidden", width, 1, MAX_WIDTH)
        if self.normalisation and not _is_normalisation(self.normalisation):
            raise InputError(
                f"The normalisation {self.normalisation} is not three means and three positive "
                "deviations. Give those, for pixels from 0 to 1."
            )
        if self.backbone is not None and not is_custom(self.backbone):
            check_choice("backbone", self.backbone, BACKBONES)
            known = BACKBONES[self.backbone]
            check_range("image_size", self.image_size, known.smallest_image, known.largest_image)
        check_range("image_size", self.image_size, 0, Backbone.largest_image)
        if is_custom(self.backbone) and self.statistics == "rebased":
            raise InputError("Only a built-in backbone can be rebased. Use --statistics batch.")
        if not is_custom(self.loss):
            check_choice("loss", self.loss, METHODS)
        if callable(self.loss) or self.loss in METHODS:
            self._check_method()

    def _check_method(self) -> None:
        method, loss = self.method, f"--loss {name_of(self.loss)}"
        for name, value in self.loss_options.items():
            if name not in method.options:
                known = ", ".join(method.options) or "none"
                raise InputError(f"{loss} has no setting {name}. It has: {known}.")
            if value is None and name not in AUTOMATIC:
                raise InputError(f"{loss} cannot work out {name}. Give a number, or leave it out.")
            if not callable(self.loss):
                check_range(name, value, *OPTION_RANGES.get(name, (0, 1e6)))
        if self.centers and not method.has_proxies:
            raise InputError(f"{loss} has no centres to move. Leave out --centers.")
        if self.centers in ("learned", "batch-means") and not self.proxy_learning_rate:
            raise InputError(f"--centers {self.centers} needs a --proxy-learning-rate above 0.")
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
        if method.ends_with_itq and (self.code_norm or self.slice_width):
            raise InputError(f"{loss} ends with ITQ. Leave out --code-norm and --slice-width.")

    @cached_property
    def method(self) -> Method | Projection:
        return methods.find(self.loss, self.loss_options)

    @property
    def center_rule(self) -> str | None:
        if isinstance(self.method, Method) and self.method.has_proxies:
            return self.centers or self.method.centers
        return None

    @property
    def trains_backbone(self) -> bool:
        return self.backbone is not None and not self.freeze

    @property
    def ends_with_a_refit(self) -> bool:
        return self.refit_head and self.trains_backbone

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
        return PROXY_RATE if labels.ndim == 2 and (labels[rows].sum(1) > 1).any() else 0.0

    def batches(self, rows: np.ndarray) -> BatchOrder:
        views, least = self.method.views, (self.epochs, self.min_steps)
        return BatchOrder(rows, self.batch_size, self.drop_remainder, views, self.seed, *least)

    def input_shape(self, input_width: int | None) -> tuple[int, ...]:
        return (input_width,) if input_width else (self.image_size, self.image_size, 3)

    def body(self, input_width: int | None = None) -> Backbone:
        backbone = user_module.find(self.backbone, self.input_shape(input_width))
        return backbone.with_preprocessing(self.resampling, self.normalisation)

    def augmentation(self) -> Augmentation:
        return Augmentation(self.image_size, self.body().resampling, self.flip, self.crop)

    def extractor(
        self, variables: Variables, input_width: int | None, precision: str = "float32"
    ) -> Extractor:
        return Extractor(self.body(input_width), variables, self.image_size, precision)

    def network(self, input_width: int | None = None) -> Network:
        """Return the network that trains, which leaves out a frozen backbone."""
        head = Head(self.bits, self.hidden, self.dropout, self.code_norm, self.slice_width)
        body = self.body(input_width) if self.trains_backbone else None
        return Network(head, body, self.precision, self.statistics == "stored")


def _is_normalisation(values: tuple[float, ...]) -> bool:
    return len(values) == 6 and all(map(math.isfinite, values)) and min(values[3:]) > 0


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: object, choices: Collection[Any]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag(name)} {value} is unknown. Choose from: {', '.join(choices)}.")


def check_range(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        span = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{flag(name)} must be {span}, not {value}.")
