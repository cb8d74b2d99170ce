"""CNNH's first stage: target codes whose inner products follow which items share a label."""

import numpy as np

from hhf_jax import arrays
from hhf_jax.arrays import AnyArray
from hhf_jax.codes.bounds import MAX_BITS
from hhf_jax.errors import InputError

MAX_LABEL_SETS = 20_000
SWEEPS = 5


def cnnh_targets(labels: AnyArray, bits: int, *, seed: int = 0) -> np.ndarray:
    """Return ±1 targets [N, bits] as float32: the signs of an H that lowers ‖H·Hᵀ − K·S‖².

    S is +1 for items that share a label and −1 for others, and H lies in [−1, 1]. Items with the
    same labels share a row, so time grows with the square of the number of distinct label sets,
    which may be at most 20,000.

    >>> targets = cnnh_targets(np.array([0, 1, 0]), 8)
    >>> (targets @ targets[0]).tolist()
    [8.0, -8.0, 8.0]
    """
    labels = np.asarray(labels)
    arrays.check_labels(labels, len(labels))
    sets, rows, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    if len(sets) > MAX_LABEL_SETS or not 1 <= bits <= MAX_BITS:
        raise InputError(
            f"CNNH takes 1 to {MAX_BITS} bits and at most {MAX_LABEL_SETS:,} different sets of "
            f"labels, not {bits} and {len(sets):,}."
        )
    rng = np.random.default_rng(seed)
    relaxed = rng.uniform(-1, 1, (len(sets), bits))
    members = (sets > 0).astype(np.float32)
    for _ in range(SWEEPS):
        gram = relaxed.T * counts @ relaxed
        for row in rng.permutation(len(sets)):
            similar = members @ members[row] > 0 if sets.ndim == 2 else sets == sets[row]
            similar[row] = False
            _descend(relaxed, row, np.where(similar, 1.0, -1.0), counts, gram, rng)
    return np.where(relaxed >= 0, 1, -1).astype(np.float32)[rows.ravel()]


def _descend(
    relaxed: np.ndarray,
    row: int,
    similarity: np.ndarray,
    counts: np.ndarray,
    gram: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each entry of one row, in place, to the best of 33 values. The cost never rises.

    Let the row h stand for n items. Over the other rows j, let G = Σ nⱼ·hⱼhⱼᵀ and p = Σ nⱼ·Sⱼ·hⱼ.
    Up to a constant, the cost is n times 2·hᵀGh − 4K·hᵀp + n·(‖h‖² − K)².
    """
    own = relaxed[row]
    count = counts[row]
    bits = relaxed.shape[1]
    gram -= count * np.outer(own, own)
    pull = (similarity * counts) @ relaxed + count * own  # cancels the row's own term
    values = np.append(np.linspace(-1, 1, 32), 0)  # the last slot is for the current value
    for bit in rng.permutation(bits):
        values[-1] = own[bit]
        own[bit] = 0
        linear = 4 * (gram[bit] @ own - bits * pull[bit])
        length = own @ own + values**2
        costs = 2 * gram[bit, bit] * values**2 + linear * values + count * (length - bits) ** 2
        own[bit] = values[costs.argmin()]
    gram += count * np.outer(own, own)
