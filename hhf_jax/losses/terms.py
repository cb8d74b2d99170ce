"""What the losses are made of: the hinge, the quantisation term, and masked sets of pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax import arrays
from hhf_jax.arrays import AnyArray, Scalar
from hhf_jax.errors import InputError


def hinge(cosine: AnyArray, *, zeta: Scalar, delta: Scalar = 0.2) -> tuple[Array, Array]:
    """Return each cosine's cost as a positive pair, and as a negative one. This is HHF itself.

    positive = [1 − δ − cos]₊ and negative = [cos − ζ − δ]₊. A negative pair costs nothing once it
    is as far apart as binary codes can all be, so the metric stops fighting quantisation.

    >>> positive, negative = hinge(jnp.array([0.0, 1.0]), zeta=0.25, delta=0.25)
    >>> positive.tolist(), negative.tolist()
    ([0.75, 0.0], [0.0, 0.5])
    """
    if zeta is None:
        raise InputError("With no proxies to count, give zeta=losses.zeta(bits, num_classes).")
    cosine = jnp.asarray(arrays.as_array(cosine), jnp.float32)
    return jax.nn.relu(1 - delta - cosine), jax.nn.relu(cosine - zeta - delta)


def quantization_loss(codes: AnyArray, *, where: AnyArray | None = None) -> Array:
    """Σ ‖h − sign h‖² over the batch (Eq. 4), with sign 0 = +1. The paper weights it by 0.001.

    >>> float(quantization_loss(jnp.array([[0.5, -1.0], [0.0, 2.0]])))
    2.25
    """
    codes, real = real_rows(codes, where)
    return jnp.sum(off_corner(codes), where=real[:, None])


class Pairs(NamedTuple):
    """Each row of `left` against each row of `right`. Padding is in neither mask."""

    left: Array  # [N, K]
    right: Array  # [M, K]
    positive: Array  # [N, M]
    negative: Array  # [N, M]
    real: Array  # [N]

    @property
    def cosine(self) -> Array:
        return inner(unit(self.left), unit(self.right))

    def balanced_mean(self, positive: Array, negative: Array) -> Array:
        """Return the mean cost of the positive pairs plus that of the negative ones."""
        return mean(positive, self.positive) + mean(negative, self.negative)


def class_pairs(
    codes: AnyArray, labels: AnyArray, proxies: AnyArray, where: AnyArray | None
) -> Pairs:
    """Pair each item with each class's proxy."""
    codes, real = real_rows(codes, where)
    labels, proxies = arrays.as_array(labels), jnp.asarray(arrays.as_array(proxies), jnp.float32)
    arrays.check_labels(labels, len(codes))
    if proxies.shape[1:] != codes.shape[1:]:
        raise InputError(f"proxies must be [classes, {codes.shape[1]}], not {proxies.shape}.")
    _check_classes(labels, len(proxies), where)
    codes = _nan_where_soft(codes, labels, real)
    member = labels > 0
    if labels.ndim == 1:
        member = jax.nn.one_hot(jnp.asarray(labels, jnp.int32), len(proxies)) > 0
        # Under jit nothing can be raised, so a label that has no proxy makes the loss NaN.
        stray = (real & ~member.any(1))[:, None]
        member |= stray
        codes *= jnp.where(stray, jnp.nan, 1)
    return Pairs(codes, proxies, real[:, None] & member, real[:, None] & ~member, real)


def _nan_where_soft(codes: Array, labels: AnyArray, real: Array) -> Array:
    """Make the loss NaN if there are soft labels, which cannot be refused under jit."""
    if labels.ndim == 1 or not jnp.issubdtype(labels.dtype, jnp.floating):
        return codes
    return codes * jnp.where((real & arrays.has_soft_labels(labels)).any(), jnp.nan, 1)


def _check_classes(labels: AnyArray, count: int, where: AnyArray | None) -> None:
    if labels.ndim == 2 and labels.shape[1] != count:
        raise InputError(f"labels has {labels.shape[1]} columns, but there are {count} proxies.")
    if labels.ndim == 1 and not arrays.is_traced(labels, where):
        used = np.asarray(labels)[... if where is None else np.asarray(where, bool)]
        if ((used < 0) | (used >= count)).any():
            raise InputError(
                f"labels run from {used.min()} to {used.max()}, but {count} proxies stand for "
                f"classes 0 to {count - 1}. Renumber them, or mask padding with `where`."
            )


