"""mAP against a careful NumPy loop."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from experiments.benchmarks.harness import Case
from hhf_jax import metrics
from hhf_jax.metrics import relevant_items


def problem(
    queries: int, size: int, bits: int, multi_label: bool = False
) -> tuple[np.ndarray, ...]:
    """Draw noisy codes round the centres of 100 classes, or of 80 labels as uneven as COCO's."""
    rng = np.random.default_rng(0)
    count = queries + size
    if multi_label:
        labels: Any = rng.random((count, 80)) < 0.55 / np.arange(1, 81)
        centers = labels @ rng.normal(size=(80, bits))
    else:
        labels = rng.integers(0, 100, count)
        centers = rng.normal(size=(100, bits))[labels]
    codes = (centers + 0.6 * rng.normal(size=(count, bits))).astype(np.float32)
    return codes[:queries], codes[queries:], labels[:queries], labels[queries:]


def _words(flags: np.ndarray) -> np.ndarray:
    """Pack the flags as [words, N], in the narrowest type that holds a row."""
    size = 2 if flags.shape[1] <= 16 else 8
    octets = np.packbits(flags, axis=1)
    return np.pad(octets, ((0, 0), (0, -octets.shape[1] % size))).view(f"u{size}").T.copy()


def _average_precision(hits: np.ndarray) -> float:
    ranks = np.flatnonzero(hits) + 1
    return float((np.arange(1, len(ranks) + 1) / ranks).mean()) if len(ranks) else 0.0


def popcount_loop(*inputs: np.ndarray, top_n: int | None = None) -> float:
    """Compute mAP by popcount and a stable argsort of uint8, which NumPy does as a radix sort."""
    (queries,) = _words(inputs[0] >= 0)
    (database,) = _words(inputs[1] >= 0)
    multi_label = inputs[2].ndim == 2
    query_labels, labels = (_words(x) if multi_label else x for x in inputs[2:])
    scores = []
    for code, label in zip(queries, query_labels.T, strict=True):
        order = np.argsort(np.bitwise_count(database ^ code), kind="stable")[:top_n]
        if multi_label:
            hits = (labels.take(order, 1) & label[:, None]).any(0)
        else:
            hits = (labels == label).take(order)
        scores.append(_average_precision(hits))
    return float(np.mean(scores))


def _within(tolerance: float) -> Callable[[Any, Any], None]:
    return partial(np.testing.assert_allclose, rtol=0, atol=tolerance)


def _ranking_every_item(work: Callable[[], Any]) -> Any:
    with mock.patch.object(relevant_items, "count", return_value=None):
        return work()


def cases() -> Iterator[Case]:
    for bits in (12, 48):
        inputs = problem(10_000, 50_000, bits)
        ours = partial(metrics.mean_average_precision, *inputs)
        peers: Any = {"NumPy, popcount": partial(popcount_loop, *inputs)}
        yield Case(f"mAP, 10,000 × 50,000, {bits} bits", ours, peers, _within(1e-5))
    dense: Any = {"Ours without `metrics/relevant_items.py`": partial(_ranking_every_item, ours)}
    yield Case("The same", ours, dense, _within(1e-5))
    # The loop gives one order of ties. On shuffled data that is close to the mean over all.
    yield Case("The same, tie-aware", partial(ours, ties="average"), peers, _within(1e-3))
    inputs = problem(5000, 117_000, 48, multi_label=True)
    ours = partial(metrics.mean_average_precision, *inputs, top_n=5000)
    peers = {"NumPy, popcount": partial(popcount_loop, *inputs, top_n=5000)}
    yield Case("mAP@5000, 5,000 × 117,000, 48 bits, 80 labels", ours, peers, _within(1e-5))
