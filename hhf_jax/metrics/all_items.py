"""The stable ranking on a CPU, however many items are relevant.

K bits give only K + 1 distances, so an item's rank is the number of nearer items plus the number of
earlier items at the same distance. One pass counts the items at each distance, and a second ranks
them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.dispatch import barrier
from hhf_jax.hamming import bit_planes
from hhf_jax.hamming.bit_planes import WORD, ones
from hhf_jax.hamming.packing import differing_bits
from hhf_jax.metrics.relevance import Counts, Packed, Shared, related


@dispatch.serial_kernel
def rank_all(queries: Packed, shared: Shared, *, bits: int) -> Counts:
    database, size, top_n = shared
    by_word = barrier(jax.tree.map(jnp.transpose, queries))

    def block(start: Array) -> Array:
        items = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, WORD), database)
        return _tagged_distances(by_word, barrier(items), size - start, bits)

    return _rank_by_counting(block, size, len(queries.codes), bits, top_n)


@dispatch.serial_kernel
def rank_nearest(queries: Packed, shared: Shared, *, bits: int, k: int) -> Counts:
    """Select the nearest k ≥ N items, and rank only those. This gives no histograms."""
    database, size, top_n = shared
    by_word = barrier(jax.tree.map(jnp.transpose, queries))
    narrowest = jnp.uint8 if _digits(bits) < 8 else jnp.uint16
    tags = barrier(_tagged_distances(by_word, database, size, bits).astype(narrowest))
    nearest = barrier(bit_planes.take(tags, barrier(bit_planes.smallest(tags, k, _digits(bits)))))

    def block(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(nearest, start, WORD).astype(jnp.uint32)

    return _rank_by_counting(block, k, len(queries.codes), bits, top_n)._replace(
        items=None, relevant=None
    )


def _digits(bits: int) -> int:
    return (bits + 1).bit_length()


def _tagged_distances(by_word: Packed, items: Packed, real: Array, bits: int) -> Array:
    """Return distances [items, Q], with relevance in one extra high bit. Padding lies at bits + 1.

    The queries come transposed, so that each of their words is contiguous.
    """
    distance = differing_bits(by_word.codes.T[None], items.codes[:, None])
    relevant = related(by_word.labels.T[None], items.labels[:, None], items.labels.ndim == 2)
    is_real = jnp.arange(len(items.codes))[:, None] < real
    return jnp.where(is_real, distance | relevant.astype(jnp.uint32) << _digits(bits), bits + 1)


class _Block(NamedTuple):
    """32 items against all the queries. Words have a bit for each item."""

    distance: Array  # [32, Q]
    planes: Array  # [digits, Q] words
    relevant: Array  # [1, Q] words


def _rank_by_counting(
    tags_from: Callable[[Array], Array], size: Any, queries: int, bits: int, top_n: Any
) -> Counts:
    digits = _digits(bits)
    levels = jnp.arange(bits + 1, dtype=jnp.uint32)[:, None]
    place = jnp.arange(WORD, dtype=jnp.uint32)[:, None]

    def block(number: Array) -> _Block:
        tags = barrier(tags_from(number * WORD))
        words = bit_planes.to_planes(tags, digits + 1)
        return _Block(tags & ((1 << digits) - 1), words[:-1], words[-1:])

    def tally(block: _Block, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        at_level = bit_planes.equal_to(block.planes, levels)
        return counts[0] + ones(at_level), counts[1] + ones(at_level & block.relevant)

    def score(block: _Block, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        ahead, sums, hits = state
        up_to_it = bit_planes.equal_to(block.planes, block.distance) & ((2 << place) - 1)
        level = jnp.minimum(block.distance, bits)
        before = barrier([bit_planes.take(counts, level) for counts in ahead])
        rank, found = before[0] + ones(up_to_it), before[1] + ones(up_to_it & block.relevant)
        hit = (block.relevant >> place & 1 == 1) & (rank <= top_n)
        ahead, precision = barrier((ahead, jnp.where(hit, found / rank, 0)))
        return tally(block, ahead), sums + precision, hits + (precision > 0)

    def sweep(step: Callable[[_Block, Any], Any], state: Any) -> Any:
        return lax.fori_loop(0, -(-size // WORD), lambda n, state: step(block(n), state), state)

    zeros = jnp.zeros((bits + 1, queries), jnp.int32)
    items, relevant = sweep(tally, (zeros, zeros))
    if top_n is None:
        return Counts(items.T, relevant.T)
    nearer = (jnp.cumsum(items, 0) - items, jnp.cumsum(relevant, 0) - relevant)
    sums = jnp.zeros((WORD, queries))
    _, sums, hits = sweep(score, (nearer, sums, sums.astype(jnp.int32)))
    return Counts(items.T, relevant.T, sums.sum(0), hits.sum(0))
