"""What a report shows beyond the scores. A run keeps it, so that a report needs no data."""

from typing import Any

import numpy as np

from hhf_jax import hamming
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.evaluation.scores import Evaluation
from hhf_jax.metrics import ranking

SAMPLE = 600
SAMPLE_CLASSES = 10
EXAMPLES, NEIGHBOURS, THUMBNAIL = 6, 10, 96


def collect(dataset: Dataset, split: Split, evaluation: Evaluation) -> dict[str, Any]:
    counts, rng = evaluation.counts, np.random.default_rng(0)
    precision, recall = ranking.radius_curve(counts)
    cutoffs = np.unique(np.geomspace(1, len(split.database), 40).round().astype(int))
    return {
        "precision": precision,
        "recall": recall,
        "cutoffs": cutoffs,
        "precision_at": ranking.rank_curve(counts, cutoffs),
        "within": counts.relevant.sum(0, dtype=np.int64),
        "between": (counts.items - counts.relevant).sum(0, dtype=np.int64),
        "bit_share": (evaluation.database_codes >= 0).mean(0),
        **_sample(dataset, split, evaluation, rng),
        **_examples(dataset, split, evaluation, rng),
    }


def _sample(
    dataset: Dataset, split: Split, evaluation: Evaluation, rng: np.random.Generator
) -> dict[str, Any]:
    """Query codes of a few classes, for t-SNE. An item counts under its first label."""
    names = np.array([(dataset.names_of(row) or [""])[0] for row in split.query])
    classes = rng.permutation(np.unique(names))[:SAMPLE_CLASSES]
    chosen = rng.permutation(np.flatnonzero(np.isin(names, classes)))[:SAMPLE]
    return {"sample_codes": evaluation.query_codes[chosen], "sample_classes": names[chosen]}


def _examples(
    dataset: Dataset, split: Split, evaluation: Evaluation, rng: np.random.Generator
) -> dict[str, Any]:
    """Random queries, not chosen ones. Column 0 is the query, and the others its neighbours."""
    chosen = rng.permutation(len(split.query))[:EXAMPLES]
    packed = hamming.pack(evaluation.query_codes[chosen]), hamming.pack(evaluation.database_codes)
    distances, found = map(np.asarray, hamming.search(*packed, NEIGHBOURS))
    rows = np.column_stack([split.query[chosen], split.database[found]])
    labels = dataset.labels_among(split.scored_classes)[rows]
    right = labels == labels[:, :1] if labels.ndim == 2 else (labels & labels[:, :1]).any(-1)
    examples = {
        "example_distances": distances,
        "example_right": right[:, 1:],
        "example_classes": np.array(
            [[", ".join(dataset.names_of(r)) for r in row] for row in rows]
        ),
    }
    if dataset.items.width is None:
        examples["example_images"] = np.stack([dataset.items.read(row, THUMBNAIL) for row in rows])
    return examples
