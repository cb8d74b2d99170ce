"""Computing a split's scores from its codes, with a description of the protocol."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from hhf_jax import metrics
from hhf_jax.config.settings import Scoring
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Items
from hhf_jax.errors import InputError
from hhf_jax.evaluation import neighbours
from hhf_jax.fitted import FittedCode
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.hamming.weighted import Blend
from hhf_jax.metrics import counting, ranking
from hhf_jax.metrics.relevance import Packed

CROWDED = 0.8  # at this `crowding` or above, a run has about one code a class
SHUFFLED_QUERIES = 1000
BY_LABELS = (
    "map", "map_tie_aware", "map_held_out", "map_chance", "eta_global", "eta_local", "crowding",
    "queries_without_hit",
)  # fmt: skip


@dataclass(frozen=True)
class Evaluation:
    scores: dict[str, Any]
    query_codes: np.ndarray
    database_codes: np.ndarray
    counts: counting.Counts | None  # None for data without labels
    neighbours: neighbours.Neighbours

    def with_scores(self, **more: Any) -> "Evaluation":
        return replace(self, scores=self.scores | more)


def cutoff(dataset: Dataset, split: Split, top_n: int | None) -> int:
    """Return the N of mAP@N."""
    return min(top_n or dataset.top_n or len(split.database), len(split.database))


def mean_average_precision(
    queries: np.ndarray,
    database: np.ndarray,
    dataset: Dataset,
    split: Split,
    top_n: int | None,
    denominator: Any,
) -> float:
    """Return the mAP alone, from the real-valued codes of the split's queries and database."""
    labels = dataset.labels_among(split.scored_classes)
    both = queries >= 0, database >= 0, labels[split.query], labels[split.database]
    top_n = cutoff(dataset, split, top_n)
    return float(
        metrics.mean_average_precision(*both, top_n=top_n, ties="average", denominator=denominator)
    )


def score_codes(
    queries: np.ndarray,
    database: np.ndarray,
    features: Items | None,
    dataset: Dataset,
    split: Split,
    scoring: Scoring,
    searched_by: Blend | FittedCode | None,
    cutoffs: Sequence[int] = (),
) -> Evaluation:
    """Score the real-valued codes of the split's queries and database.

    The neighbours kept need the `features`, and `map_at` needs `cutoffs`.
    """
    if np.isnan(queries).any() or np.isnan(database).any():
        raise InputError("Some codes hold NaN. Check the inputs and the weights.")
    top_n = cutoff(dataset, split, scoring.top_n)
    counts = None
    scores = dict.fromkeys(BY_LABELS)
    over: Any = scoring.denominator
    with ThreadPoolExecutor(1) as pool:  # on small data, both mostly wait for the compiler
        finding = pool.submit(neighbours.find, features, split, queries, database, searched_by)
        if dataset.class_names:
            counts, scores = _by_labels(queries, database, dataset, split, top_n, over)
    near = finding.result()
    if counts is not None and cutoffs:
        at = partial(ranking.scores_from, counts, size=len(database), ties="average")
        scores["map_at"] = {
            str(n): float(at(min(n, len(database)), denominator=over).mean()) for n in cutoffs
        }
    scores |= near.scores() | {
        "hpe": _number(metrics.hash_position_error(database)),
        "bit_bias": _number(metrics.bit_bias(database >= 0)),
        "distinct_codes": metrics.distinct_codes(database >= 0),
        "top_n": top_n,
        "denominator": scoring.denominator,
        "queries": len(queries),
        "database": len(database),
        "bits": database.shape[1],
    }
    return Evaluation(scores, queries, database, counts, near)


def _by_labels(
    queries: np.ndarray, database: np.ndarray, dataset: Dataset, split: Split, top_n: int, over: Any
) -> tuple[counting.Counts, dict[str, Any]]:
    labels = dataset.labels_among(split.scored_classes)
    size = len(database)
    packed = ranking.prepare(
        queries >= 0, database >= 0, labels[split.query], labels[split.database]
    )
    counts = counting.count(*packed)
    average_precisions = ranking.scores_from(counts, top_n, size, "average", over)
    is_trained = np.isin(split.database, split.train).any()
    eta_global, eta_local = metrics.distance_ratios(database, labels[split.database])
    return counts, {
        "map": _number(average_precisions.mean()),
        "map_tie_aware": _number(average_precisions.mean()),
        "map_held_out": _held_out(packed[0], packed[2], top_n / size, over) if is_trained else None,
        "map_chance": _chance(packed, top_n, over),
        "eta_global": _number(eta_global),
        "eta_local": _number(eta_local),
        "crowding": _crowding(database, labels[split.database]),
        "queries_without_hit": int((average_precisions == 0).sum()),
    }


