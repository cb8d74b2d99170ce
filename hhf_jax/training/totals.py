"""The figures that show how training is going, summed over steps on the device."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax.hamming.packing import differing_bits, pack_flags
from hhf_jax.losses.terms import class_pairs, item_pairs


class Totals(NamedTuple):
    """Sums over some steps. A run keeps those of the epoch so far, and resumes with them."""

    steps: Any
    metric: Any
    quantization: Any
    distinct_codes: Any
    items: Any
    signs: Any  # [K]
    correct: Any  # the items whose nearest proxy is that of one of their own classes

    @classmethod
    def zeros(cls, bits: int) -> "Totals":
        zero = np.zeros((), np.float32)
        return cls(zero, zero, zero, zero, zero, np.zeros(bits, np.float32), zero)

    def means(self, beta: float) -> dict[str, Any]:
        """Return the figures that are logged. `beta` is the weight of the quantisation term."""
        return {
            "loss": (self.metric + beta * self.quantization) / self.steps,
            "metric_loss": self.metric / self.steps,
            "quantization_loss": self.quantization / self.steps,
            "bit_bias": abs(self.signs / self.items).mean(),
            "distinct_codes": self.distinct_codes / self.steps,
            "accuracy": self.correct / self.items,
        }


def of_one_step(
    metric: Array,
    quantization: Array,
    codes: Array,
    labels: Array | None,
    proxies: Array | None,
    where: Array,
) -> Totals:
    """Return the totals of one batch. With no `labels`, no item counts as correct."""
    words = pack_flags(codes >= 0)
    is_same = (differing_bits(words[:, None], words[None]) == 0) & where[None]
    is_correct = False if labels is None else _is_nearest_right(codes, labels, proxies, where)
    return Totals(
        steps=jnp.ones((), jnp.float32),
        metric=metric,
        quantization=quantization,
        distinct_codes=(1 / is_same.sum(1).clip(1)).sum(where=where),
        items=where.sum(dtype=jnp.float32),
        signs=jnp.where(codes >= 0, 1.0, -1.0).sum(0, where=where[:, None]),
        correct=jnp.sum(is_correct, dtype=jnp.float32),
    )


def _is_nearest_right(codes: Array, labels: Array, proxies: Array | None, where: Array) -> Array:
    """Flag the items that are nearest to a proxy of their own class.

    If the loss has no proxies, the nearest other item of the batch must share a label instead.
    """
    if proxies is None:
        pairs = item_pairs(codes, labels, where)
    else:
        pairs = class_pairs(codes, labels, proxies, where)
    nearest_right = pairs.cosine.max(1, where=pairs.positive, initial=-jnp.inf)
    nearest_wrong = pairs.cosine.max(1, where=pairs.negative, initial=-jnp.inf)
    return nearest_right > nearest_wrong
