"""Exact top-k search.

The database is cut into blocks. The k nearest items lie in the k blocks with the least minimum
distance, so one pass keeps only each block's minimum, and a second searches just those k blocks.
"""

from functools import partial, reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.dispatch import barrier
from hhf_jax.errors import InputError
from hhf_jax.hamming import bit_planes, byte_tables, long_codes
from hhf_jax.hamming.packing import checked_pair, differing_bits

MAX_ITEMS = 2**31 - 1
MAX_RESULTS = 2**31 - 1  # queries × k
ROW_BITS = 20  # key = (distance << ROW_BITS) + row, so that keys order ties too
SEGMENT = 1 << ROW_BITS
BLOCK = 32
SHORT_WORDS = 8  # longer codes take the way of `long_codes`
SCRATCH = 1 << 23  # numbers in the largest array of one call

Found = tuple[AnyArray, AnyArray]


def search(packed_queries: AnyArray, packed_database: AnyArray, k: int) -> tuple[Array, Array]:
    """Return the distances and the indices of each query's k nearest items.

    Both are int32 [queries, min(k, size)]. The nearest come first, and ties go to the lower index.
    The database may be memory-mapped.

    >>> from hhf_jax.hamming import pack
    >>> database = pack(np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]]))
    >>> distances, indices = search(database[3:], database, 3)
    >>> distances.tolist(), indices.tolist()
    ([[0, 1, 1]], [[3, 1, 2]])
    """
    queries, database = checked_pair(packed_queries, packed_database)
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"k must be a whole number from 1 up (static under jit), not {k}.")
    k = min(int(k), len(database))
    if len(database) > MAX_ITEMS or len(queries) * k > MAX_RESULTS:
        raise InputError(f"A search covers and returns at most {MAX_ITEMS:,} items. Split it up.")
    if k == 0:
        return (jnp.zeros((len(queries), 0), jnp.int32),) * 2
    is_long = database.shape[1] > SHORT_WORDS
    search_segment = _search_long_segment if is_long else _search_segment
    length = long_codes.SEGMENT if is_long else SEGMENT
    if len(database) <= length:
        return jax.device_put(search_segment(queries, database, k, 0))
    database, segments = dispatch.host_view(database), -(-len(database) // length)

    def one(number: int) -> Found:
        return search_segment(queries, database[number * length : (number + 1) * length], k, number)

    traced = dispatch.tracing((queries, database))
    found = map(one, range(segments)) if traced else dispatch.in_parallel(one, segments)
    return jax.device_put(reduce(partial(_merge, k=k), found))


def _search_segment(queries: AnyArray, segment: AnyArray, k: int, number: int) -> Found:
    size, k = len(segment), min(k, len(segment))
    capacity = dispatch.bucket(size, BLOCK * BLOCK)
    if size < capacity:
        segment = dispatch.pad_rows(dispatch.host_view(segment), capacity)
    per_query = max(capacity // BLOCK, min(k * BLOCK * segment.shape[1], capacity))
    most = 1 << min(max(SCRATCH // per_query, 1), 128).bit_length() - 1
    if dispatch.on_cpu() and len(queries) > 8 and most >= 16:
        function, chunk = across_queries, min(most, 32 if len(queries) <= 64 else 128)
    else:
        function, chunk = across_items, 1 if dispatch.on_cpu() or len(queries) == 1 else most
    shared: Any = (segment, np.int32(size))
    if len(queries) == chunk and number == 0:  # chunking would double a single query's time
        keys = dispatch.host_view(function(cast(Array, queries), shared, k=k))
    else:
        keys = dispatch.map_chunks(partial(function, k=k), queries, shared, chunk, number)
    return keys >> ROW_BITS, (keys & (SEGMENT - 1)) + number * SEGMENT


def _search_long_segment(queries: AnyArray, segment: AnyArray, k: int, number: int) -> Found:
    capacity = dispatch.bucket(len(segment), per_doubling=4)
    shared = dispatch.pad_rows(dispatch.host_view(segment), capacity), np.int32(len(segment))
    per_query = min(k * BLOCK, capacity) * segment.shape[1]
    most = 1 << min(max(SCRATCH // per_query, 1), 128).bit_length() - 1
    chunk = 1 if min(len(queries), most) <= 8 else min(most, 32 if len(queries) <= 64 else 128)
    function = partial(long_codes.nearest, k=min(k, len(segment)))
    if len(queries) == 1 and dispatch.on_cpu():  # chunking would copy the segment
        distances, rows = map(dispatch.host_view, function(cast(Array, queries), cast(Any, shared)))
    else:
        distances, rows = dispatch.map_chunks(function, queries, shared, chunk, number)
    return distances, rows + number * long_codes.SEGMENT


def _merge(earlier: Found, later: Found, k: int) -> Found:
    xp: Any = np if isinstance(earlier[0], np.ndarray) else jnp
    distances, indices = (xp.concatenate(pair, 1) for pair in zip(earlier, later, strict=True))
    order = xp.argsort(distances, axis=1, stable=True)[:, :k]
    return xp.take_along_axis(distances, order, 1), xp.take_along_axis(indices, order, 1)


def _distances(queries: Array, items: Array, rows: Array, size: Array) -> Array:
    """Return Hamming distances, with padding further away than any real item can be."""
    return differing_bits(queries, items) | jnp.where(rows < size, 0, _far(items)).astype("uint32")


def _far(items: Array) -> int:
    return (1 << (32 * items.shape[-1]).bit_length()) - 1


def _key(distances: Array, rows: Array) -> Array:
    return distances.astype(jnp.int32) << ROW_BITS | rows


def _least(keys: Array, k: int) -> Array:
    """Return each row's k least keys in order. XLA's fast top-k needs their bits as floats."""
    top = np.int32(1 << 30)
    # Without a spare column, taking a whole row becomes a slow sort.
    spare = jnp.pad(top - keys, ((0, 0), (0, 1)))
    floats, _ = lax.top_k(
        lax.bitcast_convert_type(spare if k == keys.shape[1] else top - keys, jnp.float32), k
    )
    return top - lax.bitcast_convert_type(floats, jnp.int32)


@dispatch.kernel
def across_items(queries: Array, database: tuple[Array, Array], *, k: int) -> Array:
    """Return keys [Q, k], vectorised over the database, which suits accelerators or few queries."""
    segment, size = database

    def keys(items: Array, rows: Array) -> Array:
        return _key(_distances(queries[:, None], items, rows, size), rows)

    blocks = len(segment) // BLOCK  # block j holds rows j, j + blocks, j + 2·blocks...
    if k > blocks // 2:
        return _least(keys(segment[None], jnp.arange(len(segment), dtype=jnp.int32)[None]), k)
    first, stripes = (
        jnp.arange(blocks, dtype=jnp.int32)[None],
        segment.reshape(BLOCK, 1, blocks, -1),
    )
    minima = reduce(jnp.minimum, [keys(stripes[b], first + b * blocks) for b in range(BLOCK)])
    chosen = _least(minima, k) % blocks
    rows = chosen[:, :, None] + blocks * jnp.arange(BLOCK, dtype=jnp.int32)[None, None]
    rows = rows.reshape(len(queries), -1)
    return _least(keys(bit_planes.lookup(segment, rows), rows), k)


@dispatch.serial_kernel
def across_queries(queries: Array, database: tuple[Array, Array], *, k: int) -> Array:
    """Return keys [Q, k], vectorised over the queries, which suits many queries on a CPU."""
    segment, size = database
    queries = barrier(queries.T).T[None]
    rows = jnp.arange(len(segment), dtype=jnp.int32)[:, None]
    if len(segment) < 2 * BLOCK * k:
        distances = _distances(queries, segment[:, None], rows, size)
    else:
        blocks = _best_blocks(_block_minima(queries, segment, size), k, _far(segment))
        rows = _members(blocks)
        whole = barrier(bit_planes.lookup(segment.reshape(len(segment) // BLOCK, -1), blocks))
        items = whole.reshape(k, -1, BLOCK, segment.shape[1]).swapaxes(1, 2)
        distances = _distances(queries, items.reshape(k * BLOCK, -1, segment.shape[1]), rows, size)
    distances = barrier(distances.astype(jnp.uint16))
    best = bit_planes.smallest(distances, k, _far(segment).bit_length())
    rows = (
        best
        if rows.shape[1] == 1
        else bit_planes.take(blocks, best // BLOCK) * BLOCK + best % BLOCK
    )
    return _least(_key(bit_planes.take(distances, best), rows).T, k)


def _block_minima(queries: Array, segment: Array, size: Array) -> Array:
    """Return the least distance [blocks, Q] of each block's items from queries [1, Q, words]."""
    if byte_tables.are_faster():
        return byte_tables.block_minima(queries[0], segment, size, BLOCK, _far(segment))
    items = segment.reshape(-1, BLOCK, 1, segment.shape[1])
    rows = jnp.arange(0, len(segment), BLOCK, dtype=jnp.int32)[:, None]
    each = [_distances(queries, items[:, b], rows + b, size) for b in range(BLOCK)]
    return reduce(jnp.minimum, each)


def _best_blocks(minima: Array, k: int, far: int) -> Array:
    """Return the numbers [k, Q] of the blocks with the least `minima` [n, Q], in block order."""
    minima, digits = barrier(minima.astype(jnp.uint16)), far.bit_length()
    if len(minima) < 4 * BLOCK * k or len(minima) % (BLOCK * BLOCK):
        return bit_planes.smallest(minima, k, digits)
    groups = minima.reshape(-1, BLOCK, minima.shape[1])
    coarser = reduce(jnp.minimum, [groups[:, b] for b in range(BLOCK)])
    candidates = barrier(_members(_best_blocks(coarser, k, far)))
    return bit_planes.take(
        candidates, bit_planes.smallest(barrier(bit_planes.take(minima, candidates)), k, digits)
    )


def _members(blocks: Array) -> Array:
    """Return the rows [k·BLOCK, Q] that the blocks [k, Q] hold."""
    offsets = jnp.arange(BLOCK, dtype=jnp.int32)[None, :, None]
    return (blocks[:, None] * BLOCK + offsets).reshape(-1, blocks.shape[1])