def _held_out(queries: Packed, bits: int, depth: float, over: Any) -> float | None:
    """Return the mAP when each query searches the other queries.

    The ranking is cut at the share `depth` of them, as it is in the database. A query that shares
    a label with no other is left out, since no code could find it anything.
    """
    counts = counting.count(queries, queries, bits)
    items = np.array(counts.items)
    relevant = np.array(counts.relevant)
    items[:, 0] -= 1  # each query has found itself
    relevant[:, 0] -= 1
    has_match = relevant.sum(1) > 0
    if not has_match.any():
        return None
    others = len(items) - 1
    counts = counting.Counts(items[has_match], relevant[has_match])
    top_n = max(round(depth * others), 1)
    return _number(ranking.scores_from(counts, top_n, others, "average", over).mean())


def _chance(packed: tuple[Packed, Packed, int], top_n: int, over: Any) -> float:
    """Return the mAP of queries that each have one query's code and another's labels.

    That is more than a class's share of the database, if the database's codes are sorted by class.
    """
    queries, database, bits = packed
    count = len(queries.codes)
    own, other = np.random.default_rng(0).integers(count, size=(2, SHUFFLED_QUERIES))
    shuffled = jax.tree.map(lambda x: np.asarray(x)[own], queries)
    shuffled = shuffled._replace(codes=np.asarray(queries.codes)[other])
    counts = counting.count(shuffled, database, bits)
    return float(ranking.scores_from(counts, top_n, len(database.codes), "average", over).mean())


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _crowding(codes: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of items that have one of the C commonest codes, for C classes."""
    sizes = np.unique(pack_flags(codes >= 0), axis=0, return_counts=True)[1]
    classes = labels.any(0).sum() if labels.ndim == 2 else len(np.unique(labels))
    return float(np.sort(sizes)[::-1][:classes].sum() / len(codes))


def crowding_remark(scores: dict[str, Any]) -> str | None:
    """Return an explanation for the user, if a run has about one code a class."""
    if (scores.get("crowding") or 0) < CROWDED:
        return None
    if scores.get("neighbours_kept") is None:  # they are another program's codes
        return None
    searched = scores.get("neighbours_kept_in_search") is not None
    remedy = (
        "hhf search tells them apart by a second, label-free code."
        if searched
        else "To tell them apart, train with --loss itq, which uses no labels."
    )
    return (
        f"This run has about one code a class: {scores['crowding']:.0%} of the items use only as "
        "many codes as there are classes. mAP rewards this, but such a code names the class and "
        f"no item within it. {remedy}"
    )


def summary(scores: dict[str, Any]) -> str:
    """Return the scores as a command prints them."""

    def figure(name: str) -> str:
        return "n/a" if scores[name] is None else f"{scores[name]:.4f}"

    bits = scores["bits"]
    sizes = f"{scores['queries']:,} queries in {scores['database']:,} items"
    spread = f"bit bias {figure('bit_bias')}, {scores['distinct_codes']:,} distinct codes"
    kept = f"neighbours kept: {figure('neighbours_kept')} by the code"
    if scores["neighbours_kept_in_search"] is not None:
        kept += f", {figure('neighbours_kept_in_search')} in a search"
    if scores["map"] is None:
        lines = [
            f"{kept}, at {bits} bits",
            f"protocol: {scores['protocol']}",
            f"{sizes}, with no labels and so no mAP",
            f"HPE {figure('hpe')}, {spread}",
        ]
        return "\n".join(lines)

    lines = [
        f"mAP@{scores['top_n']} {figure('map')} at {bits} bits, averaged over all orders of ties"
    ]
    lines += [f"mAP@{n} {value:.4f}" for n, value in scores.get("map_at", {}).items()]
    if scores["denominator"] != "retrieved":
        lines.append(f"denominator: {scores['denominator']}")
    if scores["map_held_out"] is not None:
        lines.append(
            f"held-out mAP {figure('map_held_out')}: each query searches the other queries, which "
            "training never saw, as in most indexes"
        )
    lines += [
        f"protocol: {scores['protocol']}",
        f"{sizes}; {scores['queries_without_hit']:,} found nothing relevant",
        f"HPE {figure('hpe')}, eta_global {figure('eta_global')}, "
        f"eta_local {figure('eta_local')}, {spread}",
    ]
    if scores["neighbours_kept"] is not None:
        lines.append(kept)
    return "\n".join(lines)
