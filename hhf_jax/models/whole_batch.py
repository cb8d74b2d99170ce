"""Running a model on one device's share of a padded batch, as if it had the whole batch.

BatchNorm must count the real rows of all devices, and dropout must give a row the same mask on any
device. A model does not have to know of this. Flax lets us intercept the calls of its layers, both
ours and Flax's own, and give them what they lack.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict
from jax import Array

from hhf_jax.errors import InputError, a_few
from hhf_jax.models import layers
from hhf_jax.models.backbones import mode_keywords
from hhf_jax.models.layers import Rows
from hhf_jax.models.variables import Variables


def apply_in_training(
    model: nn.Module, variables: Variables, inputs: Array, rows: Rows
) -> tuple[Array, Variables]:
    """Return the model's outputs for this device's rows, and its new `batch_stats`."""
    interceptor = _Interceptor(rows)
    with nn.intercept_methods(interceptor):
        outputs, changed = model.apply(
            variables,
            inputs,
            mutable="batch_stats",
            rngs={"dropout": jax.random.key(rows.seeds[0])},  # for layers that are not intercepted
            **mode_keywords(model, train=True),
        )
    batch_stats = changed.get("batch_stats", {})
    before = flatten_dict(variables["batch_stats"])
    unshared = [
        "/".join(path)
        for path, value in flatten_dict(batch_stats).items()
        if value is not before.get(path) and path[:-1] not in interceptor.norms
    ]
    if unshared and rows.axis_name:
        raise InputError(
            f"The model keeps statistics of its own ({a_few(unshared)}), which would differ "
            "between devices. Use flax.linen.BatchNorm or LayerNorm, or one device."
        )
    return outputs, batch_stats


class _Interceptor:
    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.norms: set[tuple[str, ...]] = set()  # the paths of the BatchNorm layers met so far
        self.draws = 0  # how many of Flax's Dropout layers have been met

    def __call__(self, method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if context.method_name != "__call__" or not args:
            return method(*args, **kwargs)
        if isinstance(layer, layers.BatchNorm | nn.BatchNorm):
            self.norms.add(layer.path)
        if isinstance(layer, layers.BatchNorm | layers.Dropout):
            return method(*args, **kwargs, rows=self.rows)
        if isinstance(layer, nn.BatchNorm):
            return self._normalise(layer, method, *args, **kwargs)
        if isinstance(layer, nn.Dropout) and len(args[0]) == len(self.rows.seeds):
            return self._drop(method, *args, **kwargs)
        return method(*args, **kwargs)

    def _normalise(
        self, layer: nn.BatchNorm, method: Any, x: Array, *rest: Any, **more: Any
    ) -> Array:
        """Run Flax's BatchNorm with the statistics of the whole batch, on all devices.

        Two rows are appended that have the whole batch's mean and variance, and a mask makes the
        layer compute its statistics from those two rows alone.
        """
        is_over_last_axis = np.ravel(layer.axis).tolist() in ([-1], [x.ndim - 1])
        if not is_over_last_axis or layer.axis_name or "mask" in more:
            raise InputError(
                f"The BatchNorm {'/'.join(layer.path)} must normalise the last axis, with no "
                "axis_name or mask: training supplies what those would."
            )
        by_row = x.reshape(len(self.rows.where), -1, x.shape[-1]).astype(jnp.float32)
        _, mean, var = layers.moments(by_row, self.rows)
        pair = mean[None] + jnp.array([[1.0], [-1.0]]) * jnp.sqrt(var + 1e-12)[None]
        flat = jnp.concatenate([x.reshape(-1, x.shape[-1]), pair])
        ones = (1,) * (x.ndim - 2)  # the layer may name the last axis by its number
        flat = flat.reshape(len(flat), *ones, -1)
        counted = jnp.arange(len(flat)).reshape(-1, *ones, 1) >= len(flat) - 2
        normalised = method(flat, *rest, **more, mask=counted)[:-2].reshape(x.shape)
        return normalised.astype(layer.dtype or jnp.result_type(x, layer.param_dtype))

    def _drop(self, method: Any, x: Array, *rest: Any, **more: Any) -> Array:
        """Run Flax's Dropout with each row's mask drawn from the row's own seed."""
        self.draws += 1

        def one(row: Array, seed: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(seed), self.draws)
            return method(row[None], *rest, **more | {"rng": key})[0]

        return jax.vmap(one)(x, self.rows.seeds)
