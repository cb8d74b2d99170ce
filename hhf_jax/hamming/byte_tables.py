"""Hamming distances by table look-up, for x86 CPUs that have no vector popcount.

Each byte position has a table of the distances from all 256 byte values to that byte of each query.
An item's distance from 32 queries is then one load and one addition for each of its bytes.
"""

import os
import re
from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy._core._multiarray_umath import __cpu_features__

from hhf_jax.dispatch import barrier
from hhf_jax.hamming.bit_planes import lookup

TABLES_AT_ONCE = 8  # for 128 queries they take 256 kB, which stays in a core's second-level cache
SHIFTS = (0, 8, 16, 24)


@cache
def are_faster() -> bool:
    """Return whether XLA compiles for AVX2 or AVX-512 without the vector popcount, VPOPCNTDQ."""
    held_back = re.search("xla_cpu_max_isa=AVX2", os.environ.get("XLA_FLAGS", ""), re.IGNORECASE)
    return bool(__cpu_features__["AVX2"] and (held_back or not __cpu_features__["AVX512VPOPCNTDQ"]))


def block_minima(queries: Array, items: Array, size: Array, block: int, far: int) -> Array:
    """Return each query's least distance from each `block` of items, as [N / block, Q].

    N is a multiple of 1,024. Items from `size` on are padding, and are at the distance `far`.
    """
    values = np.arange(256, dtype=np.uint8)[:, None]
    rows = [lax.population_count(byte.astype(jnp.uint8)[None] ^ values) for byte in _bytes(queries)]
    tables, dtype = barrier(jnp.concatenate(rows)), np.min_scalar_type(far)

    def minima(chunk: tuple[Array, Array]) -> Array:
        codes, is_padding = chunk
        parts = [lookup(tables, byte + 256 * n) for n, byte in enumerate(_bytes(codes))]
        starts = range(0, len(parts), TABLES_AT_ONCE)
        sums = [barrier(reduce(jnp.add, parts[n : n + TABLES_AT_ONCE])) for n in starts]
        # Each sum is at most 64, so three of them still fit in a byte.
        threes = [reduce(jnp.add, sums[n : n + 3]) for n in range(0, len(sums), 3)]
        distances = reduce(jnp.add, [part.astype(dtype) for part in threes])
        distances |= jnp.where(is_padding, far, 0).astype(dtype)[:, None]
        blocks = distances.reshape(-1, block, len(queries))
        return reduce(jnp.minimum, [blocks[:, member] for member in range(block)])

    # If all tables fit in the CPU's cache, short chunks keep the sums there too. Otherwise long
    # chunks make the most of each table before it is evicted.
    length = 128 if len(rows) <= TABLES_AT_ONCE else np.gcd(len(items), 4096)
    padding = (jnp.arange(len(items)) >= size).reshape(-1, length)
    return lax.map(minima, (items.reshape(*padding.shape, -1), padding)).reshape(-1, len(queries))


def _bytes(words: Array) -> list[Array]:
    columns = range(words.shape[1])
    return [(words[:, w] >> shift & 255).astype(jnp.int32) for w in columns for shift in SHIFTS]
