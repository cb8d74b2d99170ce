"""A user's Flax module as a backbone: checking it, and telling it from any other."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array

from hhf_jax.custom import PREFIX, fingerprint
from hhf_jax.errors import InputError, a_few
from hhf_jax.models.backbones import Backbone, mode_keywords

COLLECTIONS = {"params", "batch_stats"}


def check(module: Any) -> None:
    """Refuse what is no Linen module."""
    if not isinstance(module, nn.Module):
        raise InputError(
            "backbone must be a name or a Flax Linen module, as in MyModule(), or for an NNX class "
            f"nnx.bridge.to_linen(MyModule, *arguments), not {module!r:.80}."
        )


def check_layers(module: nn.Module) -> None:
    """Refuse to train NNX layers that `to_linen` cannot switch from training to evaluation."""
    if hasattr(module, "nnx_class"):
        from flax import nnx

        rngs = {} if module.skip_rng else {"rngs": nnx.Rngs(0)}
        layers = nnx.iter_graph(module.nnx_class(*module.args, **module.kwargs, **rngs))
        for _, layer in layers:
            normalises = isinstance(layer, nnx.BatchNorm) and not layer.use_running_average
            drops = isinstance(layer, nnx.Dropout) and layer.rate > 0 and not layer.deterministic
            if normalises or drops:
                raise InputError(
                    f"The backbone has an NNX {type(layer).__name__}, which is never told when "
                    "training ends, so codes would be random or depend on their batch. Switch it "
                    "off with use_running_average=True or deterministic=True, or use Linen."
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
            evaluating = mode_keywords(self.module, train=False)
            features, variables = self.module.init_with_output(key, x, **evaluating)
            if set(variables) - COLLECTIONS:  # this is refused below
                return features, variables, ()
            training = mode_keywords(self.module, train=True)
            in_training = self.module.apply(
                variables, x, mutable="batch_stats", rngs={"dropout": key}, **training
            )
            return features, variables, in_training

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
                f"The backbone has the collections {a_few(others)}. Keep its variables in params "
                "and batch_stats, which are all that a run stores."
            )
        return fingerprint(features, *jax.tree.leaves(in_training))
