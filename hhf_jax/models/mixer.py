"""The last layer of a head that learns a wide code. It turns that code into a short one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hhf_jax.losses.terms import unit
from hhf_jax.models.variables import Variables


class Mixer(NamedTuple):
    """A weighted sum of the classes' short codewords. A class weighs more, the nearer its proxy.

    An item that is clearly of one class gets that class's codeword. A doubtful item, or one with
    several labels, gets a code between the codewords of its classes.
    """

    proxies: Any  # [C, W], a copy of those in the optimizer's state
    codewords: Any  # [C, K]
    sharpness: Any  # how quickly a class's weight rises with the cosine to its proxy
    midpoint: Any  # the cosine at which a class has half its greatest weight

    def __call__(self, wide_codes: Array) -> Array:
        """Return real-valued codes [N, K], as long as ±1 codes are, for wide codes [N, W]."""
        cosines = unit(wide_codes) @ unit(self.proxies).T
        # This is a sigmoid, written out because ONNX Runtime's own loses very small weights.
        weights = 1 / (1 + jnp.exp(self.sharpness * (self.midpoint - cosines)))
        mixed = (weights / weights.max(1, keepdims=True)) @ self.codewords
        return unit(mixed) * mixed.shape[1] ** 0.5


def is_in(batch_stats: Variables) -> bool:
    """Return whether these statistics of a network have a mixer."""
    return set(batch_stats.get("head", {}).get("mixer", {})) == set(Mixer._fields)


def with_mixer(batch_stats: Variables, **fields: Any) -> Variables:
    """Return a network's statistics, with these fields of its head's mixer set."""
    head = batch_stats["head"]
    return batch_stats | {"head": head | {"mixer": head.get("mixer", {}) | fields}}
