"""Losses that classify each code against one centre per class, `centers` [C, K]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.losses.terms import (
    Pairs,
    class_pairs,
    inner,
    mean,
    off_corner,
    signs,
    squared_distance,
    unit,
    voted_centers,
)


def csq_loss(
    codes: AnyArray,
    labels: AnyArray,
    centers: AnyArray,
    *,
    quantization: Scalar = 1e-4,
    where: AnyArray | None = None,
) -> Array:
    """CSQ: the binary cross-entropy between h = tanh(codes) and the item's ±1 centre.

    Several labels vote on each bit, and one fixed random word breaks ties. `quantization` weighs
    mean (|h| − 1)².
    """
    pairs = class_pairs(codes, labels, centers, where)
    target = voted_centers(pairs)
    entropy = softplus(-2 * target * pairs.left)  # (tanh u + 1)/2 = sigmoid 2u
    costs = entropy + quantization * off_corner(jnp.tanh(pairs.left))
    return mean(costs, pairs.positive.any(1, keepdims=True))


def cnnh_loss(
    codes: AnyArray, labels: AnyArray, centers: AnyArray, *, where: AnyArray | None = None
) -> Array:
    """CNNH's second stage: mean (u − target)², where `centers` come from `codes.cnnh_targets`.

    Several labels vote on each bit. To give each set of labels its own target, number the sets as
    classes.

    >>> float(cnnh_loss(jnp.zeros((1, 2)), jnp.array([0]), jnp.ones((1, 2))))
    1.0
    """
    pairs = class_pairs(codes, labels, centers, where)
    return mean((pairs.left - voted_centers(pairs)) ** 2, pairs.positive.any(1, keepdims=True))


def orthohash_loss(
    codes: AnyArray,
    labels: AnyArray,
    centers: AnyArray,
    *,
    scale: Scalar = 8.0,
    margin: Scalar = 0.2,
    where: AnyArray | None = None,
) -> Array:
    """OrthoHash: the cross-entropy of scale·(cos − margin·y) against y/Σy.

    The method ends its network with BatchNorm, so `codes` should come from one.
    """
    pairs = class_pairs(codes, labels, centers, where)
    return cross_entropy(pairs, scale * (pairs.cosine - margin * pairs.positive))


def dcwh_loss(
    codes: AnyArray,
    labels: AnyArray,
    centers: AnyArray,
    *,
    variance: Scalar = 1.0,
    cube_weight: Scalar = 10.0,
    quantization: Scalar = 0.01,
    where: AnyArray | None = None,
) -> Array:
    """DCWH: the cross-entropy of −‖u − μ‖²/(2σ²), where the centres μ are the class means.

    `cube_weight` weighs mean [|u| − 1.1]₊, which holds codes in a cube, and `quantization`
    weighs mean (u − sign u)².
    """
    pairs = class_pairs(codes, labels, centers, where)
    gaussian = cross_entropy(pairs, -squared_distance(pairs.left, pairs.right) / (2 * variance))
    outside = jax.nn.relu(jnp.abs(pairs.left) - 1.1)
    penalties = cube_weight * outside + quantization * off_corner(pairs.left)
    return gaussian + mean(penalties, pairs.real[:, None])


def idcwh_loss(
    codes: AnyArray,
    labels: AnyArray,
    centers: AnyArray,
    *,
    variance: Scalar = 1.0,
    center_weight: Scalar = 1.0,
    quantization: Scalar = 0.01,
    where: AnyArray | None = None,
) -> Array:
    """IDCWH, from its abstract: DCWH's cross-entropy, with centres μ that are learned.

    Each class of the batch votes on a binary centre v. `center_weight` weighs the mean logistic
    loss of t = (K/2)·cos(v, μ) over pairs of the same class, plus the mean over pairs of different
    classes. `quantization` weighs mean (u − sign u)².
    """
    pairs = class_pairs(codes, labels, centers, where)
    gaussian = cross_entropy(pairs, -squared_distance(pairs.left, pairs.right) / (2 * variance))
    votes = signs(inner(pairs.positive.T.astype(jnp.float32), signs(pairs.left).T))
    # N single labels name at most N classes, so the pairs need not grow as C².
    most = len(pairs.left) if np.ndim(labels) == 1 else None
    present = jnp.argsort(~pairs.positive.any(0))[:most]
    t = votes.shape[1] / 2 * inner(unit(votes[present]), unit(pairs.right))
    own = present[:, None] == jnp.arange(len(votes))[None, :]
    voted = pairs.positive.any(0)[present, None]
    similarity = mean(softplus(-t), voted & own) + mean(softplus(t), voted & ~own)
    corners = mean(off_corner(pairs.left), pairs.real[:, None])
    return gaussian + center_weight * similarity + quantization * corners


def cross_entropy(pairs: Pairs, logits: Array) -> Array:
    """Return the softmax cross-entropy, with an item's labels sharing the target equally."""
    counts = pairs.positive.sum(1)
    surprise = -jax.nn.log_softmax(logits).sum(1, where=pairs.positive)
    return mean(surprise / counts.clip(1), counts > 0)
