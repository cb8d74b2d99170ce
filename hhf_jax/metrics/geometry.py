"""Where real-valued codes lie: near the corners of the cube, in tight classes, evenly spread."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError
from hhf_jax.hamming.packing import pack_signs
from hhf_jax.losses.terms import off_corner, squared_distance


def hash_position_error(codes: AnyArray) -> Array:
    """Return the hash position error (HPE), which is the mean of ‖h − sign h‖².

    >>> float(hash_position_error(np.array([[0.5, -1.0], [1.0, 2.0]])))
    0.625
    """
    return _position_error(arrays.signed(codes))


def bit_bias(codes: AnyArray) -> Array:
    """Return the mean over bits of |mean sign|: 0 for balanced bits, 1 if all codes are equal."""
    if not arrays.is_traced(codes := arrays.as_array(codes)) and codes.size:
        arrays.check_signs(np.asarray(codes))
    return _bias(arrays.signed(codes))


@jax.jit
def _position_error(codes: Array) -> Array:
    return off_corner(codes).sum(1).mean()


@jax.jit
def _bias(codes: Array) -> Array:
    signs = jnp.where(codes == 0, 1, jnp.sign(codes))  # NaN stays NaN
    return jnp.abs(signs.mean(0)).mean()


def distinct_codes(codes: AnyArray) -> int:
    """Count the different binary codes. This runs on the host, so it does not work under jit."""
    words = np.ascontiguousarray(pack_signs(codes))
    return len(np.unique(words.view(f"V{4 * words.shape[1]}")))


def distance_ratios(
    codes: AnyArray, labels: AnyArray, *, num_classes: int | None = None
) -> tuple[Array, Array]:
    """Return (η_global, η_local), two measures of squared distance to an item's class centre.

    Call that squared distance d. η_global is the mean of d, over the mean squared distance between
    centres. η_local is the mean ratio of d to the item's squared distance to the nearest other
    centre. An item with several labels takes the mean over its own centres, and one with none is
    left out. Under jit, integer labels need `num_classes`.
    """
    codes, labels = arrays.signed(codes), arrays.numbered(arrays.as_array(labels))[0]
    if len(codes) == 0:
        raise InputError("codes is empty, so there is nothing to measure.")
    arrays.check_labels(labels, len(codes))
    if labels.ndim == 2:
        num_classes = labels.shape[1]
    elif not arrays.is_traced(labels):
        classes, labels = np.unique(np.asarray(labels), return_inverse=True)
        num_classes = len(classes)
    elif num_classes is None:
        raise InputError("Under jit, integer labels need num_classes.")
    if labels.ndim == 2 and arrays.is_traced(labels):
        codes *= jnp.where(arrays.has_soft_labels(labels).any(), jnp.nan, 1)
    return _ratios(codes, labels, num_classes=num_classes)


@dispatch.kernel
def _ratios(codes: Array, labels: AnyArray, *, num_classes: int) -> tuple[Array, Array]:
    rows = int(np.clip((1 << 22) // num_classes, 1, min(len(codes), 4096)))
    chunks = -(-len(codes) // rows)
    # Shifted by one, so that zero padding is in no class.
    marks = labels > 0 if labels.ndim == 2 else labels.astype(jnp.int32) + 1
    batches: Any = [
        dispatch.pad_rows(x, chunks * rows).reshape(chunks, rows, *x.shape[1:])
        for x in (codes - codes.mean(0, keepdims=True), marks)
    ]

    def members(marks: Array) -> Array:
        return marks if marks.ndim == 2 else marks[:, None] == jnp.arange(1, num_classes + 1)[None]

    def accumulate(totals: tuple[Array, Array], batch: list[Array]) -> tuple[tuple, None]:
        member = members(batch[1]).astype(jnp.float32)
        sums = jnp.matmul(member.T, batch[0], precision="highest")
        return (totals[0] + sums, totals[1] + member.sum(0)[:, None]), None

    start = (jnp.zeros((num_classes, codes.shape[1])), jnp.zeros((num_classes, 1)))
    (sums, sizes), _ = jax.lax.scan(accumulate, start, batches)
    centers, present = sums / sizes.clip(1), sizes > 0

    def measure(batch: list[Array]) -> Array:
        member, distances = members(batch[1]), squared_distance(batch[0], centers).clip(0)
        own = distances.sum(1, where=member) / member.sum(1).clip(1)
        nearest = distances.min(1, where=~member & present.T, initial=jnp.inf)
        return jnp.stack([own.sum(), (own / nearest.clip(1e-12)).sum(), member.any(1).sum()])

    own, local, count = jax.lax.map(measure, batches).sum(0)
    between = 2 * centers.var(0, where=present, ddof=1).sum()  # = the mean over pairs
    return own / count / between, local / count
