"""Losses between codes and one learned proxy per class, `proxies` [C, K].

`zeta=None` looks ζ up from the shape of `proxies`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.codes import bounds
from hhf_jax.losses.terms import Pairs, class_pairs, hinge, inner, mean, unit


def proxy_anchor_loss(
    codes: AnyArray,
    labels: AnyArray,
    proxies: AnyArray,
    *,
    alpha: Scalar = 16.0,
    margin: Scalar = 0.1,
    where: AnyArray | None = None,
) -> Array:
    """Proxy-Anchor (Eq. 6). Each proxy adds log(1 + Σ e^(α·cost)) for each side of it.

    cost is γ − cos for its positives and γ + cos for its negatives. The positive side is averaged
    over the classes in the batch, the negative side over all classes.

    >>> round(float(proxy_anchor_loss(jnp.eye(2), jnp.arange(2), jnp.eye(2))), 3)
    1.784
    """
    pairs = class_pairs(codes, labels, proxies, where)
    cosine = pairs.cosine
    return _anchor(pairs, alpha * (margin - cosine), alpha * (margin + cosine), minus_one=False)


def hhf_proxy_anchor_loss(
    codes: AnyArray,
    labels: AnyArray,
    proxies: AnyArray,
    *,
    zeta: Scalar | None = None,
    delta: Scalar = 0.2,
    alpha: Scalar = 16.0,
    where: AnyArray | None = None,
) -> Array:
    """Proxy-Anchor with HHF (Eq. 7): log(1 + Σ (e^(α·hinge) − 1)) for each side of each proxy.

    >>> float(hhf_proxy_anchor_loss(jnp.eye(2), jnp.arange(2), jnp.eye(2), zeta=0.0))
    0.0
    """
    pairs = class_pairs(codes, labels, proxies, where)
    positive, negative = hinge(pairs.cosine, zeta=_zeta(zeta, pairs), delta=delta)
    return _anchor(pairs, alpha * positive, alpha * negative, minus_one=True)


def proxy_nca_loss(
    codes: AnyArray, labels: AnyArray, proxies: AnyArray, *, where: AnyArray | None = None
) -> Array:
    """Proxy-NCA: Σ (1 − cos) over positive pairs + Σ over items of log Σ e^cos over negatives.

    >>> float(proxy_nca_loss(jnp.eye(2), jnp.array([1, 0]), jnp.eye(2)))
    4.0
    """
    pairs = class_pairs(codes, labels, proxies, where)
    cosine = pairs.cosine
    return _nca(pairs, 1 - cosine, cosine)


def hhf_proxy_nca_loss(
    codes: AnyArray,
    labels: AnyArray,
    proxies: AnyArray,
    *,
    zeta: Scalar | None = None,
    delta: Scalar = 0.2,
    where: AnyArray | None = None,
) -> Array:
    """Proxy-NCA with the two hinges in place of 1 − cos and cos.

    >>> float(hhf_proxy_nca_loss(jnp.eye(2), jnp.arange(2), jnp.eye(2), zeta=0.0))
    0.0
    """
    pairs = class_pairs(codes, labels, proxies, where)
    return _nca(pairs, *hinge(pairs.cosine, zeta=_zeta(zeta, pairs), delta=delta))


def hyp2_loss(
    codes: AnyArray,
    labels: AnyArray,
    proxies: AnyArray,
    *,
    zeta: Scalar | None = None,
    pair_weight: Scalar = 0.5,
    where: AnyArray | None = None,
) -> Array:
    """HyP²: mean (1 − cos) over positive proxies + mean [cos − ζ]₊ over negative ones.

    `pair_weight` weighs mean [cos − ζ]₊ over the pairs of items that both have several labels
    and share none.
    """
    pairs = class_pairs(codes, labels, proxies, where)
    zeta = _zeta(zeta, pairs)
    member = pairs.positive.astype(jnp.float32)
    several = member.sum(1) > 1
    unrelated = several[:, None] & several[None, :] & (inner(member, member) == 0)
    _, repulsion = hinge(inner(unit(pairs.left), unit(pairs.left)), zeta=zeta, delta=0)
    proxy_term = pairs.balanced_mean(*hinge(pairs.cosine, zeta=zeta, delta=0))
    return proxy_term + pair_weight * mean(repulsion, unrelated)


def _zeta(given: Scalar | None, pairs: Pairs) -> Scalar:
    num_classes, bits = pairs.right.shape
    return bounds.zeta(bits, num_classes) if given is None else given


def _anchor(pairs: Pairs, positive: Array, negative: Array, *, minus_one: bool) -> Array:
    pull = _log1p_sum_exp(positive, pairs.positive, minus_one)
    push = _log1p_sum_exp(negative, pairs.negative, minus_one)
    return mean(pull, pairs.positive.any(0)) + push.mean()


def _log1p_sum_exp(x: Array, mask: Array, minus_one: bool) -> Array:
    """Return log(1 + Σ eˣ), or log(1 + Σ (eˣ − 1)), down each column, without overflow."""
    x = jnp.where(mask, x, 0)
    peak = jax.lax.stop_gradient(x.max(0, keepdims=True, initial=0))
    terms = jnp.exp(x - peak)
    if minus_one:
        terms *= -jnp.expm1(-x)  # eˣ − 1 = eˣ·(1 − e⁻ˣ), which does not cancel
    return peak[0] + jnp.log(jnp.exp(-peak[0]) + terms.sum(0, where=mask))


def _nca(pairs: Pairs, positive: Array, negative: Array) -> Array:
    rivals = jnp.exp(negative).sum(1, where=pairs.negative)
    push = jnp.log(jnp.where(pairs.negative.any(1), rivals, 1))
    return positive.sum(where=pairs.positive) + push.sum()
