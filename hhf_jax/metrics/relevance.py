"""The inputs and outputs that all the ranking routines share."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp

from hhf_jax.arrays import AnyArray


class Packed(NamedTuple):
    codes: Any  # uint32 [N, words]
    labels: Any  # int32 [N], or multi-hot packed as uint32 [N, words]


Shared = tuple[Packed, Any, Any]  # the padded database, its real size, and N or None


class Counts(NamedTuple):
    """What a pass over the database has counted for each query."""

    items: Any  # [Q, K + 1]: the items at each distance
    relevant: Any  # [Q, K + 1]: the relevant ones among them
    precision_sum: Any = None  # [Q]: Σ precision at each relevant item of the stable top N
    hits: Any = None  # [Q]: the number of those items


def related(left: AnyArray, right: AnyArray, multi_label: bool) -> Any:
    """Return whether two items share a label, as `Packed` holds labels. Leading axes broadcast."""
    if not multi_label:
        return jnp.equal(left, right)
    return reduce(jnp.bitwise_or, [left[..., w] & right[..., w] for w in range(left.shape[-1])]) > 0
