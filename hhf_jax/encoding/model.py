"""A trained network with its weights: what an `Encoder` fronts, and what an index stores."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import flax.linen as nn

from hhf_jax.encoding.forward import Forward
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import own
from hhf_jax.models.network import Head, Network
from hhf_jax.models.variables import Variables, digest_of, require_fit
from hhf_jax.python_parts import is_own
from hhf_jax.system import storage


@dataclass(frozen=True)
class Architecture:
    """All that is needed, besides weights and any module of a user's, to compute codes."""

    bits: int
    backbone: str | None
    image_size: int
    input_width: int | None
    hidden: tuple[int, ...]
    code_norm: bool
    precision: str
    slice_width: int = 0

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.input_width,) if self.input_width else (self.image_size, self.image_size, 3)

    def to_json(self) -> dict[str, Any]:
        """Without a `slice_width` of 0, so that models from before it keep their ids."""
        return {k: v for k, v in asdict(self).items() if k != "slice_width" or v}


class Model:
    def __init__(
        self, architecture: Architecture, variables: Variables, module: nn.Module | None = None
    ) -> None:
        """Without the `module` of a user's backbone, it can be stored and compared, but not run."""
        self.architecture, self.variables, self.module = architecture, variables, module
        self.weights_digest = digest_of(variables)
        self.id = storage.digest(architecture.to_json(), self.weights_digest)
        if module is not None:
            require_own_backbone(architecture.backbone, module)
            require_fit(self.network, architecture.input_shape, variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.architecture, self.variables, self.module)

    @property
    def takes_images(self) -> bool:
        return self.architecture.input_width is None

    @cached_property
    def network(self) -> Network:
        plan = self.architecture
        head = Head(plan.bits, tuple(plan.hidden), 0, plan.code_norm, plan.slice_width)
        body = plan.backbone and own.find(self.module or plan.backbone, plan.input_shape)
        return Network(head, body or None, plan.precision)

    @cached_property
    def forward(self) -> Forward:
        return Forward(self.network.apply, self.variables, self.architecture.image_size)


def require_own_backbone(stored: str | None, module: Any) -> None:
    if not isinstance(module, nn.Module):
        raise InputError(f"backbone must be a Flax Linen module, as in MyModule(), not {module!r}.")
    if not is_own(stored):
        raise InputError(f"This model's backbone is {stored}, not your own. Leave out backbone.")
