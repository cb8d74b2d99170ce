"""The stable ranking on a CPU, when few items are relevant: only those are ranked.

Queries are sorted by label and taken in chunks, so that few items are relevant to any one chunk.
The database is cut into blocks that each end at a relevant item, or after 32 items. One pass counts
the items at each distance, and records, for each block's last item, how many earlier items are at
that item's distance.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.dispatch import barrier
from hhf_jax.hamming import bit_planes
from hhf_jax.hamming.bit_planes import WORD, ones
from hhf_jax.hamming.packing import differing_bits
from hhf_jax.metrics.relevance import Counts, Packed, related

CHUNK = 128  # queries
# If more than this share of the items is relevant to a chunk, ranking all of them is as fast.
MOST_RELEVANT = 1 / 8
MOST_BLOCKS = 1 << 16  # the counts for this many blocks take 100 MB


def count(queries: Packed, database: Packed, bits: int, top_n: int) -> Counts | None:
    """Rank the relevant items alone, or return None if they are too many for that to pay."""
    queries, database = jax.tree.map(np.asarray, (queries, database))
    size, order = len(database.codes), np.lexsort(np.atleast_2d(queries.labels.T))
    chunks = [np.resize(order[n : n + CHUNK], CHUNK) for n in range(0, len(order), CHUNK)]
    cuts = []
    for rows in chunks:
        wanted = _relevant_to_any(queries.labels[rows], database.labels)
        if len(wanted) > MOST_RELEVANT * size or len(wanted) + size // WORD > MOST_BLOCKS:
            return None
        cuts.append(_block_ends(wanted, size).astype(np.int32))
    capacity = dispatch.bucket(max(map(len, cuts)))

    def padded(x: np.ndarray) -> Array:
        """Pad both ends, so that the first block too has 32 rows before its end."""
        ends = (WORD, dispatch.bucket(size) - size)
        return jax.device_put(np.pad(x, [ends] + [(0, 0)] * (x.ndim - 1)))

    sweep = partial(_sweep, jax.tree.map(padded, database), np.int32(top_n), bits=bits)

    def one(number: int) -> Counts:
        ends = np.pad(cuts[number], (0, capacity - len(cuts[number])), "edge")
        chunk = jax.tree.map(lambda x: x[chunks[number]], queries)
        return jax.device_get(sweep(chunk, ends, np.int32(len(cuts[number]) - 1)))

    back = np.argsort(order)
    return jax.tree.map(lambda *x: np.concatenate(x)[back], *dispatch.in_parallel(one, len(chunks)))


def _relevant_to_any(labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    if labels.ndim == 2:
        return np.flatnonzero((others & np.bitwise_or.reduce(labels)).any(1))
    return np.flatnonzero(np.isin(others, np.unique(labels)))


def _block_ends(wanted: np.ndarray, size: int) -> np.ndarray:
    """Return 0, and then the end of each block. A block ends at a wanted row or after 32 rows.

    >>> _block_ends(np.array([1, 70]), 80).tolist()
    [0, 2, 34, 66, 71, 80]
    """
    stops = np.r_[0, wanted + 1, size]
    counts = -(-np.diff(stops) // WORD)
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    ends = np.repeat(stops[:-1], counts) + WORD * (within + 1)
    return np.r_[0, np.minimum(ends, np.repeat(stops[1:], counts))]


@dispatch.serial_kernel
def _sweep(
    database: Packed, top_n: Any, queries: Packed, ends: Any, blocks: Any, *, bits: int
) -> Counts:
    codes, digits = barrier(queries.codes.T).T, (bits + 1).bit_length()
    levels = jnp.arange(bits + 1, dtype=jnp.uint32)[:, None]
    # For each block's last item: its distance from each query, or bits + 1 if it is not relevant.
    last = jax.tree.map(lambda x: bit_planes.lookup(x, ends[1:] + WORD - 1)[:, None], database)
    relevant = related(queries.labels[None], last.labels, queries.labels.ndim == 2)
    relevant &= jnp.arange(len(ends) - 1)[:, None] < blocks
    level = barrier(jnp.where(relevant, differing_bits(codes[None], last.codes), bits + 1))

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        items, found, ranks, founds = state
        start, end = ends[number], ends[number + 1]
        block, real = barrier((
            lax.dynamic_slice_in_dim(database.codes, end, WORD),
            jnp.arange(WORD)[:, None] >= WORD - (end - start),
        ))  # fmt: skip
        distance = jnp.where(real, differing_bits(codes[None], block[:, None]), bits + 1)
        own = barrier(level[number][None])
        items = items + ones(bit_planes.equal_to(bit_planes.to_planes(distance, digits), levels))
        items, found = barrier((items, found + (own == levels)))
        at = jnp.minimum(own, bits)
        rank, hit = barrier((bit_planes.take(items, at), bit_planes.take(found, at)))
        note = partial(lax.dynamic_update_slice_in_dim, start_index=number, axis=0)
        return items, found, note(ranks, rank), note(founds, hit)

    zeros, notes = jnp.zeros((bits + 1, CHUNK), jnp.int32), jnp.zeros(level.shape, jnp.int32)
    items, found, ranks, founds = lax.fori_loop(0, blocks, step, (zeros, zeros, notes, notes))
    at = jnp.minimum(level, bits)
    nearer = barrier([jnp.cumsum(counts, 0) - counts for counts in (items, found)])
    ranks, founds = ranks + bit_planes.take(nearer[0], at), founds + bit_planes.take(nearer[1], at)
    precision = barrier(jnp.where((level <= bits) & (ranks <= top_n), founds / ranks, 0))
    return Counts(items.T, found.T, precision.sum(0), (precision > 0).sum(0))
