"""Distances as bit planes: one word holds one binary digit of 32 items' distances.

Counting or selecting items then takes a few logical operations and a popcount per 32 items, and
no sort or scatter, which XLA runs slowly on a CPU. Queries lie on the last axis, which is the one
that the compiler vectorises.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax.dispatch import barrier

WORD = 32


def ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def to_planes(values: Array, digits: int) -> Array:
    """Turn integers [..., 32, Q] into words [digits, ..., Q], in which bit t belongs to item t.

    Several values are first packed into one word, so that one shift extracts a digit from each.
    """
    width = 8 if digits <= 8 else 16
    starts, lowest = range(0, WORD, width), np.uint32((2**WORD - 1) // (2**width - 1))
    values = values.astype(jnp.uint32) & ((1 << digits) - 1)
    words = barrier(reduce(jnp.bitwise_or, [values[..., t : t + width, :] << t for t in starts]))
    digit = jnp.arange(digits, dtype=jnp.uint32).reshape(-1, *[1] * (values.ndim - 1))
    bits = [(words[None, ..., t, :] >> digit & lowest) << t for t in range(width)]
    return barrier(reduce(jnp.bitwise_or, bits))


def equal_to(planes: Array, values: Array) -> Array:
    """Mark the items of planes [digits, Q] that equal each of `values` [V, 1 or Q], as [V, Q]."""
    agree = [plane[None] ^ ((values >> digit & 1) - 1) for digit, plane in enumerate(planes)]
    return reduce(jnp.bitwise_and, agree)


def smallest(values: Array, k: int, digits: int) -> Array:
    """Return the rows [k, Q] of each column's k least values, in row order. Early rows win ties."""
    planes = to_planes(values.reshape(-1, WORD, values.shape[1]), digits)
    below, tied = jnp.zeros_like(planes[0]), ~jnp.zeros_like(planes[0])
    wanted = jnp.full((1, values.shape[1]), k, jnp.int32)
    for plane in reversed(list(planes)):  # a radix select: narrow down the k-th value
        lower = tied & ~plane
        count = ones(lower).sum(0, keepdims=True)
        too_few = count < wanted
        below |= jnp.where(too_few, lower, 0)
        tied = jnp.where(too_few, tied & plane, lower)
        below, tied, wanted = barrier((below, tied, wanted - jnp.where(too_few, count, 0)))
    room = wanted - _sum_before(ones(tied))
    admitted = jnp.where(room >= ones(tied), tied, tied & ((1 << _nth_one(tied, room)) - 1))
    return _positions(barrier(below | jnp.where(room > 0, admitted, 0)), k)


def _sum_before(counts: Array) -> Array:
    return lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(counts[0]), counts)[1]


def _positions(words: Array, k: int) -> Array:
    """Find the first k set bits of each column, by binary search on running counts."""
    before = _sum_before(ones(words))
    rank = jnp.arange(k)[:, None]
    word = jnp.zeros((k, words.shape[1]), jnp.int32)
    for level in reversed(range((len(words) - 1).bit_length())):
        further = jnp.minimum(word + (1 << level), len(words) - 1)
        word = barrier(jnp.where(take(before, further) <= rank, further, word))
    within = _nth_one(*barrier((take(words, word), rank - take(before, word))))
    return word * WORD + within.astype(jnp.int32)


def _nth_one(words: Array, n: Array) -> Array:
    """Return the position of set bit number n, counting from 0."""
    position = jnp.zeros_like(words)
    for width in (16, 8, 4, 2, 1):
        lower = (np.uint32(1) << (position + width)) - 1
        position += jnp.where(ones(words & lower) <= n, np.uint32(width), np.uint32(0))
    return position


def take(table: Array, rows: Array) -> Array:
    """Return table[rows[i, q], q] for every i and q."""
    flat = (
        rows.astype(jnp.int32) * table.shape[1] + jnp.arange(table.shape[1], dtype=jnp.int32)[None]
    )
    return lookup(table.reshape(-1), flat)


def lookup(table: Array, rows: Array) -> Array:
    """Return table[rows], for rows that are known to be in range."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
