"""SDC, which needs no labels: codes learn the order of their features' similarities."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax import arrays
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError
from hhf_jax.losses.terms import mean, real_rows, signs, unit


def sdc_loss(codes: AnyArray, features: AnyArray, *, where: AnyArray | None = None) -> Array:
    """Similarity Distribution Calibration: mean |cos − target| + mean (1 − cos(u, sign u)).

    The first half of the batch is paired with the second, and the n pairs are ranked by the cosine
    of their `features` [N, D]. Rank r has the target 2·Q((r − ½)/n) − 1, where Q is the quantile
    function of Beta(5, 5). That spreads the features' narrow range of cosines over the whole range
    of the codes' cosines.

    >>> codes = jnp.array([[1.0, 1.0], [1.0, -1.0]])  # one pair, whose target is 0
    >>> float(sdc_loss(codes, jnp.eye(2))) < 1e-5
    True
    """
    codes, real = real_rows(codes, where)
    features = jnp.asarray(arrays.as_array(features), jnp.float32)
    if features.ndim != 2 or len(features) != len(codes):
        raise InputError(f"features must be [{len(codes)}, D], not {features.shape}.")
    places, count = jnp.arange(len(codes) // 2), real.sum() // 2
    real_first, paired = jnp.argsort(~real, stable=True), places < count

    def cosines(vectors: Array) -> Array:
        vectors = unit(jnp.where(real[:, None], vectors, 1))
        return (vectors[real_first[places]] * vectors[real_first[places + count]]).sum(1)

    ranked = cosines(codes)[jnp.argsort(jnp.where(paired, cosines(features), 2))]
    targets = 2 * _beta_quantile((places + 0.5) / count.clip(1)) - 1
    alignment = (unit(codes) * unit(signs(codes))).sum(1)
    return mean(jnp.abs(ranked - targets), paired) + mean(1 - alignment, real)


def _beta_quantile(shares: Array) -> Array:
    """Return quantiles of Beta(5, 5), by inverting its polynomial distribution function."""
    x = np.linspace(0, 1, 2049)
    cumulative = x**5 * np.polyval([70, -315, 540, -420, 126], x)
    return jnp.interp(shares, np.maximum.accumulate(cumulative), x)
