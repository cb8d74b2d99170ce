"""What a report shows beyond the scores. A run keeps it, so that a report needs no data."""

from typing import Any

import numpy as np

from hhf_jax.data.dataset import Dataset, Split, label_pairs
from hhf_jax.evaluation.scores import Evaluation
from hhf_jax.metrics import ranking

SAMPLE = 400
SAMPLE_CLASSES = 10
RANKED = 100  # the random queries whose top ten are kept
RANDOM_EXAMPLES = 4
FAILED_EXAMPLES = 2
THUMBNAIL = 96  # pixels
SMALL_THUMBNAIL = 48


def collect(
    dataset: Dataset, split: Split, evaluation: Evaluation, lean: bool = False
) -> dict[str, Any]:
    return {
        "bit_share": (evaluation.database_codes >= 0).mean(0),
        **_sample(dataset, split, evaluation, np.random.default_rng(0)),
        **_examples(dataset, split, evaluation, SMALL_THUMBNAIL if lean else THUMBNAIL),
        **_by_labels(dataset, split, evaluation),
    }


def _by_labels(dataset: Dataset, split: Split, evaluation: Evaluation) -> dict[str, Any]:
    if (counts := evaluation.counts) is None:
        return {}
    size = len(split.database)
    precision, recall = ranking.radius_curve(counts)
    cutoffs = np.unique(np.geomspace(1, size, 40).round().astype(int))
    top_n = evaluation.scores["top_n"]
    over = evaluation.scores["denominator"]
    each = np.asarray(ranking.scores_from(counts, top_n, size, "average", over))
    queries, classes = label_pairs(dataset.labels[split.query])
    if len(split.scored_classes):
        scored = np.isin(classes, split.scored_classes)
        queries = queries[scored]
        classes = classes[scored]
    asked, places, sizes = np.unique(classes, return_inverse=True, return_counts=True)
    return {
        "precision": precision,
        "recall": recall,
        "cutoffs": cutoffs,
        "precision_at": ranking.rank_curve(counts, cutoffs),
        "within": counts.relevant.sum(0, dtype=np.int64),
        "between": (counts.items - counts.relevant).sum(0, dtype=np.int64),
        "class_names": np.array([dataset.class_names[c] for c in asked.tolist()], str),
        "class_queries": sizes,
        "class_map": np.bincount(places, each[queries]) / sizes,
    }


def _sample(
    dataset: Dataset, split: Split, evaluation: Evaluation, rng: np.random.Generator
) -> dict[str, Any]:
    """Sample the query codes of a few classes, for t-SNE. An item counts under its first label."""
    names = np.array([(dataset.names_of(row) or [""])[0] for row in split.query])
    classes = rng.permutation(np.unique(names))[:SAMPLE_CLASSES]
    chosen = rng.permutation(np.flatnonzero(np.isin(names, classes)))[:SAMPLE]
    return {"sample_codes": evaluation.query_codes[chosen], "sample_classes": names[chosen]}


def _examples(
    dataset: Dataset, split: Split, evaluation: Evaluation, thumbnail: int
) -> dict[str, Any]:
    """Collect queries with their top ten by the learned code. Column 0 of `rows` is the query.

    The examples to show are a few random queries, and then those that went worst.
    """
    queries = evaluation.neighbours.chosen[:RANKED]
    found = evaluation.neighbours.by_code[:RANKED]
    rows = np.column_stack([split.query[queries], split.database[found]])
    labels = dataset.labels_among(split.scored_classes)[rows]
    shared = labels == labels[:, :1] if labels.ndim == 2 else (labels & labels[:, :1]).any(-1)
    is_right = shared[:, 1:] | (not dataset.class_names)
    signs = evaluation.query_codes[queries, None] >= 0, evaluation.database_codes[found] >= 0

    worst = RANDOM_EXAMPLES + np.argsort(is_right[RANDOM_EXAMPLES:].sum(1), kind="stable")
    shown = np.r_[np.arange(len(rows))[:RANDOM_EXAMPLES], worst[:FAILED_EXAMPLES]]
    names = [[", ".join(dataset.names_of(row)) for row in line] for line in rows[shown]]
    examples = {
        "ranked_rows": rows,
        "ranked_right": is_right,
        "example_distances": (signs[0] != signs[1]).sum(2)[shown],
        "example_right": is_right[shown],
        "example_classes": np.array(names),
    }
    if dataset.items.width is None:
        images = [dataset.items.read(line, thumbnail) for line in rows[shown]]
        examples["example_images"] = np.stack(images)
    return examples
