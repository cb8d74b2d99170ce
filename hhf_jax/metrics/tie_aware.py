"""Average precision, averaged over every order of tied items (He et al., CVPR 2018).

It needs only how many items, and how many relevant ones, lie at each distance.
"""

import jax.numpy as jnp
from jax import Array, lax

from hhf_jax import dispatch


@dispatch.kernel
def expected_precision_sum(histograms: tuple[Array, Array], top_n: Array) -> Array:
    """Return each query's expected Σ precision at the relevant items in the top N."""
    n, r, ahead, relevant_ahead = _groups(*histograms)
    return _group_sum(n, r, jnp.clip(top_n - ahead, 0, n), ahead, relevant_ahead).sum(1)


@dispatch.kernel
def expected_average_precision(
    histograms: tuple[Array, Array], top_n: Array, *, reach: int
) -> Array:
    """Return each query's expected AP: Σ precision, divided by the relevant items in the top N.

    One group of tied items straddles rank N. The divisor depends on x, the number of that group's
    relevant items that fall within the top N. x is hypergeometric, and the expectation covers
    `reach` values on each side of its mode.
    """
    n, r, ahead, relevant_ahead = _groups(*histograms)
    whole = ahead + n < top_n
    settled = _group_sum(n, r, n, ahead, relevant_ahead).sum(1, where=whole, keepdims=True)
    cut = whole.sum(1, keepdims=True)
    n, r, ahead, relevant_ahead = (
        jnp.take_along_axis(x, cut, 1) for x in (n, r, ahead, relevant_ahead)
    )
    places = top_n - ahead
    x, chance = _hypergeometric(n, r, places, reach)
    sums = settled + _group_sum(places, x, places, ahead, relevant_ahead)
    return (chance * sums / jnp.maximum(relevant_ahead + x, 1)).sum(1)


def _groups(items: Array, relevant: Array) -> tuple[Array, Array, Array, Array]:
    return items, relevant, jnp.cumsum(items, 1) - items, jnp.cumsum(relevant, 1) - relevant


def _group_sum(n: Array, r: Array, t: Array, c: Array, c_plus: Array) -> Array:
    """Return (r/n)·Σⱼ [c⁺ + 1 + (j − 1)(r − 1)/(n − 1)] / (c + j), for j from 1 to t.

    That is the expected Σ precision over the first t places of a group of n items, r of them
    relevant, behind c items, c⁺ of them relevant.
    """
    harmonic = _harmonic_span(c.astype(jnp.float32), t.astype(jnp.float32))
    rate = (r - 1) / jnp.maximum(n - 1, 1)
    return r / jnp.maximum(n, 1) * ((c_plus + 1) * harmonic + rate * (t - (c + 1) * harmonic))


def _harmonic_span(c: Array, t: Array) -> Array:
    """Return Σ 1/(c + j) for j from 1 to t. A difference of harmonic numbers is imprecise."""

    def add_term(j: Array, so_far: Array) -> Array:
        return so_far + jnp.where(j <= t, 1 / (c + j), 0)

    exact = 16
    # A loop compiles in a fraction of the time that sixteen terms written out would take.
    head = lax.fori_loop(1, exact + 1, add_term, jnp.zeros_like(c))
    start, rest = c + exact + 0.5, jnp.maximum(t - exact, 0)
    return head + jnp.log1p(rest / start) + ((start + rest) ** -2 - start**-2) / 24


def _hypergeometric(n: Array, r: Array, t: Array, reach: int) -> tuple[Array, Array]:
    """Return the likely numbers of relevant items among t drawn, and their probabilities.

    Each probability follows from its neighbour's by a ratio, outwards from the mode.
    """
    least, most = jnp.maximum(t - (n - r), 0), jnp.minimum(r, t)
    mode = jnp.clip(((t + 1) * ((r + 1) / (n + 2))).astype(jnp.int32), least, most)
    steps = jnp.arange(1, reach + 1)[None]

    def ratio(x: Array) -> Array:  # P(x) / P(x − 1)
        return (r - x + 1) / x * ((t - x + 1) / (n - r - t + x))

    up = jnp.cumprod(jnp.where(mode + steps <= most, ratio(mode + steps), 0), 1)
    down = jnp.cumprod(jnp.where(mode - steps >= least, 1 / ratio(mode - steps + 1), 0), 1)
    x = jnp.clip(jnp.concatenate([mode, mode + steps, mode - steps], 1), least, most)
    weights = jnp.concatenate([jnp.ones(mode.shape), up, down], 1)
    return x, weights / weights.sum(1, keepdims=True)
