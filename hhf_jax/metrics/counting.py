"""The pass over the database behind every ranking metric.

Accelerators sort. A CPU counts, and leaves out what it can: the items that are not relevant
(`relevant_items`), or those beyond the top N (`all_items`).
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.hamming.packing import differing_bits
from hhf_jax.metrics import all_items, relevant_items
from hhf_jax.metrics.relevance import Counts, Packed, Shared, related

SORTED_AT_ONCE = 1 << 24  # query-item pairs in one call on an accelerator
MOST_SELECTED = 1 / 8  # the largest share of items to select. Beyond it, ranking all is as fast
MOST_TO_SELECT_FROM = 1 << 20  # items, whose distances take 100 MB in each call
MOST_BITS = 256  # beyond this, there are too many distances to count each one in turn
PAIRS_AT_ONCE = 1 << 22  # of long codes, on a CPU


def count(
    queries: Packed, database: Packed, bits: int, top_n: int | None = None, histograms: bool = True
) -> Counts:
    """Count the items at each distance and, given `top_n`, sum the stable ranking's precisions."""
    size = len(database.codes)

    def run(function: Callable[..., Any], chunk: int, capacity: int) -> Counts:
        padded = jax.tree.map(lambda x: dispatch.pad_rows(x, capacity), database)
        shared = (padded, np.int32(size), None if top_n is None else np.int32(top_n))
        return dispatch.map_chunks(partial(function, bits=bits), queries, shared, chunk)

    capacity = dispatch.bucket(size)
    if bits > MOST_BITS and dispatch.on_cpu() and not dispatch.tracing((queries, database)):
        return _of_long_codes(queries, database, bits, top_n)
    if bits > MOST_BITS or not dispatch.on_cpu():
        return run(by_sorting, int(np.clip(SORTED_AT_ONCE // capacity, 1, 1024)), capacity)
    if top_n is not None and not dispatch.tracing((queries, database)):
        if counts := relevant_items.count(queries, database, bits, top_n):
            return counts
        k = dispatch.bucket(top_n, 128, per_doubling=4)
        if k / MOST_SELECTED <= size <= MOST_TO_SELECT_FROM:
            sums = run(
                partial(all_items.rank_nearest, k=k), 32, dispatch.bucket(size, per_doubling=8)
            )
            return Counts(*count(queries, database, bits)[:2], *sums[2:]) if histograms else sums
    return run(all_items.rank_all, 64 if len(queries.codes) <= 256 else 256, capacity)


def _of_long_codes(queries: Packed, database: Packed, bits: int, top_n: int | None) -> Counts:
    """Count and rank with NumPy, whose histogram and radix sort beat XLA's on a CPU."""
    size = len(database.codes)
    chunk = int(np.clip(PAIRS_AT_ONCE // size, 1, 128))
    padded = dispatch.pad_rows(database.codes, dispatch.bucket(size, per_doubling=4))
    by_word = jax.device_put(np.ascontiguousarray(padded.T))
    labels = np.asarray(database.labels)

    def of_one(distances: np.ndarray, own: np.ndarray) -> Counts:
        is_relevant = (labels & own).any(1) if labels.ndim == 2 else labels == own
        histograms = (
            np.bincount(x, minlength=bits + 1) for x in (distances, distances[is_relevant])
        )
        counts = Counts(*(histogram.astype(np.int32) for histogram in histograms))
        if top_n is None:
            return counts
        ranks = 1 + np.flatnonzero(is_relevant[np.argsort(distances, kind="stable")[:top_n]])
        precisions = np.arange(1, len(ranks) + 1) / ranks
        return counts._replace(precision_sum=precisions.sum(dtype="f4"), hits=np.int32(len(ranks)))

    def of_a_chunk(number: int) -> Counts:
        codes, own = (np.asarray(x)[number * chunk :][:chunk] for x in queries)
        distances = np.asarray(_distances(dispatch.pad_rows(codes, chunk), by_word))
        each = map(of_one, distances[:, :size], own)
        return jax.tree.map(lambda *rows: np.stack(rows), *each)

    chunks = dispatch.in_parallel(of_a_chunk, -(-len(queries.codes) // chunk))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


@dispatch.serial_kernel
def _distances(queries: Any, by_word: Array) -> Array:
    """Return uint16 [Q, N], from queries [Q, W] to items that are laid out as [W, N]."""

    def of_one(query: Array) -> Array:
        counts = [lax.population_count(row ^ query[number]) for number, row in enumerate(by_word)]
        return reduce(jnp.add, counts).astype(jnp.uint16)

    return lax.map(of_one, queries)


@dispatch.kernel
def by_sorting(queries: Packed, shared: Shared, *, bits: int) -> Counts:
    database, size, top_n = shared
    rank = jnp.arange(1, len(database.codes) + 1)[None]
    distance = differing_bits(queries.codes[:, None], database.codes[None]).astype(jnp.int32)
    distance = jnp.where(rank <= size, distance, bits + 1)
    relevant = related(queries.labels[:, None], database.labels[None], queries.labels.ndim == 2)
    distance, relevant = lax.sort((distance, relevant & (rank <= size)), num_keys=1, is_stable=True)
    found = jnp.cumsum(relevant, 1)
    starts = jax.vmap(lambda row: jnp.searchsorted(row, jnp.arange(bits + 2)))(distance)
    found_before = jnp.take_along_axis(jnp.pad(found, ((0, 0), (1, 0))), starts, 1)
    counts = Counts(jnp.diff(starts), jnp.diff(found_before))
    if top_n is None:
        return counts
    hit = relevant & (rank <= top_n)
    return counts._replace(precision_sum=(found / rank).sum(1, where=hit), hits=hit.sum(1))
