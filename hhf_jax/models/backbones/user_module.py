"""A user's Flax module as a backbone, made to give the same result on any number of devices."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict
from jax import Array

from hhf_jax.custom import PREFIX, fingerprint
from hhf_jax.errors import InputError, some
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.layers import Training, moments
from hhf_jax.system import progress

COLLECTIONS = {"params", "batch_stats"}


def check(module: Any) -> None:
    """Refuse what is no Linen module, and warn of NNX layers that `to_linen` cannot switch."""
    if not isinstance(module, nn.Module):
        raise InputError(
            "backbone must be a name or a Flax Linen module, as in MyModule(), or for an NNX class "
            f"nnx.bridge.to_linen(MyModule, *arguments), not {module!r:.80}."
        )
    if hasattr(module, "nnx_class"):
        from flax import nnx

        rngs = {} if module.skip_rng else {"rngs": nnx.Rngs(0)}
        layers = nnx.iter_graph(module.nnx_class(*module.args, **module.kwargs, **rngs))
        if any(isinstance(layer, nnx.BatchNorm | nnx.Dropout) for _, layer in layers):
            progress.warn_once(
                "The backbone has an NNX BatchNorm or Dropout, which is never told whether it is "
                "training. Unless it is switched off, codes will be random or depend on their "
                "batch. Use LayerNorm or GroupNorm and no dropout, or write the backbone in Linen."
            )


def as_backbone(module: nn.Module | None, name: str, input_shape: tuple[int, ...]) -> Backbone:
    """Return the backbone that a model knows by `name`. A module cannot be found by its name."""
    if module is None:
        name = name.removeprefix(PREFIX)
        raise InputError(
            f"This model has its author's own backbone, {name}, and no code is ever loaded from a "
            f"file. Pass the module again from Python, as in hhf_jax.load(run, backbone={name}())."
        )
    return CustomBackbone(module, smallest_image=1, input_shape=input_shape)


@dataclass(frozen=True)
class CustomBackbone(Backbone):
    """`architecture` is the module. It is given images from −1 to 1, or embeddings as they are."""

    input_shape: tuple[int, ...] = ()

    @cached_property
    def module(self) -> nn.Module:
        return self.architecture

    @cached_property
    def identity(self) -> float:
        """Fingerprint the module's outputs for fixed inputs and weights, in both its modes."""
        x = np.random.RandomState(0).uniform(-1, 1, (2, *self.input_shape)).astype(np.float32)

        def start(key: Array) -> tuple[Array, Any, Any]:
            features, variables = self.module.init_with_output(key, x, **self._mode(False))
            how = {"mutable": "batch_stats", "rngs": {"dropout": key}, **self._mode(True)}
            plain = set(variables) <= COLLECTIONS
            return features, variables, self.module.apply(variables, x, **how) if plain else ()

        with jax.default_matmul_precision("highest"):
            features, variables, in_training = jax.jit(start)(jax.random.key(0))
        if getattr(features, "ndim", None) != 2 or len(features) != 2:
            shape = jax.tree.map(np.shape, features)
            raise InputError(
                f"The backbone gives {shape} for inputs {x.shape}. Make it return one array "
                "[N, D], by pooling or flattening."
            )
        if others := sorted(set(variables) - COLLECTIONS):
            raise InputError(
                f"The backbone has the collections {some(others)}. Keep its variables in params "
                "and batch_stats, which are all that a run stores."
            )
        return fingerprint(features, *jax.tree.leaves(in_training))

    def normalise(self, images: Array) -> Array:
        return images if images.ndim == 2 else super().normalise(images)

    def run(self, body: nn.Module, x: Array, training: Training | None) -> Array:
        if training is None:
            return body(x, **self._mode(False))
        layers = _WholeBatch(training)
        with nn.intercept_methods(layers):
            features = body(x, **self._mode(True))
        kept = flatten_dict(body.variables.get("batch_stats", {}))
        unknown = ["/".join(key) for key in kept if (*body.path, *key[:-1]) not in layers.norms]
        if unknown and training.axis_name:
            raise InputError(
                f"The backbone keeps statistics of its own ({some(unknown)}), which would differ "
                "between devices. Use flax.linen.BatchNorm or LayerNorm, or one device."
            )
        return features

    def _mode(self, training: bool) -> dict[str, Any]:
        taken = inspect.signature(type(self.module).__call__).parameters
        modes = dict.fromkeys(("train", "training", "is_training"), training)
        modes |= dict.fromkeys(("deterministic", "use_running_average"), not training)
        return {name: value for name, value in modes.items() if name in taken}


class _WholeBatch:
    """Intercepts Flax's BatchNorm and Dropout, which know nothing of padding or other devices."""

    def __init__(self, training: Training) -> None:
        self.training, self.draws = training, 0
        self.norms: set[tuple[str, ...]] = set()

    def __call__(self, method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if context.method_name == "__call__" and args:
            if isinstance(layer, nn.BatchNorm):
                self.norms.add(layer.path)
                return self._normalise(layer, method, *args, **kwargs)
            if isinstance(layer, nn.Dropout) and len(args[0]) == len(self.training.seeds):
                return self._drop(method, *args, **kwargs)
        return method(*args, **kwargs)

    def _normalise(
        self, layer: nn.BatchNorm, method: Any, x: Array, *rest: Any, **more: Any
    ) -> Array:
        """Run a BatchNorm layer with the statistics of the whole batch, on all devices.

        Two rows are appended that have the whole batch's mean and variance, and a mask makes the
        layer compute its statistics from those two rows alone.
        """
        last = np.ravel(layer.axis).tolist() in ([-1], [x.ndim - 1])
        if not last or layer.axis_name or "mask" in more:
            raise InputError(
                f"The BatchNorm {'/'.join(layer.path)} must normalise the last axis, with no "
                "axis_name or mask: training supplies what those would."
            )
        rows = x.reshape(len(self.training.where), -1, x.shape[-1]).astype(jnp.float32)
        _, mean, var = moments(rows, self.training)
        pair = mean[None] + jnp.array([[1.0], [-1.0]]) * jnp.sqrt(var + 1e-12)[None]
        flat = jnp.concatenate([x.reshape(-1, x.shape[-1]), pair])
        counted = jnp.arange(len(flat))[:, None] >= len(flat) - 2
        normalised = method(flat, *rest, **more, mask=counted)[:-2].reshape(x.shape)
        return normalised.astype(layer.dtype or jnp.result_type(x, layer.param_dtype))

    def _drop(self, method: Any, x: Array, *rest: Any, **more: Any) -> Array:
        """Run a Dropout layer with each row's mask drawn from the row's own seed."""
        self.draws += 1

        def one(row: Array, seed: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(seed), self.draws)
            return method(row[None], *rest, **more | {"rng": key})[0]

        return jax.vmap(one)(x, self.training.seeds)
