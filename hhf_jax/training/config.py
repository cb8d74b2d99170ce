"""Everything that decides a run's result. The defaults are the paper's recipe."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from hhf_jax.codes.bounds import MAX_BITS
from hhf_jax.data.dataset import Source
from hhf_jax.data.protocols import PROTOCOLS
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.network import Head, Network
from hhf_jax.training.objectives import OBJECTIVES

MAX_BATCH = 16_384
MAX_TRIPLET_BATCH = 1024
MAX_WIDTH = 16_384
CHOICES: dict[str, Collection[str]] = {
    "loss": OBJECTIVES,
    "protocol": PROTOCOLS,
    "optimizer": ("sgd", "adamw"),
    "statistics": ("batch", "stored", "rebased"),
    "schedule": ("step", "cosine", "warmup-cosine"),
    "precision": ("float32", "bfloat16"),
    "proxy_init": ("random", "codebook", "semantic", "hadamard"),
}
RANGES = {
    "bits": (1, MAX_BITS), "batch_size": (2, MAX_BATCH), "epochs": (0, 100_000),
    "min_steps": (0, 10**9), "top_n": (1, math.inf), "patience": (1, math.inf),
    "seed": (0, 2**32 - 1), "split_seed": (0, 2**32 - 1), "dropout": (0, 0.95),
    "beta": (0, 1e6), "learning_rate": (0, 1e30), "proxy_learning_rate": (0, 1e6),
    "backbone_rate": (0, 1e6), "weight_decay": (0, 1e6), "clip_norm": (0, 1e6),
    "crop": (0.01, 1), "head_steps": (0, 10**9),
}  # fmt: skip


@dataclass(frozen=True)
class Config(Source):
    preset: str = "paper"
    protocol: str = "standard"
    top_n: int | None = None  # None: the data set's own N
    seed: int = 0

    bits: int = 48
    loss: str = "hhf-proxy-anchor"
    loss_options: Mapping[str, float | None] = field(default_factory=dict)
    beta: float = 0.001  # the weight of the quantisation term
    proxy_init: str = "random"

    backbone: str | None = "resnet50"  # None: the data is embeddings
    weights: str = "imagenet"
    freeze: bool = False
    image_size: int = 224
    flip: bool = True
    crop: float = 1.0  # the least share of an image's area that a random crop keeps
    statistics: str = "batch"  # what a training backbone's BatchNorm normalises by
    precision: str = "float32"
    hidden: tuple[int, ...] = ()
    dropout: float = 0.0
    code_norm: bool = False

    optimizer: str = "sgd"
    learning_rate: float = 0.001
    backbone_rate: float = 1.0  # the backbone's learning rate, as a multiple of the head's
    proxy_learning_rate: float = 0.01
    weight_decay: float = 5e-4
    clip_norm: float = 0.0  # 0: gradients are not clipped
    schedule: str = "step"
    head_steps: int = 0  # taken on frozen features, before a backbone starts to train
    epochs: int = 100
    min_steps: int = 0  # a small set gets more epochs, to take this many steps
    batch_size: int = 85
    drop_remainder: bool = False
    patience: int | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, (least, most) in RANGES.items():
            _check_range(name, getattr(self, name), least, most)
        for width in self.hidden:
            _check_range("hidden", width, 1, MAX_WIDTH)
        if self.backbone is not None:
            check_choice("backbone", self.backbone, BACKBONES)
            backbone = BACKBONES[self.backbone]
            _check_range(
                "image_size", self.image_size, backbone.smallest_image, backbone.largest_image
            )
        self._check_loss()

    def _check_loss(self) -> None:
        objective = OBJECTIVES[self.loss]
        for name, value in self.loss_options.items():
            if name not in objective.options:
                known = ", ".join(objective.options) or "none"
                raise InputError(f"--loss {self.loss} has no setting {name}. It has: {known}.")
            least, most = {"zeta": (-1, 1), "delta": (0, 1)}.get(name, (0, 1e6))
            _check_range(name, value, least, most)
        if self.loss in ("dtsh", "dnnh"):
            _check_range("batch_size", self.batch_size, 3, MAX_TRIPLET_BATCH)
        if not objective.trained and (self.trains_backbone or self.hidden or self.epochs):
            raise InputError(
                f"--loss {self.loss} is fitted to frozen features. Use --freeze or --preset cpu, "
                "with no --epochs or --hidden."
            )

    @property
    def trains_backbone(self) -> bool:
        return self.backbone is not None and not self.freeze

    def network(self, *, head_only: bool = False) -> Network:
        head = Head(self.bits, self.hidden, self.dropout, self.code_norm)
        return Network(
            head, None if head_only else self.backbone, self.precision, self.statistics == "stored"
        )

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Config":
        values = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        values["hidden"] = tuple(values["hidden"])
        return cls(**values)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag(name)} {value} is unknown. Choose from: {', '.join(choices)}.")


def _check_range(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        span = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{flag(name)} must be {span}, not {value}.")
