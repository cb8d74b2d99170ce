"""Constructing codewords that lie far apart."""

import numpy as np

from hhf_jax.arrays import AnyArray, on_host
from hhf_jax.codes import assignment
from hhf_jax.codes.bounds import dimension, distance_bounds
from hhf_jax.errors import InputError

MAX_CLASSES = 1 << 20


def codebook(
    bits: int, num_classes: int, *, class_means: AnyArray | None = None, seed: int = 0
) -> np.ndarray:
    """Return one ±1 codeword per class, [num_classes, bits] float32, all distinct.

    They are words of a binary linear code, found by a local search that ends at the best known
    minimum distance or after a fixed number of moves. The same arguments give the same words.
    Given `class_means` [num_classes, D] in any feature space, for up to 4,096 classes, similar
    classes get near words. Otherwise classes get them at random.

    >>> words = codebook(12, 100)
    >>> int((12 - (words @ words.T)[np.triu_indices(100, 1)].max()) / 2)
    4
    """
    if num_classes > MAX_CLASSES:
        raise InputError(f"A codebook has at most {MAX_CLASSES:,} words, not {num_classes:,}.")
    rng = np.random.default_rng(seed)
    columns = _generator(bits, num_classes, rng)
    messages = rng.permutation(1 << dimension(bits, num_classes)).astype(np.uint32)
    if class_means is None:
        return _signs(messages[:num_classes], columns)
    means = on_host(class_means, "class_means").astype(np.float64)
    if (
        means.ndim != 2
        or not len(means) == num_classes <= assignment.MAX_CLASSES
        or not np.isfinite(means).all()
    ):
        raise InputError(
            f"class_means must be finite and [{num_classes}, D], for at most "
            f"{assignment.MAX_CLASSES:,} classes. It has shape {means.shape}."
        )
    return assignment.assign(_signs(messages, columns), means, rng)


def _signs(messages: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return 1 - 2 * _parity(messages[:, None] & columns).astype(np.float32)


def _generator(bits: int, num_classes: int, rng: np.random.Generator) -> np.ndarray:
    """Return the columns of a generator matrix, each as an integer of k bits.

    A move takes out a random column and puts in the one that most lowers Σ 4^−weight over the
    nonzero words. One Walsh-Hadamard transform scores all 2^k candidates at once.
    """
    k = dimension(bits, num_classes)
    goal, _ = distance_bounds(bits, num_classes)
    messages = np.arange(1 << k, dtype=np.uint32)
    columns = np.resize(1 + rng.permutation(messages[:-1]), bits).astype(np.uint32)
    columns[:k] = 1 << np.arange(k)  # full rank from the start
    weights = np.zeros(len(messages), np.int16)
    for column in columns:
        weights += _parity(messages & column)
    weights[0] = 4 * bits  # so that the zero word never sets the minimum distance
    best = columns.copy()
    best_distance = weights.min()
    penalties = (4.0 ** -np.minimum(np.arange(5 * bits + 1), 30)).astype(np.float32)
    for move in range(np.clip((1 << 26) >> k, 2 * bits if k < 18 else 64, 20_000)):
        if best_distance >= goal:
            break
        place = rng.integers(bits)
        weights -= _parity(messages & columns[place])
        cost = _walsh_hadamard(penalties[weights - weights.min()])
        if move % (4 * bits) == 4 * bits - 1:
            cost[columns[place]] = np.inf  # force a change, to leave a local minimum
        columns[place] = rng.choice(np.flatnonzero(cost == cost.min()))
        weights += _parity(messages & columns[place])
        if weights.min() > best_distance:
            best = columns.copy()
            best_distance = weights.min()
    return best


def _parity(values: np.ndarray) -> np.ndarray:
    return np.bitwise_count(values) & 1


def _walsh_hadamard(values: np.ndarray) -> np.ndarray:
    """Return Σ_m values[m]·(−1)^(m·g) for every g. Each matrix product does six binary digits."""
    digits = len(values).bit_length() - 1
    for done in range(0, digits, 6):
        size = 1 << min(6, digits - done)
        values = (values.reshape(size, -1).T @ hadamard(size)).reshape(-1)
    return values


def hadamard(size: int) -> np.ndarray:
    """Return Sylvester's ±1 Hadamard matrix, for a size that is a power of two."""
    index = np.arange(size, dtype=np.uint32)
    return _signs(index, index)


def csq_centers(bits: int, num_classes: int, *, seed: int = 0) -> np.ndarray:
    """Return CSQ's centres: rows of [H; −H] if there are enough, or else random balanced words."""
    if bits & (bits - 1) == 0 and num_classes <= 2 * bits:
        return np.concatenate([hadamard(bits), -hadamard(bits)])[:num_classes]
    halves = np.where(np.arange(bits) < bits // 2, np.float32(-1), np.float32(1))
    drawn = np.random.default_rng(seed).permuted(np.tile(halves, (4 * num_classes, 1)), axis=1)
    first_seen = np.sort(np.unique(np.packbits(drawn > 0, axis=1), axis=0, return_index=True)[1])
    return drawn[np.resize(first_seen, num_classes)]  # repeats only if balanced words run out
