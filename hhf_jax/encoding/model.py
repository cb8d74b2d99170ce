"""A trained network with its weights. An `Encoder` wraps one, and an index stores one."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hhf_jax import fitted
from hhf_jax.custom import is_custom
from hhf_jax.data.quirks import Quirk
from hhf_jax.encoding import trace_cache
from hhf_jax.encoding.features import Extractor
from hhf_jax.encoding.forward import Forward
from hhf_jax.errors import InputError
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.variables import (
    Variables,
    digest_of,
    fitted_code_in,
    require_fit,
    without_backbone,
)
from hhf_jax.system import digests

if TYPE_CHECKING:  # Flax is imported only if something has to be traced
    from hhf_jax.models.network import HashNetwork

HEAD_BATCH = 16  # the head's batch after a backbone. It is small, as a lone picture is padded to it
FEW_FITTED = 8  # a fitted code is costly to find, so a lone query is padded no further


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
        self.architecture = architecture
        self.variables = variables
        self.module = module
        self.label_free = label_free  # if so, a picture search gives the main code less weight
        if module is not None:
            from hhf_jax.models.backbones import user_module

            user_module.check(module)
            if not is_custom(name := architecture.backbone):
                raise InputError(f"This model's backbone is {name}, not yours. Leave out backbone.")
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
        described = asdict(self.architecture)
        # Users keep the ids of models that predate these fields and this quirk.
        for name in ("wide_bits", "unit_length"):
            if not described[name]:
                del described[name]
        described["quirks"] = [
            x for x in described["quirks"] if x != Quirk.PROFILES_OF_PLAIN_COLOURS
        ]
        return digests.digest(described, self.weights_digest)

    @property
    def fitted_code(self) -> fitted.FittedCode | None:
        return fitted_code_in(self.variables)

    @property
    def takes_images(self) -> bool:
        return self.architecture.input_width is None

    @cached_property
    def network(self) -> "HashNetwork":
        return self.architecture.network(self.module)

    @cached_property
    def extractor(self) -> Extractor:
        """Return the backbone, which turns images into features."""
        return Extractor.of(self.architecture, without_backbone(self.variables)[1], self.module)

    @cached_property
    def head(self) -> Forward:
        """Return the head, which turns features into real-valued codes."""

        def apply(variables: Variables, features: np.ndarray) -> Any:
            return self.architecture.network(whole=False).apply(variables, features)

        most = 256 if self.architecture.backbone is None else HEAD_BATCH
        if self.fitted_code:  # this needs no Flax
            return Forward(fitted.encode, self.fitted_code, None, most, small_batch=FEW_FITTED)
        # The variables' names and shapes determine the rest of a head's trace.
        traced = trace_cache.cached_export(["head", self.architecture.unit_length], apply)
        return Forward(traced, without_backbone(self.variables)[0], None, most)
