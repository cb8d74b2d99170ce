"""A trained network with its weights. An `Encoder` wraps one, and an index stores one."""

from collections.abc import Sequence
from dataclasses import MISSING, asdict, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hhf_jax.custom import is_custom
from hhf_jax.encoding import trace_cache
from hhf_jax.encoding.features import Extractor, precision_in_version
from hhf_jax.encoding.forward import Forward
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES, Backbone
from hhf_jax.models.precision import activations
from hhf_jax.models.variables import Variables, digest_of, require_fit, without_backbone
from hhf_jax.system import storage

if TYPE_CHECKING:  # Flax is imported only if something has to be traced
    from hhf_jax.models.network import Network

HEAD_BATCH = 16  # the head's batch after a backbone. It is small, as a lone picture is padded to it


@dataclass(frozen=True)
class Architecture:
    """Everything needed to compute codes, apart from the weights and a user's own module."""

    bits: int
    backbone: str | None
    image_size: int
    input_width: int | None
    hidden: tuple[int, ...]
    code_norm: bool
    precision: str
    slice_width: int = 0
    rules: int = 1  # the version of the reader that decodes its images
    resampling: str | None = None  # for these two, empty means the backbone's own
    normalisation: Sequence[float] = ()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.input_width,) if self.input_width else (self.image_size, self.image_size, 3)

    def to_json(self) -> dict[str, Any]:
        """Return the fields, less optional ones at their defaults, so new fields change no id."""
        later = {
            field.name: field.default for field in fields(self) if field.default is not MISSING
        }
        return {name: x for name, x in asdict(self).items() if (name, x) not in later.items()}


class Model:
    """A backbone and a head, run separately because search and the cache need the features."""

    def __init__(
        self,
        architecture: Architecture,
        variables: Variables,
        module: Any = None,
        label_free: bool = False,
    ) -> None:
        """Make a model. A user's backbone needs its `module` to run, but not to be stored."""
        self.architecture, self.variables, self.module = architecture, variables, module
        self.label_free = label_free  # if so, a picture search gives the main code less weight
        if module is not None:
            require_custom_backbone(architecture.backbone, module)
            require_fit(self.network, architecture.input_shape, variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.architecture, self.variables, self.module, self.label_free)

    def in_precision(self, precision: str | None) -> "Model":
        if precision in (None, self.architecture.precision):
            return self
        plan = replace(self.architecture, precision=str(precision))
        return Model(plan, self.variables, self.module, self.label_free)

    @cached_property
    def weights_digest(self) -> str:
        return digest_of(self.variables)

    @cached_property
    def id(self) -> str:
        return storage.digest(self.architecture.to_json(), self.weights_digest)

    @property
    def takes_images(self) -> bool:
        return self.architecture.input_width is None

    @property
    def precision(self) -> str:
        plan = self.architecture
        return precision_in_version(plan.precision, BACKBONES.get(plan.backbone or ""), plan.rules)

    @cached_property
    def network(self) -> "Network":
        from hhf_jax.models.network import Head, Network

        plan = self.architecture
        head = Head(plan.bits, tuple(plan.hidden), 0, plan.code_norm, plan.slice_width)
        return Network(head, self._backbone, activations(plan.precision))

    @cached_property
    def _backbone(self) -> Backbone | None:
        plan = self.architecture
        if plan.backbone is None:
            return None
        if (backbone := BACKBONES.get(plan.backbone)) is None:
            from hhf_jax.models.backbones import user_module

            backbone = user_module.find(self.module or plan.backbone, plan.input_shape)
        return backbone.with_preprocessing(plan.resampling, plan.normalisation)

    @cached_property
    def extractor(self) -> Extractor:
        """Return the backbone, which turns images into features."""
        assert self._backbone is not None
        plan, body = self.architecture, without_backbone(self.variables)[1]
        return Extractor(self._backbone, body, plan.image_size, self.precision)

    @cached_property
    def head(self) -> Forward:
        """Return the head, which turns features into real-valued codes."""

        def apply(variables: Variables, features: np.ndarray) -> Any:
            return self.network.clone(backbone=None).apply(variables, features)

        most = 256 if self.architecture.backbone is None else HEAD_BATCH
        # The variables' names and shapes determine a head's trace, so one name serves all heads.
        return Forward(
            trace_cache.cached_export("head", apply),
            without_backbone(self.variables)[0],
            None,
            most,
        )


def require_custom_backbone(stored: str | None, module: Any) -> None:
    import flax.linen as nn

    if not isinstance(module, nn.Module):
        raise InputError(f"backbone must be a Flax Linen module, as in MyModule(), not {module!r}.")
    if not is_custom(stored):
        raise InputError(f"This model's backbone is {stored}, not your own. Leave out backbone.")
