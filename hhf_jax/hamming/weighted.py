"""Exact search by two codes at once, in which a query's more confident bits count for more.

Each bit of a query gets a weight from 0 to 3, by how far its real value lies from zero. For each
code, an item's weighted distance is the share of the query's total weight that lies on the bits
where the two differ. The item's cost is that distance for the detail code, plus `code_weight` times
that distance for the main code. Costs are scaled to integers, so the order is the same on any
device.

The search starts with query expansion: a first pass finds the few items that look most like the
query, and their mean code is added to the query's. That helps most for a class that the run never
saw.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.hamming.packing import pack_flags

UNIT = 64  # a differing detail bit costs UNIT times its weight, plus 1
FAR = 2**31 - 1
SEGMENT = 1 << 20
BLOCK = 256
EXPANSION_CODE_WEIGHT = 0.3  # the `code_weight` of the first pass


class Blend(NamedTuple):
    """How the two codes are made and combined. An index stores these fields by name."""

    code_weight: float  # the weight of the main code, where the detail code has 1
    whitening: float  # the detail code divides by the variances raised to this power
    turns: int  # the ITQ iterations that fit the detail code's planes to the collection
    advisers: int  # the number of neighbours for query expansion


class Query(NamedTuple):
    words: np.ndarray  # [3, W]: the signs, then the low and the high digit of each bit's weight
    factor: np.int32  # what one unit of a code bit's weight costs
    own: np.ndarray  # the packed code before query expansion, from which a radius is measured


def weights(values: Any) -> Any:
    """Return each bit's weight from 0 to 3, for NumPy's or JAX's codes [..., K].

    The weight is 1.25 times the value's size over the code's mean size, rounded, and at most 3.

    >>> weights(np.array([0.1, -0.9, 1.5, -1.5])).tolist()
    [0.0, 1.0, 2.0, 2.0]
    """
    sizes = abs(values) + 1e-30
    return (1.25 * sizes / sizes.mean(-1, keepdims=True)).round().clip(0, 3)


def code_factor(code: Any, detail: Any, code_weight: float) -> Any:
    """Return what one unit of a main bit's weight costs, where a detail bit's costs `UNIT`."""
    return (UNIT * code_weight * weights(detail).sum(-1) / weights(code).sum(-1)).round()


def _query(code: np.ndarray, detail: np.ndarray, code_weight: float, own: np.ndarray) -> Query:
    def planes(values: np.ndarray) -> np.ndarray:
        weight = weights(values)
        return np.asarray(pack_flags(np.stack([values >= 0, weight % 2 == 1, weight >= 2])))

    factor = np.int32(code_factor(code, detail, code_weight))
    return Query(np.hstack([planes(code), planes(detail)]), factor, own)


class Table:
    """Both packed codes of every item, on the devices. They are stored as [words, items]."""

    def __init__(self, codes: np.ndarray, details: np.ndarray) -> None:
        self.size, self.code_words, devices = len(codes), codes.shape[1], jax.local_devices()
        self._codes, self._segments = codes, []
        for number, start in enumerate(range(0, self.size, SEGMENT)):
            parts = [np.asarray(words[start : start + SEGMENT]) for words in (codes, details)]
            placed = jax.device_put(_transposed(*parts), devices[number % len(devices)])
            self._segments.append((placed, np.int32(len(parts[0]))))

    def nearest(
        self, code: np.ndarray, detail: np.ndarray, blend: Blend, k: int, radius: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the k cheapest items for a query's real codes, and their likeness.

        Likeness falls from 1 to −1 as the cost rises, and ties go to the earliest row. With
        `radius`, only items whose main code is within that Hamming distance count.
        """
        code, detail = np.asarray(code, np.float64), np.asarray(detail, np.float64)
        own = np.asarray(pack_flags(code[None] >= 0))[0]
        if blend.advisers:
            first_pass = _query(code, detail, EXPANSION_CODE_WEIGHT, own)
            rows, _ = self._scan(first_pass, blend.advisers, None)
            flags = np.unpackbits(self._codes[rows].view(np.uint8), axis=1, count=len(code))
            code = code / (np.abs(code).mean() + 1e-30) + (2 * flags.mean(0) - 1)
        query = _query(code, detail, blend.code_weight, own)
        rows, costs = self._scan(query, k, radius)
        highest = query.factor * weights(code).sum() + UNIT * weights(detail).sum() + len(detail)
        return rows, 1 - 2 * costs / highest

    def _scan(self, query: Query, k: int, radius: int | None) -> tuple[np.ndarray, np.ndarray]:
        reach = np.int32(FAR if radius is None else min(radius, FAR))
        pending = [_costs(*s, query, reach, code_words=self.code_words) for s in self._segments]
        found = [_cheapest(np.asarray(costs), k) for costs in pending]
        rows = np.concatenate([rows + number * SEGMENT for number, (rows, _) in enumerate(found)])
        costs = np.concatenate([costs for _, costs in found])
        order = np.argsort(costs, kind="stable")[:k]
        return rows[order], costs[order]


def _transposed(codes: np.ndarray, details: np.ndarray) -> np.ndarray:
    capacity = dispatch.bucket(len(codes), per_doubling=4)
    table = np.zeros((codes.shape[1] + details.shape[1], capacity), np.uint32)
    for start in range(0, len(codes), 4096):  # in pieces that stay in the cache
        piece = np.hstack([codes[start : start + 4096], details[start : start + 4096]])
        table[:, start : start + len(piece)] = piece.T
    return table


@dispatch.kernel
def _costs(table: Array, size: Any, query: Query, radius: Any, *, code_words: int) -> Array:
    signs, low, high = query.words
    differing = [table[word] ^ signs[word] for word in range(len(table))]
    ones = lax.population_count
    each = [ones(x & low[word]) + 2 * ones(x & high[word]) for word, x in enumerate(differing)]

    def total(parts: list[Array]) -> Array:
        return reduce(jnp.add, parts).astype(jnp.int32)

    costs = query.factor * total(each[:code_words]) + UNIT * total(each[code_words:])
    costs += total([ones(x) for x in differing[code_words:]])  # so that an exact copy comes first
    near = total([ones(table[word] ^ query.own[word]) for word in range(code_words)]) <= radius
    return jnp.where(near & (jnp.arange(table.shape[1]) < size), costs, FAR)


def _cheapest(costs: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a superset of the k cheapest rows, in row order, and their costs.

    The minima of k blocks belong to k different items, so the k-th least minimum is an upper bound
    on the k-th least cost.
    """
    minima = costs.reshape(BLOCK, -1).min(0) if len(costs) > 4 * BLOCK * k else costs
    bound = np.partition(minima, k - 1)[k - 1] if k <= len(minima) else FAR
    rows = np.flatnonzero(costs <= min(bound, FAR - 1))
    return rows, costs[rows]
