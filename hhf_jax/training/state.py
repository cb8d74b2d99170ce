"""Everything that a train step changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from hhf_jax import optim
from hhf_jax.errors import InputError, a_few
from hhf_jax.models.variables import Variables


class TrainState(NamedTuple):
    """A plain pytree, which orbax can save as it is. It is the same on every device."""

    step: Any
    params: Any  # the model's alone
    batch_stats: Any
    opt_state: Any  # the proxies are in here

    @classmethod
    def create(
        cls, variables: Mapping[str, Any], optimizer: optax.GradientTransformation
    ) -> "TrainState":
        """Make the state at step 0, from what `model.init` or `load_pretrained` gives."""
        others = sorted(set(variables) - {"params", "batch_stats"})
        if others or "params" not in variables:
            raise InputError(
                f"These variables have the collections {a_few(sorted(variables))}. Give "
                'them as {"params": ...}, with any "batch_stats" and nothing else.'
            )
        params = variables["params"]
        opt_state = jax.jit(optimizer.init)(params)
        return cls(np.zeros((), np.int32), params, variables.get("batch_stats", {}), opt_state)

    @property
    def variables(self) -> Variables:
        """Return what `model.apply` takes."""
        return {"params": self.params, "batch_stats": self.batch_stats}

    @property
    def proxies(self) -> Array | None:
        """Return the class proxies [C, K], or None if the optimizer tracks none."""
        return optim.get_proxies(self.opt_state) if optim.has_proxies(self.opt_state) else None

    def with_proxies(self, proxies: Any) -> "TrainState":
        return self._replace(opt_state=optim.with_proxies(self.opt_state, proxies))
