"""What another engine needs of a query to rank stored codes as we do. The ONNX model gives it.

Every kind of index has the same rule. For an item, count the bits that differ from `query_bits`
within each of the `masks`, and sum those counts times the `weights`. The item's cost is that sum,
less the `offset`, over the item's `length`. The lowest cost is the best.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hhf_jax.fitted import FittedCode, ranking
from hhf_jax.hamming import weighted
from hhf_jax.index.search_codes import joined

Terms = dict[str, Array]


def of_two_codes(code: Array, detail: Array | None, code_weight: float) -> Terms:
    """Return the terms of a picture search without its query expansion, or of a main code alone.

    The last mask has every bit, at a cost of 1, so that an exact copy comes first.
    """
    of_code = ranking.binary_digits(weighted.weights(code), 2)
    one = jnp.ones(len(code))
    plain_costs = [weighted.UNIT * one, 2 * weighted.UNIT * one, one]
    if detail is None:
        masks = [_mask(flags, None) for flags in (*of_code, _all(code))]
        return _terms(joined(code, None), masks, plain_costs)
    of_detail = ranking.binary_digits(weighted.weights(detail), 2)
    factor = weighted.code_factor(code, detail, code_weight)
    masks = [_mask(flags, _all(detail, False)) for flags in of_code]
    masks += [_mask(_all(code, False), flags) for flags in (*of_detail, _all(detail))]
    return _terms(joined(code, detail), masks, [factor, 2 * factor, *plain_costs])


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
    return _terms(joined(centred, None), masks, costs, offset * weights.scale)


def _all(like: Array, flag: bool = True) -> Array:
    return jnp.full(like.shape, flag)


def _mask(of_code: Array, of_detail: Array | None) -> Array:
    """Lay flags out as a search code is, with none set in its padding."""
    values = [None if x is None else jnp.where(x, 1.0, -1.0) for x in (of_code, of_detail)]
    return joined(*values)


def _terms(values: Array, masks: list[Array], costs: list[Array], offset: Any = None) -> Terms:
    return {
        "query_bits": values >= 0,
        "masks": jnp.concatenate([mask[:, None] for mask in masks], 1) >= 0,
        "weights": jnp.concatenate([cost[:, None] for cost in costs], 1),
        "offset": jnp.zeros(len(values)) if offset is None else offset,
    }
