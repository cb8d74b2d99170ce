"""Losses that maximise canonical correlations. Both follow only their papers' abstracts.

A batch's correlations mean little unless it has several items of each class. Time grows as N³.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.losses.terms import class_pairs, inner, item_pairs, shared_labels, voted_centers

FLOOR = 1e-3  # added under each square root, so that a correlation of 0 has a finite gradient


def dcch_loss(
    codes: AnyArray, labels: AnyArray, *, ridge: Scalar = 1e-3, where: AnyArray | None = None
) -> Array:
    """DCCH, from its abstract: minus the sum of the canonical correlations of codes and labels.

    `ridge` is added to both covariances. The loss does not change if the codes are rotated, so the
    method ends with ITQ. C classes give at most C − 1 correlations, and so at most C − 1 useful
    bits.
    """
    pairs = item_pairs(codes, labels, where)
    return -_correlation(pairs.left, shared_labels(labels, pairs.real), pairs.real, ridge)


def dcsh_loss(
    codes: AnyArray,
    labels: AnyArray,
    centers: AnyArray,
    *,
    class_weight: Scalar = 1.0,
    ridge: Scalar = 1e-3,
    where: AnyArray | None = None,
) -> Array:
    """DCSH, from its abstract: minus two sums of canonical correlations, with h = tanh(codes).

    One is between h and each item's ±1 centre. `class_weight` weighs the other, between the labels
    and class scores, which here are softmax(h·centres/√K). The method moves each centre to the
    signs of its class's mean h, once an epoch.
    """
    pairs = class_pairs(codes, labels, centers, where)
    h, own = jnp.tanh(pairs.left), voted_centers(pairs)
    scores = jax.nn.softmax(inner(h, pairs.right) / h.shape[1] ** 0.5)
    hashing = _correlation(h, inner(own, own), pairs.real, ridge)
    classes = _correlation(scores, shared_labels(labels, pairs.real), pairs.real, ridge)
    return -hashing - class_weight * classes


def _correlation(x: Array, gram: Array, real: Array, ridge: Scalar) -> Array:
    """Return Σ √(ρ² + FLOOR) − √FLOOR over x and y's canonical correlations ρ. `gram` is y·yᵀ."""
    count = jnp.maximum(real.sum(), 1)

    def centred(rows: Array) -> Array:
        rows = jnp.where(real[:, None], rows, 0)
        return jnp.where(real[:, None], rows - rows.sum(0, keepdims=True) / count, 0)

    x, gram = centred(x) / count**0.5, centred(centred(gram).T) / count
    with jax.default_matmul_precision("highest"):
        root = jnp.linalg.cholesky(x.T @ x + ridge * jnp.eye(x.shape[1]))
        white = solve_triangular(root, x.T, lower=True)
        explained = jnp.linalg.solve(gram + ridge * jnp.eye(len(gram)), gram @ white.T)
        squares = jnp.linalg.eigvalsh(white @ explained)
    return (jnp.sqrt(jax.nn.relu(squares) + FLOOR) - jnp.sqrt(FLOOR)).sum()
