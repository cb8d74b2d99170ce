"""What each `--loss` means: its function, the settings it implies, and the state it keeps.

Every `*_loss` that `hhf_jax.losses` exports is a `--loss`. Only one that needs more than its
function has an entry here.
"""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from hhf_jax import losses
from hhf_jax.custom import PREFIX
from hhf_jax.errors import InputError
from hhf_jax.losses.signature import Signature

MAX_BATCH = 16_384
PROXY_STARTS = ("random", "codebook", "semantic", "hadamard", "cnnh")
# How a method's proxies, or centres, move. `training.proxy_rules` has all but the first.
CENTERS = (
    "learned",  # by the loss's gradient
    "batch-means",  # towards each batch's class means
    "class-means",  # to the class means of the whole training set, once an epoch
    "class-signs",  # to the signs of the class means of tanh(codes), once an epoch
)


@dataclass(frozen=True)
class Method(Signature):
    """A loss to minimise, with what it needs besides its function."""

    settings: Mapping[str, Any] = field(default_factory=dict)  # these replace the preset's
    centers: str = "learned"
    ends_with_itq: bool = False
    largest_batch: int = MAX_BATCH
    most_classes: int | None = None
    after_abstract: bool = False  # it is implemented from its paper's abstract alone
    label_free: bool = False  # it is given frozen features where the others get labels


@dataclass(frozen=True)
class Projection:
    """A method with no training and no labels, which is fitted directly to frozen features."""

    fit: str  # a name in `training.projections`, or "fitted" for `hhf_jax.fitted`
    settings: Mapping[str, Any] = field(default_factory=dict)
    views = 1
    has_proxies = False
    after_abstract = False
    label_free = True

    @property
    def options(self) -> dict[str, float | None]:
        return {}


OWN_QUANTIZATION = {"beta": 0.0}
FIXED_CENTERS = {**OWN_QUANTIZATION, "proxy_learning_rate": 0.0}
MOVING_CENTERS = {**OWN_QUANTIZATION, "proxy_learning_rate": 0.01}
LINEAR = {**OWN_QUANTIZATION, "hidden": (), "code_norm": False, "epochs": 0, "min_steps": 0}
SDC_HEAD = {"hidden": (), "dropout": 0.0, "code_norm": True}
CCA: dict[str, Any] = {"largest_batch": 4096, "most_classes": 4096, "after_abstract": True}
CCA_SETTINGS = {**OWN_QUANTIZATION, "batch_size": 512}

METHODS: dict[str, Method | Projection] = {
    name.removesuffix("_loss").replace("_", "-"): Method(getattr(losses, name))
    for name in losses.__all__
    if name.endswith("_loss") and name != "quantization_loss"
}
METHODS |= {
    "csq": Method(losses.csq_loss, {**FIXED_CENTERS, "proxy_init": "hadamard"}),
    "orthohash": Method(
        losses.orthohash_loss, {**FIXED_CENTERS, "proxy_init": "codebook", "code_norm": True}
    ),
    "hyp2": Method(losses.hyp2_loss, OWN_QUANTIZATION),
    "hashnet": Method(losses.hashnet_loss, OWN_QUANTIZATION),
    "dpsh": Method(losses.dpsh_loss, OWN_QUANTIZATION),
    "dtsh": Method(losses.dtsh_loss, OWN_QUANTIZATION, largest_batch=1024),
    "dch": Method(losses.dch_loss, OWN_QUANTIZATION),
    "dcwh": Method(losses.dcwh_loss, MOVING_CENTERS, centers="batch-means"),
    "dnnh": Method(losses.dnnh_loss, OWN_QUANTIZATION, largest_batch=1024),
    "cnnh": Method(losses.cnnh_loss, {**FIXED_CENTERS, "proxy_init": "cnnh"}),
    "dsdh": Method(losses.dsdh_loss, OWN_QUANTIZATION),
    "idcwh": Method(losses.idcwh_loss, MOVING_CENTERS, after_abstract=True),
    "dcch": Method(
        losses.dcch_loss, {**CCA_SETTINGS, "code_norm": False}, ends_with_itq=True, **CCA
    ),
    "dcsh": Method(
        losses.dcsh_loss, {**CCA_SETTINGS, "proxy_init": "hadamard"}, "class-signs", **CCA
    ),
    "sdc": Method(losses.sdc_loss, {**OWN_QUANTIZATION, **SDC_HEAD}, label_free=True),
    "lsh": Projection("lsh", LINEAR),
    "itq": Projection("itq", LINEAR),
    "fitted": Projection("fitted", {**LINEAR, "bits": 256}),
}


def find(loss: str | Callable[..., Any], given: Collection[str] = ()) -> Method | Projection:
    """Return the method of a name, or of a user's function with the keywords `given` to it."""
    if callable(loss):
        masks = "where" in inspect.signature(loss).parameters  # otherwise no batch may be padded
        return Method(loss, {} if masks else {"drop_remainder": True}, given=tuple(given))
    if loss.startswith(PREFIX):
        name = loss.removeprefix(PREFIX)
        raise InputError(
            f"These settings have their author's own loss, {name}, and no code is ever loaded from "
            f"a file. Pass it again from Python, as in hhf_jax.train(..., loss={name}), or give "
            f"--loss MODULE:{name}."
        )
    if loss not in METHODS:
        known = ", ".join(METHODS)
        raise InputError(f"--loss {loss} is unknown. Choose from: {known}, or MODULE:FUNCTION.")
    return METHODS[loss]


def imported(loss: Any) -> Any:
    """Return the function that "module:function" names, and any other loss as it is.

    The module may lie in the working folder. Call this only with what the user has just typed.
    """
    if not isinstance(loss, str) or ":" not in loss or loss.startswith(PREFIX):
        return loss
    module, _, name = loss.rpartition(":")
    sys.path.insert(0, here := os.getcwd())
    try:
        importlib.invalidate_caches()
        function = getattr(importlib.import_module(module.removesuffix(".py")), name)
        inspect.signature(function)
    except Exception as error:  # the module may raise anything
        raise InputError(
            f"The loss {loss} cannot be imported ({error!r:.300}). Give MODULE:FUNCTION, with the "
            "module installed or in the working folder."
        ) from error
    finally:
        sys.path.remove(here)
    return function


def is_label_free(loss: object) -> bool:
    return isinstance(loss, str) and loss in METHODS and METHODS[loss].label_free


def label(loss: str) -> str:
    """Return a method's name, as tables and messages give it."""
    is_reconstructed = loss in METHODS and METHODS[loss].after_abstract
    return f"{loss} (after the abstract)" if is_reconstructed else loss
