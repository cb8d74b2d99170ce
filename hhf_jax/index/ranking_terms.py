"""What another engine needs of a query to rank stored codes as we do. The ONNX model gives it.

Every kind of index has the same rule. Two codes are compared by counting the bits in which they
differ within each of the `masks`, and summing those counts times some weights. `weights` has three
rows of them:

1. The first row compares the items with `query_bits`. The five nearest become the advisers.
2. The second row compares the items with `query_bits` again.
3. The third row compares the items with each adviser, which is the query expansion.

An item's cost is the sum of the last two steps, less the `offset`, over the item's `length`. The
lowest cost is the best.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hhf_jax.fitted import FittedCode, ranking
from hhf_jax.hamming import weighted
from hhf_jax.index.search_codes import joined

Terms = dict[str, Array]
ADVISERS = 5
PLAIN_COSTS = (weighted.UNIT, 2 * weighted.UNIT, 1)  # of a weight's two digits, and of any bit
# A search adds the advisers' mean to the query's main code. That makes the code's mean size about
# this, and each of the two then has a share of one over it.
EXPANDED_SIZE = 1.75


def of_a_main_code(code: Array) -> Terms:
    """Return the terms of a run's code. The last mask makes an exact copy come first."""
    flags = *ranking.binary_digits(weighted.weights(code), 2), _all(code)
    costs = [cost * jnp.ones(len(code)) for cost in PLAIN_COSTS]
    return _terms(joined(code, None), [_mask(x, None) for x in flags], _unexpanded(costs))


def of_two_codes(code: Array, detail: Array, blend: weighted.Blend) -> Terms:
    """Return the terms of a picture search. Its query expansion is made linear in the advisers."""
    of_code = *ranking.binary_digits(weighted.weights(code), 2), _all(code)
    of_detail = *ranking.binary_digits(weighted.weights(detail), 2), _all(detail)
    masks = [_mask(flags, _all(detail, False)) for flags in of_code]
    masks += [_mask(_all(code, False), flags) for flags in of_detail]
    zero = jnp.zeros(len(code))

    def costs_with(code_weight: float) -> list[Array]:
        factor = weighted.code_factor(code, detail, code_weight)
        return [factor, 2 * factor, zero, *(zero + cost for cost in PLAIN_COSTS)]

    if not blend.advisers:
        return _terms(joined(code, detail), masks, _unexpanded(costs_with(blend.code_weight)))
    share = blend.code_weight / EXPANDED_SIZE
    whole_cost = weighted.UNIT * weighted.weights(detail).sum(1)
    pull = share * whole_cost / (ADVISERS * code.shape[1])
    of_an_adviser = [zero, zero, pull, zero, zero, zero]
    rows = [costs_with(weighted.EXPANSION_CODE_WEIGHT), costs_with(share), of_an_adviser]
    return _terms(joined(code, detail), masks, rows)


def of_a_fitted_code(fitted: FittedCode, code: Array) -> Terms:
    """Return the terms whose cost is minus the cosine, as `fitted.Table` computes it."""
    weights = ranking.weights_of(fitted, code)
    signed = jnp.where(weights.flags, weights.sizes, -weights.sizes)
    # Without the part that all queries share, the bits find better candidates by plain distance.
    centred = signed * weights.scale[:, None] / 2 - (fitted.decoder @ fitted.mean)[None]
    # Where those bits disagree with the weights' signs, a difference lowers the cost. A constant is
    # added to make every size positive, and the last mask takes it off again.
    sizes = jnp.where(centred >= 0, signed, -signed)
    offset = weights.offset + jnp.minimum(sizes, 0).sum(1)
    raised_by = 2**ranking.DIGITS
    digits = ranking.binary_digits(sizes + raised_by, ranking.DIGITS + 1)
    masks = [_mask(flags, None) for flags in (*digits, _all(code))]
    costs = [weights.scale * 2**digit for digit in range(len(digits))]
    costs.append(-raised_by * weights.scale)
    return _terms(joined(centred, None), masks, _unexpanded(costs), offset * weights.scale)


def _all(like: Array, flag: bool = True) -> Array:
    return jnp.full(like.shape, flag)


def _mask(of_code: Array, of_detail: Array | None) -> Array:
    """Lay flags out as a search code is, with none set in its padding."""
    values = [None if x is None else jnp.where(x, 1.0, -1.0) for x in (of_code, of_detail)]
    return joined(*values)


def _unexpanded(costs: list[Array]) -> list[list[Array]]:
    return [costs, costs, [jnp.zeros_like(cost) for cost in costs]]


def _side_by_side(arrays: list[Array]) -> Array:
    return jnp.concatenate([array[:, None] for array in arrays], 1)


def _terms(values: Array, masks: list[Array], rows: list[list[Array]], offset: Any = None) -> Terms:
    return {
        "query_bits": values >= 0,
        "masks": _side_by_side(masks) >= 0,
        "weights": _side_by_side([_side_by_side(costs) for costs in rows]),
        "offset": jnp.zeros(len(values)) if offset is None else offset,
    }
