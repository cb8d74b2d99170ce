"""Average precision and precision curves of a Hamming ranking."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError
from hhf_jax.hamming import search
from hhf_jax.hamming.packing import pack_flags, pack_signs
from hhf_jax.metrics import counting, tie_aware
from hhf_jax.metrics.relevance import Counts, Packed, related

Ties = Literal["stable", "average"]
Denominator = Literal["retrieved", "capped", "relevant"]


def mean_average_precision(
    query_codes: AnyArray,
    database_codes: AnyArray,
    query_labels: AnyArray,
    database_labels: AnyArray,
    *,
    top_n: int | None = None,
    ties: Ties = "stable",
    denominator: Denominator = "retrieved",
) -> Array:
    """Return mAP@N, the mean of `average_precision`. A query that finds nothing scores 0.

    >>> database = np.array([[1, 1], [1, -1], [-1, -1]])
    >>> score = mean_average_precision(database[:1], database, np.array([7]), np.array([7, 0, 7]))
    >>> round(float(score), 4)  # (1/1 + 2/3) / 2
    0.8333
    """
    ranking = (query_codes, database_codes, query_labels, database_labels)
    return jax.device_put(_scores(ranking, top_n, ties, denominator).mean())


def average_precision(
    query_codes: AnyArray,
    database_codes: AnyArray,
    query_labels: AnyArray,
    database_labels: AnyArray,
    *,
    top_n: int | None = None,
    ties: Ties = "stable",
    denominator: Denominator = "retrieved",
) -> Array:
    """Return each query's AP@N: Σ precision at the relevant items in its top N, over a divisor.

    `top_n=None` ranks the whole database. Items at one distance stay in database order if `ties`
    is "stable"; "average" gives the mean over all their orders. The `denominator` is the number of
    relevant items in the top N ("retrieved", as in the paper), of all relevant items ("relevant"),
    or the lesser of that and N ("capped").
    """
    ranking = (query_codes, database_codes, query_labels, database_labels)
    return jax.device_put(_scores(ranking, top_n, ties, denominator))


def precision_recall(
    query_codes: AnyArray,
    database_codes: AnyArray,
    query_labels: AnyArray,
    database_labels: AnyArray,
) -> tuple[Array, Array]:
    """Return the mean precision and recall within each Hamming radius from 0 to K, each [K + 1].

    Precision is the mean over the queries that find any item within the radius, and recall over
    those that have any relevant item. Either is 0 where there is no such query.
    """
    ranking = (query_codes, database_codes, query_labels, database_labels)
    precision, recall = radius_curve(counting.count(*prepare(*ranking)))
    return jax.device_put((_nan_if_invalid(precision, ranking), _nan_if_invalid(recall, ranking)))


def precision_at(
    query_codes: AnyArray,
    database_codes: AnyArray,
    query_labels: AnyArray,
    database_labels: AnyArray,
    cutoffs: Sequence[int],
    *,
    ties: Ties = "stable",
) -> Array:
    """Return the mean share of relevant items in the top N, for each N in `cutoffs`.

    An N beyond the database counts as the whole database.
    """
    _check_choice("ties", ties, Ties)
    ranking = (query_codes, database_codes, query_labels, database_labels)
    queries, database, bits = prepare(*ranking)
    tops = np.array([_top_n(n, len(database.codes)) for n in np.atleast_1d(cutoffs)], np.int32)
    if ties == "average" or len(tops) == 0:
        curve = rank_curve(counting.count(queries, database, bits), tops)
        return jax.device_put(_nan_if_invalid(curve, ranking))
    found, step = jnp.zeros(len(tops)), max((1 << 23) // int(tops.max()), 1)
    for start in range(0, len(queries.codes), step):
        codes, labels = (x[start : start + step] for x in queries)
        _, rows = search(codes, database.codes, int(tops.max()))
        hits = related(labels[:, None], jnp.asarray(database.labels)[rows], labels.ndim == 2)
        found += jnp.cumsum(hits.sum(0))[tops - 1]
    return jnp.asarray(_nan_if_invalid(found / tops / len(queries.codes), ranking))


def radius_curve(counts: Counts) -> tuple[AnyArray, AnyArray]:
    within, found = counts.items.cumsum(1), counts.relevant.cumsum(1)

    def mean_share(part: AnyArray, whole: AnyArray) -> AnyArray:
        return (part / whole.clip(1)).sum(0) / (whole > 0).sum(0).clip(1)

    return mean_share(found, within), mean_share(found, found[:, -1:])


def rank_curve(counts: Counts, tops: np.ndarray) -> AnyArray:
    """Return the expected precision at each of `tops`, over all orders of ties."""
    xp: Any = np if isinstance(counts.items, np.ndarray) else jnp
    ahead, density = counts.items.cumsum(1) - counts.items, counts.relevant / counts.items.clip(1)
    found = [((n - ahead).clip(0, counts.items) * density).sum(1).mean() for n in tops]
    return xp.asarray(found) / tops


def _scores(
    ranking: tuple[AnyArray, ...], top_n: int | None, ties: Ties, denominator: Denominator
) -> AnyArray:
    _check_choice("ties", ties, Ties)
    _check_choice("denominator", denominator, Denominator)
    queries, database, bits = prepare(*ranking)
    size = len(database.codes)
    top_n = _top_n(top_n, size)
    stable_n = top_n if ties == "stable" else None
    counts = counting.count(queries, database, bits, stable_n, denominator != "retrieved")
    return _nan_if_invalid(scores_from(counts, top_n, size, ties, denominator), ranking)


def _nan_if_invalid(scores: AnyArray, ranking: tuple[AnyArray, ...]) -> AnyArray:
    """Return NaN in place of the scores of NaN codes or soft labels, if jit hid those from us."""
    if not dispatch.tracing(ranking):
        return scores  # `prepare` would have refused them
    given = [arrays.as_array(x) for x in ranking]
    faults: list[Any] = [jnp.isnan(codes).any() for codes in given[:2]]
    faults += [arrays.has_soft_labels(labels).any() for labels in given[2:] if labels.ndim == 2]
    return jnp.where(jnp.array(faults).any(), jnp.nan, scores)


def scores_from(
    counts: Counts, top_n: int, size: int, ties: Ties, denominator: Denominator = "retrieved"
) -> AnyArray:
    """Return each query's AP@N: the sum of the precisions at its hits, over the `denominator`.

    To average over all orders of ties, it is enough to know how many items, and how many relevant
    items, lie at each distance. If N cuts through a tie, the number of hits varies too.
    """
    histograms = (counts.items, counts.relevant)
    if ties == "stable":
        sums, retrieved = counts.precision_sum, counts.hits
    elif denominator == "retrieved" and top_n < size:
        # By Hoeffding's bound, less than 1e-7 of the chance lies beyond 3√N from the mean.
        reach = dispatch.bucket(3 * math.isqrt(top_n) + 4, 16)
        function = partial(tie_aware.expected_average_precision, reach=reach)
        return dispatch.map_chunks(function, histograms, np.int32(top_n), 256)
    else:
        sums = dispatch.map_chunks(
            tie_aware.expected_precision_sum, histograms, np.int32(top_n), 1024
        )
        retrieved = counts.relevant.sum(1)
    divisor = retrieved if denominator == "retrieved" else counts.relevant.sum(1)
    return sums / divisor.clip(1, top_n if denominator == "capped" else None)


def prepare(*ranking: AnyArray) -> tuple[Packed, Packed, int]:
    """Check and pack the queries and the database, and return the number of bits too."""
    query_codes, database_codes, *labels = (dispatch.host_view(arrays.as_array(x)) for x in ranking)
    labels = arrays.numbered(*labels)
    sides = {"query": (query_codes, labels[0]), "database": (database_codes, labels[1])}
    words = [pack_signs(codes, f"{side}_codes") for side, (codes, _) in sides.items()]
    for side, (codes, side_labels) in sides.items():
        arrays.check_labels(side_labels, len(codes), f"{side}_labels")
        if len(codes) == 0:
            raise InputError(f"{side}_codes is empty, so there is nothing to score.")
    arrays.check_same_form(labels[0], labels[1], ("query_labels", "database_labels"))
    if (bits := query_codes.shape[1]) != database_codes.shape[1]:
        raise InputError(
            f"query_codes has {bits} bits and database_codes {database_codes.shape[1]}."
        )
    is_multi_hot = labels[0].ndim == 2
    labels = [pack_flags(x > 0) for x in labels] if is_multi_hot else arrays.int32_labels(*labels)
    return Packed(words[0], labels[0]), Packed(words[1], labels[1]), bits


def _top_n(top_n: int | None, size: int) -> int:
    if top_n is not None and (not isinstance(top_n, int | np.integer) or top_n < 1):
        raise InputError(f"N must be a whole number from 1 up, or None for all, not {top_n}.")
    return size if top_n is None else min(int(top_n), size)


def _check_choice(name: str, value: str, choices: Any) -> None:
    if value not in get_args(choices):
        raise InputError(f"{name} is one of {', '.join(get_args(choices))}, not {value!r}.")
