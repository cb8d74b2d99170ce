"""The passes over the database behind every ranking metric.

K bits give only K + 1 distances, so a CPU ranks by counting: an item's rank is the number of
items nearer than it plus the number of earlier ones as near. Accelerators sort instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.dispatch import barrier
from hhf_jax.hamming import planes
from hhf_jax.hamming.packing import differing_bits
from hhf_jax.hamming.planes import WORD, ones
from hhf_jax.metrics import sparse
from hhf_jax.metrics.relevance import Counts, Packed, related

SORTED_AT_ONCE = 1 << 24  # query-item pairs in one call on an accelerator


def count(queries: Packed, database: Packed, bits: int, top_n: int | None = None) -> Counts:
    """Histograms of distance and, given `top_n`, the sums of the stable ranking."""
    size = len(database.codes)
    on_host = dispatch.on_cpu() and not dispatch.tracing((queries, database))
    if on_host and top_n is not None and (counts := sparse.count(queries, database, bits, top_n)):
        return counts
    capacity = dispatch.bucket(size)
    database = jax.tree.map(lambda x: dispatch.pad_rows(x, capacity), database)
    if dispatch.on_cpu():
        function, chunk = by_counting, 64 if len(queries.codes) <= 256 else 256
    else:
        function, chunk = by_sorting, int(np.clip(SORTED_AT_ONCE // capacity, 1, 1024))
    shared = (database, np.int32(size), None if top_n is None else np.int32(top_n))
    return dispatch.map_chunks(partial(function, bits=bits), queries, shared, chunk)


Shared = tuple[Packed, Array, Any]  # the padded database, its real size, and N or None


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


class _Block(NamedTuple):
    """32 database items against all the queries. Words have a bit for each item."""

    distance: Array  # [32, Q]
    planes: Array  # [digits, Q] words
    relevant: Array  # [1, Q] words


@dispatch.serial_kernel
def by_counting(queries: Packed, shared: Shared, *, bits: int) -> Counts:
    database, size, top_n = shared
    by_word = barrier(jax.tree.map(jnp.transpose, queries))  # each word contiguous over queries
    digits = (bits + 1).bit_length()
    levels = jnp.arange(bits + 1, dtype=jnp.uint32)[:, None]
    place = jnp.arange(WORD, dtype=jnp.uint32)[:, None]

    def block(number: Array) -> _Block:
        items = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * WORD, WORD), database)
        items, real = barrier(items), place.astype(jnp.int32) < size - number * WORD
        distance = differing_bits(by_word.codes.T[None], items.codes[:, None])
        relevant = related(by_word.labels.T[None], items.labels[:, None], items.labels.ndim == 2)
        both = barrier(jnp.where(real, distance | relevant.astype(jnp.uint32) << digits, bits + 1))
        words = planes.to_planes(both, digits + 1)
        return _Block(both & ((1 << digits) - 1), words[:-1], words[-1:])

    def tally(block: _Block, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        at_level = planes.equal_to(block.planes, levels)
        return counts[0] + ones(at_level), counts[1] + ones(at_level & block.relevant)

    def score(block: _Block, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        ahead, sums, hits = state
        up_to_it = planes.equal_to(block.planes, block.distance) & ((2 << place) - 1)
        level = jnp.minimum(block.distance, bits)
        before = barrier([planes.take(counts, level) for counts in ahead])
        rank, found = before[0] + ones(up_to_it), before[1] + ones(up_to_it & block.relevant)
        hit = (block.relevant >> place & 1 == 1) & (rank <= top_n)
        ahead, precision = barrier((ahead, jnp.where(hit, found / rank, 0)))
        return tally(block, ahead), sums + precision, hits + (precision > 0)

    def sweep(step: Callable[[_Block, Any], Any], state: Any) -> Any:
        return lax.fori_loop(0, -(-size // WORD), lambda n, state: step(block(n), state), state)

    zeros = jnp.zeros((bits + 1, len(queries.codes)), jnp.int32)
    items, relevant = sweep(tally, (zeros, zeros))
    if top_n is None:
        return Counts(items.T, relevant.T)
    nearer = (jnp.cumsum(items, 0) - items, jnp.cumsum(relevant, 0) - relevant)
    sums = jnp.zeros((WORD, len(queries.codes)))
    _, sums, hits = sweep(score, (nearer, sums, sums.astype(jnp.int32)))
    return Counts(items.T, relevant.T, sums.sum(0), hits.sum(0))
