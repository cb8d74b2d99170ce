"""Losses over pairs of items. Two items are similar when they share a label."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import softplus

from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.losses.terms import (
    Pairs,
    hinge,
    inner,
    item_pairs,
    mean,
    off_corner,
    shared_labels,
    signs,
    unit,
)


def dhn_loss(
    codes: AnyArray,
    labels: AnyArray,
    other_codes: AnyArray | None = None,
    other_labels: AnyArray | None = None,
    *,
    where: AnyArray | None = None,
    other_where: AnyArray | None = None,
) -> Array:
    """DHN: mean (log(1 + e^cos) − cos) over similar pairs + mean log(1 + e^cos) over the others.

    Pairs run between the two batches, or within the one, without the diagonal. `other_where`
    marks the real rows of `other_codes`. It defaults to `where` if the batches have one length.

    >>> round(float(dhn_loss(jnp.eye(2), jnp.arange(2))), 3)
    0.693
    """
    pairs = item_pairs(codes, labels, where, other_codes, other_labels, other_where)
    cosine = pairs.cosine
    return pairs.balanced_mean(softplus(-cosine), softplus(cosine))


def hhf_dhn_loss(
    codes: AnyArray,
    labels: AnyArray,
    other_codes: AnyArray | None = None,
    other_labels: AnyArray | None = None,
    *,
    zeta: Scalar,
    delta: Scalar = 0.2,
    where: AnyArray | None = None,
    other_where: AnyArray | None = None,
) -> Array:
    """DHN with HHF: the mean positive hinge + the mean negative hinge, paired as in `dhn_loss`.

    >>> float(hhf_dhn_loss(jnp.eye(2), jnp.arange(2), zeta=0.0))
    0.0
    """
    pairs = item_pairs(codes, labels, where, other_codes, other_labels, other_where)
    return pairs.balanced_mean(*hinge(pairs.cosine, zeta=zeta, delta=delta))


def hashnet_loss(
    codes: AnyArray,
    labels: AnyArray,
    *,
    step: Scalar = 0,
    scale: Scalar = 10.0,
    where: AnyArray | None = None,
) -> Array:
    """HashNet: the logistic loss of t = (scale/K)·hᵢ·hⱼ, with both kinds of pair weighted equally.

    h = tanh(√(1 + 0.005·step)·codes) sharpens towards the sign as training goes on.
    """
    pairs = item_pairs(codes, labels, where)
    h = jnp.tanh(jnp.sqrt(1 + 0.005 * step) * pairs.left)
    t = scale / h.shape[1] * inner(h, h)
    return pairs.balanced_mean(softplus(-t), softplus(t))


def dpsh_loss(
    codes: AnyArray, labels: AnyArray, *, quantization: Scalar = 0.1, where: AnyArray | None = None
) -> Array:
    """DPSH: the mean logistic loss of t = uᵢ·uⱼ/2, + quantization · mean (u − sign u)²."""
    pairs = item_pairs(codes, labels, where)
    return _likelihood(pairs) + quantization * mean(off_corner(pairs.left), pairs.real[:, None])


def dsdh_loss(
    codes: AnyArray,
    labels: AnyArray,
    *,
    eta: Scalar = 55.0,
    quantization: Scalar = 0.1,
    where: AnyArray | None = None,
) -> Array:
    """DSDH: DPSH's logistic loss + quantization · mean (u − b)², for binary b that classify well.

    W is the ridge regression (0.1) of the labels Y on sign u. Then b lowers ‖Y − bW‖² + η·‖b − u‖²,
    one bit at a time from b = 0, in ten sweeps. No gradient flows through b.
    """
    pairs = item_pairs(codes, labels, where)
    real = pairs.real[:, None]
    u, same = lax.stop_gradient(pairs.left), shared_labels(labels, pairs.real)
    start, bits = jnp.where(real, signs(u), 0), u.shape[1]
    with jax.default_matmul_precision("highest"):
        solution = jnp.linalg.solve(start.T @ start + 0.1 * jnp.eye(bits), start.T)  # W = this · Y
        wanted = eta * u + same @ solution.T
        overlap = solution @ same @ solution.T * (1 - jnp.eye(bits))

        def update(turn: Array, b: Array) -> Array:
            bit = turn % bits
            return b.at[:, bit].set(signs(wanted[:, bit] - b @ overlap[:, bit]))

        b = lax.fori_loop(0, 10 * bits, update, jnp.zeros_like(u))
    return _likelihood(pairs) + quantization * mean((pairs.left - b) ** 2, real)


def _likelihood(pairs: Pairs) -> Array:
    t = inner(pairs.left, pairs.left) / 2
    return mean(softplus(jnp.where(pairs.positive, -t, t)), pairs.positive | pairs.negative)


def dch_loss(
    codes: AnyArray,
    labels: AnyArray,
    *,
    gamma: Scalar = 20.0,
    quantization: Scalar = 0.1,
    where: AnyArray | None = None,
) -> Array:
    """DCH: mean log(1 + d/γ) over similar pairs + mean log(1 + γ/d) over the others.

    d = (K/2)·(1 − min(cos, 0.99)). `quantization` weighs mean log(1 + d(|u|, 1)/γ).
    """
    pairs = item_pairs(codes, labels, where)
    bits = pairs.left.shape[1]

    def distance(cosine: Array) -> Array:
        return bits / 2 * (1 - jnp.minimum(cosine, 0.99))

    between = distance(pairs.cosine)
    to_corner = distance(jnp.abs(unit(pairs.left)).sum(1) / bits**0.5)
    cauchy = pairs.balanced_mean(jnp.log1p(between / gamma), jnp.log1p(gamma / between))
    return cauchy + quantization * mean(jnp.log1p(to_corner / gamma), pairs.real)
