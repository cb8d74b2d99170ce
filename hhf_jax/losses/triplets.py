"""Losses over all triplets (anchor, similar, dissimilar) of a batch. Memory grows as N³."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.losses.terms import Pairs, inner, item_pairs, mean, off_corner, squared_distance


def dtsh_loss(
    codes: AnyArray,
    labels: AnyArray,
    *,
    margin: Scalar = 5.0,
    quantization: Scalar = 1.0,
    where: AnyArray | None = None,
) -> Array:
    """DTSH: mean log(1 + e^(margin + uₐ·uₙ − uₐ·uₚ)) + quantization · mean (u − sign u)²."""
    pairs = item_pairs(codes, labels, where)
    ranking = _triplet_mean(pairs, inner(pairs.left, pairs.left), margin, jax.nn.softplus)
    return ranking + quantization * mean(off_corner(pairs.left), pairs.real[:, None])


def dnnh_loss(
    codes: AnyArray,
    labels: AnyArray,
    *,
    margin: Scalar = 1.0,
    threshold_steps: Scalar | None = None,
    step: Scalar = 0,
    where: AnyArray | None = None,
) -> Array:
    """DNNH's ranking loss: mean [margin + ‖bₐ − bₚ‖² − ‖bₐ − bₙ‖²]₊ with b = sigmoid(codes).

    With `threshold_steps`, a b further than ε from ½ counts as 0 or 1. ε starts at ½, and shrinks
    by a fifth every `threshold_steps` steps. The paper uses 20,000.
    """
    pairs = item_pairs(codes, labels, where)
    b = jax.nn.sigmoid(pairs.left)
    if threshold_steps is not None:
        epsilon = 0.5 * 0.8 ** (step // threshold_steps)
        b = jnp.where(jnp.abs(b - 0.5) > epsilon, jnp.round(b), b)
    return _triplet_mean(pairs, -squared_distance(b, b), margin, jax.nn.relu)


def _triplet_mean(
    pairs: Pairs, similarity: Array, margin: Scalar, cost: Callable[[Array], Array]
) -> Array:
    """Average the cost over each anchor's triplets, and then over the anchors that have any."""
    costs = cost(margin + similarity[:, None, :] - similarity[:, :, None])
    triplets = pairs.positive[:, :, None] & pairs.negative[:, None, :]
    counts = pairs.positive.sum(1) * pairs.negative.sum(1)
    return mean(costs.sum((1, 2), where=triplets) / counts.clip(1), counts > 0)
