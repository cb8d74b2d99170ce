"""From codes to scores that name their protocol."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hhf_jax import metrics
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.metrics import counting, ranking

Encode = Callable[[np.ndarray], np.ndarray]  # rows to real-valued codes


@dataclass(frozen=True)
class Evaluation:
    scores: dict[str, Any]
    query_codes: np.ndarray
    database_codes: np.ndarray
    counts: counting.Counts


def cutoff(dataset: Dataset, split: Split, top_n: int | None) -> int:
    """N of mAP@N."""
    return min(top_n or dataset.top_n or len(split.database), len(split.database))


def mean_average_precision(
    encode: Encode, dataset: Dataset, split: Split, top_n: int | None
) -> float:
    labels, sides = dataset.labels_among(split.scored_classes), (split.query, split.database)
    both = [*map(encode, sides), *(labels[rows] for rows in sides)]
    return float(metrics.mean_average_precision(*both, top_n=cutoff(dataset, split, top_n)))


def evaluate(encode: Encode, dataset: Dataset, split: Split, top_n: int | None) -> Evaluation:
    queries, database = encode(split.query), encode(split.database)
    labels = dataset.labels_among(split.scored_classes)
    size, top_n = len(database), cutoff(dataset, split, top_n)
    packed = ranking.prepare(queries, database, labels[split.query], labels[split.database])
    counts = counting.count(*packed, top_n)
    eta_global, eta_local = metrics.distance_ratios(database, labels[split.database])
    measured = {
        "map": ranking.scores_from(counts, top_n, size, "stable").mean(),
        "map_tie_aware": ranking.scores_from(counts, top_n, size, "average").mean(),
        "hpe": metrics.hash_position_error(database),
        "eta_global": eta_global,
        "eta_local": eta_local,
        "bit_bias": metrics.bit_bias(database),
    }
    scores: dict[str, Any] = {
        k: float(v) if math.isfinite(v) else None for k, v in measured.items()
    }
    scores |= {
        "distinct_codes": metrics.distinct_codes(database),
        "top_n": top_n,
        "queries": len(queries),
        "queries_without_hit": int((counts.hits == 0).sum()),
        "database": size,
        "bits": database.shape[1],
    }
    return Evaluation(scores, queries, database, counts)


def summary(scores: dict[str, Any]) -> str:
    shown = {
        k: "n/a" if v is None else f"{v:.4f}" if isinstance(v, float) else v
        for k, v in scores.items()
    }
    return (
        "mAP@{top_n} {map} with ties in database order, {map_tie_aware} tie-aware, at {bits} bits\n"
        "protocol: {protocol}\n"
        "{queries:,} queries in {database:,} items; "
        "{queries_without_hit:,} found nothing relevant\n"
        "HPE {hpe}, eta_global {eta_global}, eta_local {eta_local}, bit bias {bit_bias}, "
        "{distinct_codes:,} distinct codes"
    ).format(**shown)
