"""Exact search among codes of more than 256 bits.

It has the two passes of `nearest`. But the kernels there unroll every word of every item of a
block, which would take minutes to compile for these.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.dispatch import barrier
from hhf_jax.hamming import bit_planes, byte_tables

SEGMENT = 1 << 17  # items in one call. A database's last segment is copied, to pad it
BLOCK = 32
CHUNK = 128  # items, whose distances stay in a core's cache
WORDS_AT_ONCE = 16
FAR = 8191  # the distance of padding


@dispatch.serial_kernel
def nearest(queries: Array, database: tuple[Array, Array], *, k: int) -> tuple[Array, Array]:
    """Return distances and rows, each [Q, k]. The items from `size` on are padding."""
    items, size = database
    if len(queries) == 1 or not dispatch.on_cpu():
        found = barrier(jax.vmap(lambda query: _distances(query[None], items))(queries))
        found = jnp.where(jnp.arange(len(items))[None] < size, found, FAR)
        minima = found.reshape(len(queries), -1, BLOCK).min(2)
    elif byte_tables.are_faster():
        minima = byte_tables.block_minima(queries, items, size, BLOCK, FAR).T
    else:
        minima = _block_minima(queries, items, size).T
    blocks = jnp.sort(_least(minima, min(k, minima.shape[1]))[1], 1)
    rows = (blocks[:, :, None] * BLOCK + jnp.arange(BLOCK)[None, None]).reshape(len(queries), -1)
    found = _distances(queries[:, None], barrier(bit_planes.lookup(items, rows)))
    distances, best = _least(jnp.where(rows < size, found, FAR), k)
    return distances, jnp.take_along_axis(rows, best, 1).astype(jnp.int32)


def _distances(left: Array, right: Array) -> Array:
    """Return Hamming distances, vectorised along the last axis, which holds the words."""
    counts = lax.population_count(left ^ right)
    whole = counts.shape[-1] // WORDS_AT_ONCE * WORDS_AT_ONCE
    groups = [
        counts[..., start : start + WORDS_AT_ONCE] for start in range(0, whole, WORDS_AT_ONCE)
    ]
    parts = [reduce(jnp.add, groups)] if groups else []
    return reduce(jnp.add, [x.sum(-1, dtype=jnp.uint32) for x in (*parts, counts[..., whole:])])


def _least(distances: Array, k: int) -> tuple[Array, Array]:
    """Return each row's k least values and their places. A tie goes to the earlier one."""
    negated, places = lax.top_k(barrier(-distances.astype(jnp.float32)), k)
    return (-negated).astype(jnp.int32), places


def _block_minima(queries: Array, items: Array, size: Array) -> Array:
    """Return each block's least distance from each query, [blocks, Q], vectorised over queries."""
    by_word = barrier(queries.T)

    def minima(chunk: tuple[Array, Array]) -> Array:
        words, padding = chunk
        found = padding[:, None]
        for start in range(0, len(by_word), WORDS_AT_ONCE):
            numbers = range(start, min(start + WORDS_AT_ONCE, len(by_word)))
            counts = [
                lax.population_count(by_word[n][None] ^ words[:, n][:, None]) for n in numbers
            ]
            found = barrier(reduce(jnp.add, counts, found))
        blocks = found.reshape(-1, BLOCK, len(queries))
        return reduce(jnp.minimum, [blocks[:, member] for member in range(BLOCK)])

    padding = jnp.where(jnp.arange(len(items)) < size, 0, FAR).astype(jnp.uint32).reshape(-1, CHUNK)
    return lax.map(minima, (items.reshape(*padding.shape, -1), padding)).reshape(-1, len(queries))
