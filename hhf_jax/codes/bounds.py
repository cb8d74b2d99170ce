"""The minimum distance of the best binary linear code, and the paper's ζ.

The table holds A. E. Brouwer's bounds, as the GUAVA package for GAP distributes them.
`experiments/make_distance_table.py` writes it.
"""

import operator
from functools import cache
from importlib import resources

import numpy as np

from hhf_jax.errors import InputError

MAX_BITS = 256


@cache
def _table() -> np.ndarray:
    source = resources.files("hhf_jax.codes") / "distance_bounds.npz"
    with source.open("rb") as file, np.load(file) as bounds:
        return np.stack([bounds["lower"], bounds["upper"]], -1)


def dimension(bits: int, num_classes: int) -> int:
    """Return ⌈log₂ C⌉, at least 1: the dimension of a linear code with a word for every class."""
    if not (hasattr(bits, "__index__") and hasattr(num_classes, "__index__")):
        raise InputError(f"Bits and classes are whole numbers, not {bits!r} and {num_classes!r}.")
    if not 1 <= bits <= MAX_BITS:
        raise InputError(f"Codes have 1 to {MAX_BITS} bits, not {bits}.")
    if num_classes < 1:
        raise InputError(f"There must be at least one class, not {num_classes}.")
    needed = max((operator.index(num_classes) - 1).bit_length(), 1)
    if needed > bits:
        raise InputError(
            f"{bits} bits give {2**bits:,} codes, too few for {num_classes:,} classes. "
            f"Use at least {needed} bits."
        )
    return needed


def distance_bounds(bits: int, num_classes: int) -> tuple[int, int]:
    """Return the distance of the best known linear code, and the most that any could have."""
    k = dimension(bits, num_classes)
    lower, upper = _table()[bits, k]
    return int(lower), int(upper)


def min_distance(bits: int, num_classes: int) -> float:
    """Return d_min of the best [bits, ⌈log₂ C⌉] binary linear code, or its bounds' midpoint.

    >>> min_distance(12, 100)
    4.0
    """
    return sum(distance_bounds(bits, num_classes)) / 2


def zeta(bits: int, num_classes: int) -> float:
    """Return ζ = 1 − 2·d_min/K, the cosine between the best linear code's nearest two words.

    >>> round(zeta(12, 100), 3)
    0.333
    """
    return 1 - 2 * min_distance(bits, num_classes) / operator.index(bits)
