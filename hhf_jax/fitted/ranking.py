"""Exact search by the cosine between a query and each item's reconstruction.

That cosine is a weighted sum of the item's bits, over a length that follows from those bits. The
weights are rounded to whole numbers, so the sum is the same however it is computed: by one matrix
product for many queries, by popcounts for a few, or by a database.

As in `hamming.search`, a first pass keeps the best score of each block of items, and a second ranks
the items of the k best blocks.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.dispatch import barrier
from hhf_jax.errors import InputError
from hhf_jax.fitted.code import FittedCode, signs
from hhf_jax.hamming.packing import check_spare_bits, checked_words, pack_flags

DIGITS = 7  # the binary digits of a weight's size
BLOCK = 32
CHUNK = 1024  # items, whose unpacked bits stay in a core's cache
SEGMENT = 1 << 20  # items in one call
FEW_QUERIES = 8  # up to so many are scored one by one, by popcounts
MOST_QUERIES = 256  # in one call
SCRATCH = 1 << 23  # words in the largest array of the second pass


class Weights(NamedTuple):
    """Queries. A cosine is scale · (offset − Σ sizes where an item's bits differ) / its length."""

    flags: Any  # [Q, K] bool: the bits that the query would like an item to have
    sizes: Any  # [Q, K]: whole numbers below 2**DIGITS, as floats
    offset: Any  # [Q]
    scale: Any  # [Q]


def weights_of(code: FittedCode, queries: Array) -> Weights:
    """Return the weights of real-valued codes [Q, K], as `encode` gives them, or of ±1 ones."""
    product = partial(jnp.matmul, precision="highest")
    bits = signs(queries)
    reconstructed = code.mean[None] + product(bits, code.decoder)
    exact = product(reconstructed, code.decoder.T) + (queries - bits)  # = query · decoderᵀ
    step = jnp.abs(exact).max(1).clip(1e-20) / (2**DIGITS - 1)
    sizes = jnp.round(jnp.abs(exact) / step[:, None])
    mean_as_bits = product(code.mean[None], code.estimator)
    from_the_mean = (reconstructed * code.mean[None]).sum(1) + (
        (queries - bits) * mean_as_bits
    ).sum(1)
    return Weights(exact >= 0, sizes, (from_the_mean / step + sizes.sum(1)) / 2, 2 * step)


def binary_digits(sizes: Array, count: int) -> list[Array]:
    """Return flags for each of the lowest digits of whole numbers, from the lowest up."""
    halved = [jnp.floor(sizes / 2**digit) for digit in range(count + 1)]
    return [halved[digit] > 2 * halved[digit + 1] for digit in range(count)]


def lengths(code: FittedCode, packed: np.ndarray) -> np.ndarray:
    """Return the length of each packed code's reconstruction."""
    count, width = code.decoder.shape
    matrix = np.zeros((32 * packed.shape[1], width), np.float32)
    matrix[:count] = code.decoder
    return dispatch.map_chunks(_lengths, packed, (code.mean, matrix[_bit_order(len(matrix))]), 2048)


@dispatch.serial_kernel
def _lengths(packed: Array, decoding: tuple[Array, Array]) -> Array:
    mean, matrix = decoding
    bits = 2 * _unpacked(barrier(packed.T)).astype(jnp.float32) - 1
    vectors = mean[:, None] + jnp.matmul(matrix.T, barrier(bits), precision="highest")
    return jnp.sqrt((vectors * vectors).sum(0)).clip(1e-6)


class Table:
    """Packed codes, laid out on the devices to be searched many times. Threads may share it.

    >>> from hhf_jax import fitted, hamming
    >>> vectors = np.random.default_rng(0).normal(size=(300, 16))
    >>> code = fitted.fit(vectors, bits=64)
    >>> codes = fitted.encode(code, vectors)
    >>> cosines, rows = Table(code, hamming.pack(codes)).search(codes[:3], k=1)
    >>> rows.tolist(), bool(cosines.min() > 0.9)
    ([[0], [1], [2]], True)
    """

    def __init__(self, code: FittedCode, packed: AnyArray) -> None:
        packed = np.asarray(checked_words(packed, "packed"))
        self.bits = len(code.decoder)
        check_spare_bits(packed, self.bits)
        self.size = len(packed)
        self._code = code
        devices = jax.local_devices()
        self._segments = [
            jax.device_put(_laid_out(code, segment), devices[number % len(devices)])
            for number, segment in enumerate(dispatch.pieces(packed, SEGMENT))
        ]

    def search(self, queries: AnyArray, k: int = 10) -> tuple[np.ndarray, np.ndarray]:
        """Return the cosines and the rows of each query's best items, each [Q, min(k, size)].

        `queries` are codes as `encode` gives them. Ties go to the earlier row.
        """
        queries = np.asarray(arrays.on_host(queries, "queries"), np.float32)
        if queries.shape[1:] != (self.bits,) or not np.isfinite(queries).all():
            raise InputError(f"Queries are finite codes [Q, {self.bits}], as encode gives them.")
        if not isinstance(k, int | np.integer) or k < 1:
            raise InputError(f"k must be a whole number from 1 up, not {k}.")
        k = min(int(k), self.size)
        if not k or not len(queries):
            return np.zeros((len(queries), k), np.float32), np.zeros((len(queries), k), np.int64)
        at_once = _queries_at_once(len(queries), k * BLOCK * -(-self.bits // 32))
        parts = list(dispatch.pieces(queries, at_once))

        def search_part(number: int) -> tuple[np.ndarray, np.ndarray]:
            padded = dispatch.pad_rows(parts[number], at_once)
            found = [_search(self._code, padded, *segment, k=k) for segment in self._segments]
            cosines = np.hstack([cosines for cosines, _ in found])
            rows = np.hstack(
                [np.int64(n * SEGMENT) + np.asarray(x) for n, (_, x) in enumerate(found)]
            )
            best = np.argsort(-cosines, axis=1, kind="stable")[:, :k]
            return np.take_along_axis(cosines, best, 1), np.take_along_axis(rows, best, 1)

        cosines, rows = zip(*dispatch.in_parallel(search_part, len(parts)), strict=True)
        return np.concatenate(cosines)[: len(queries)], np.concatenate(rows)[: len(queries)]


def _queries_at_once(count: int, words_for_each: int) -> int:
    fitting = 1 << max(SCRATCH // words_for_each, 1).bit_length() - 1
    if count <= FEW_QUERIES or fitting <= FEW_QUERIES:
        return 1
    return min(32 if count <= 128 else MOST_QUERIES, fitting)


def _laid_out(code: FittedCode, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return words [chunks, W, BLOCK, blocks], and 1 / length [chunks, BLOCK, blocks].

    A block's items lie down an axis, so that their maximum vectorises. Padding has a factor of 0.
    """
    capacity = dispatch.bucket(len(packed), CHUNK, per_doubling=8)
    words = dispatch.pad_rows(packed, capacity).reshape(-1, CHUNK // BLOCK, BLOCK, packed.shape[1])
    factors = dispatch.pad_rows(1 / lengths(code, packed), capacity).reshape(words.shape[:3])
    return np.ascontiguousarray(words.swapaxes(1, 3)), np.ascontiguousarray(factors.swapaxes(1, 2))


@dispatch.serial_kernel
def _search(
    code: FittedCode, queries: Any, words: Array, factors: Array, *, k: int
) -> tuple[Array, Array]:
    weights = weights_of(code, queries)
    digits = binary_digits(weights.sizes, DIGITS)
    masks = barrier(jnp.stack([pack_flags(flags) for flags in (weights.flags, *digits)], 1))
    if len(queries) == 1:
        costs = _costs_by_popcounts(masks[0], words.swapaxes(0, 1))
        maxima = _scores(weights.offset[0] - costs, factors).max(1).reshape(1, -1)
    else:
        maxima = _block_maxima_by_products(weights, words, factors)
    blocks = jnp.sort(lax.top_k(barrier(maxima), min(k, maxima.shape[1]))[1], 1)

    chunk, place = jnp.divmod(blocks, CHUNK // BLOCK)
    members = barrier(jnp.moveaxis(words[chunk, :, :, place], 2, 1))  # [Q, W, k, BLOCK]
    costs = jax.vmap(_costs_by_popcounts)(masks, members)
    scores = _scores(weights.offset[:, None, None] - costs, factors[chunk, :, place])
    scores = barrier(scores.reshape(len(queries), -1))
    scores, best = lax.top_k(scores, min(k, scores.shape[1]))
    rows = jnp.take_along_axis(blocks, best // BLOCK, 1) * BLOCK + best % BLOCK
    return scores * weights.scale[:, None], rows


def _scores(sums: Array, factors: Array) -> Array:
    return jnp.where(factors > 0, sums * factors, -jnp.inf)


def _costs_by_popcounts(masks: Array, words: Array) -> Array:
    """Return the sum of one query's sizes where its bits differ from those of `words` [W, ...]."""
    differing = [word ^ masks[0, number] for number, word in enumerate(words)]
    counts = [
        lax.population_count(bits & masks[1 + digit, number]) << digit
        for number, bits in enumerate(differing)
        for digit in range(DIGITS)
    ]
    return reduce(jnp.add, counts).astype(jnp.int32).astype(jnp.float32)


def _block_maxima_by_products(weights: Weights, words: Array, factors: Array) -> Array:
    """Return each query's best score in each block, [Q, blocks]. bfloat16 holds sizes exactly."""
    width = 32 * words.shape[1]
    signed = jnp.where(weights.flags, weights.sizes, -weights.sizes)
    cost_of_zeros = weights.sizes.sum(1, where=weights.flags)[:, None]
    matrix = jnp.pad(signed, ((0, 0), (0, width - signed.shape[1])))[:, _bit_order(width)]
    matrix = barrier(matrix.astype(jnp.bfloat16))

    def maxima(chunk: tuple[Array, Array]) -> Array:
        its_words, its_factors = chunk
        bits = barrier(_unpacked(its_words.reshape(-1, CHUNK)).astype(jnp.bfloat16))
        products = barrier(jnp.matmul(matrix, bits, preferred_element_type=jnp.float32))
        sums = weights.offset[:, None] - (cost_of_zeros - products)
        scores = _scores(sums, its_factors.reshape(1, CHUNK)).reshape(len(matrix), BLOCK, -1)
        return reduce(jnp.maximum, [scores[:, member] for member in range(BLOCK)])

    return lax.map(maxima, (words, factors)).swapaxes(0, 1).reshape(len(matrix), -1)


def _unpacked(words: Array) -> Array:
    """Turn words [W, N] into integers [32·W, N] of 0 and 1, from each word's lowest bit up."""
    shifts = np.arange(32, dtype=np.uint32)[None, :, None]
    return (words[:, None] >> shifts & 1).astype(jnp.int32).reshape(-1, words.shape[1])


def _bit_order(width: int) -> np.ndarray:
    """Return the code's bit in each row of `_unpacked`. A byte's first bit is its highest."""
    return np.arange(width) ^ 7
