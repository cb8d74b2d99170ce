"""Everything that decides a run's result: the data, the protocol, the start and the recipe."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from hhf_jax.custom import name_of
from hhf_jax.data import sources
from hhf_jax.data.dataset import Source
from hhf_jax.data.protocols import PROTOCOLS
from hhf_jax.errors import InputError
from hhf_jax.system import storage
from hhf_jax.training.recipe import Recipe, check_choice, check_range

RANGES = {"top_n": (1, math.inf), "patience": (1, math.inf), "split_seed": (0, 2**32 - 1)}


@dataclass(frozen=True, kw_only=True)
class Config(Recipe, Source):
    preset: str = "paper"
    protocol: str = "standard"
    top_n: int | None = None  # None: the data set's own N
    weights: Any = "imagenet"  # or "none", a hub name, a path, or from Python variables
    patience: int | None = None
    # The names of the settings that the user gave. The other settings followed from those.
    given: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol", self.protocol, PROTOCOLS)
        check_choice("classes", self.classes, ("top", "innermost"))
        for name, (least, most) in RANGES.items():
            check_range(name, getattr(self, name), least, most)
        if self.patience and self.loss == "dcch":
            raise InputError("--loss dcch has its codes only at the end. Leave out --patience.")

    @property
    def dataset_name(self) -> str:
        return sources.short_name(self.dataset)

    def describe_model(self) -> str:
        """Name the backbone for people, as in "frozen resnet50 at 224 px"."""
        if self.backbone is None:
            return "a head on embeddings"
        size = f" at {self.image_size} px" if self.image_size else ""
        return f"{'frozen ' * self.freeze}{name_of(self.backbone)}{size}"

    def to_json(self) -> dict[str, Any]:
        """Return the settings as JSON values, with a name in place of each object from Python."""
        values = {name: getattr(self, name) for name in FIELDS}
        values |= {
            k: name_of(values[k]) for k in ("loss", "backbone", "weights") if values[k] is not None
        }
        values["dataset"] = sources.stored_name(self.dataset)
        return values | {"loss_options": dict(self.loss_options)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Config":
        values = as_asked(stored)
        values |= {name: tuple(x) for name, x in values.items() if isinstance(x, list)}
        return cls(**values)

    def tag(self, *more: Any) -> str:
        """Digest the settings that differ from the defaults, so a new setting changes no tag."""
        values = self.to_json() | {"data_dir": None, "top_n": None}
        usual = Config("").to_json()
        return storage.digest({k: v for k, v in values.items() if v != usual[k]}, *more)[:6]


FIELDS = {x.name: x.type for x in fields(Config) if x.name != "given"}


def as_asked(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config.json's settings as they were asked for, before training worked any out.

    A value that was worked out, such as ζ, is put back, unless it was since edited in the file.
    """
    values = {name: value for name, value in stored.items() if name in FIELDS}
    options = values["loss_options"] = dict(values["loss_options"])
    for name, change in stored.get("automatic", {}).items():
        group, _, key = name.rpartition(".")
        if (place := options if group else values).get(key) == change["used"]:
            place[key] = change["asked"]
    return values


@dataclass(frozen=True)
class Options:
    """How a run is carried out, as opposed to what it computes."""

    workers: int | None = None
    skip_unreadable: bool = False
    tensorboard: bool = False
    eval_every: int | None = None  # epochs

    def __post_init__(self) -> None:
        for name in ("workers", "eval_every"):
            check_range(name, getattr(self, name), 1, math.inf)