def item_pairs(
    codes: AnyArray,
    labels: AnyArray,
    where: AnyArray | None,
    other_codes: AnyArray | None = None,
    other_labels: AnyArray | None = None,
    other_where: AnyArray | None = None,
) -> Pairs:
    """Pair each item with each item of a second batch, or else with every other of its own."""
    left, real = real_rows(codes, where)
    labels = arrays.as_array(labels)
    arrays.check_labels(labels, len(left))
    left = _nan_where_soft(left, labels, real)
    if other_codes is None and other_labels is None:
        right, others = left, labels
        valid = real[:, None] & real[None, :] & ~jnp.eye(len(left), dtype=bool)
    elif other_codes is None or other_labels is None:
        raise InputError("Give both other_codes and other_labels, or neither.")
    else:
        if other_where is None and len(other_codes) == len(left):
            other_where = where
        right, other_real = real_rows(other_codes, other_where)
        others = arrays.as_array(other_labels)
        arrays.check_labels(others, len(right), "other_labels")
        arrays.check_same_form(labels, others, ("labels", "other_labels"))
        if right.shape[1] != left.shape[1]:
            raise InputError(f"codes has {left.shape[1]} bits, but other_codes {right.shape[1]}.")
        right = _nan_where_soft(right, others, other_real)
        valid = real[:, None] & other_real[None, :]
    similar = arrays.share_a_label(labels, others)
    return Pairs(left, right, valid & similar, valid & ~similar, real)


def voted_centers(pairs: Pairs) -> Array:
    """Return each item's ±1 centre. Several labels vote on each bit; a fixed word breaks ties."""
    votes = inner(pairs.positive.astype(jnp.float32), pairs.right.T)
    tie_break = np.random.RandomState(0).choice([-1.0, 1.0], (1, votes.shape[1]))
    return jnp.where(votes == 0, tie_break, jnp.sign(votes))


def shared_labels(labels: AnyArray, real: Array) -> Array:
    """Return Y·Yᵀ, [N, N]: how many labels each two items share, with zeros for padding."""
    labels = jnp.asarray(arrays.as_array(labels))
    if labels.ndim == 1:
        counts = arrays.share_a_label(labels, labels).astype(jnp.float32)
    else:
        counts = inner(*[(labels > 0).astype(jnp.float32)] * 2)
    return jnp.where(real[:, None] & real[None, :], counts, 0)


def signs(codes: Array) -> Array:
    return jnp.where(codes >= 0, 1.0, -1.0)


def real_rows(codes: AnyArray, where: AnyArray | None) -> tuple[Array, Array]:
    """Return float32 codes and their mask. Padding is overwritten, so NaN there does no harm."""
    codes = arrays.signed(codes)
    real = (
        jnp.ones(len(codes), bool) if where is None else jnp.asarray(arrays.as_array(where), bool)
    )
    if real.shape != codes.shape[:1]:
        raise InputError(f"where must be [{len(codes)}], a flag for each code, not {real.shape}.")
    return jnp.where(real[:, None], codes, 1), real


def unit(vectors: Array) -> Array:
    # The guard is inside the root, so that the gradient at zero is finite.
    return vectors * jax.lax.rsqrt(jnp.maximum(jnp.sum(vectors**2, -1, keepdims=True), 1e-12))


def inner(left: Array, right: Array) -> Array:
    # By default a TPU would round the operands to bfloat16, and a GPU to TF32.
    return jnp.matmul(left, right.T, precision="highest")


def squared_distance(left: Array, right: Array) -> Array:
    return jnp.sum(left**2, 1)[:, None] + jnp.sum(right**2, 1)[None, :] - 2 * inner(left, right)


def off_corner(codes: Array) -> Array:
    """Return (h − sign h)² for each entry."""
    return (codes - signs(codes)) ** 2


def mean(values: Array, mask: Array) -> Array:
    """Return the mean of the values where `mask` holds, or 0 if it holds nowhere."""
    mask = jnp.broadcast_to(mask, values.shape)
    return jnp.sum(values, where=mask) / jnp.maximum(mask.sum(), 1)
