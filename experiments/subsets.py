"""Small cuts of CIFAR-100, for experiments that could not afford all of it."""

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset

RESERVED = 30  # the first training images of each class, which serve as validation queries


def of_each_class(dataset: Dataset, rows: np.ndarray, start: int, count: int) -> np.ndarray:
    """Return `count` of each class's rows, from its row number `start` on."""
    labels = dataset.labels[rows]
    return np.concatenate([rows[labels == c][start:][:count] for c in np.unique(labels)])


def cifar100_subset(
    data_dir: str | None, per_class: int, queries: int, *, validation: bool
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return images and labels: `per_class` of each class to train on, and `queries` to score.

    Validation queries are other training images. Otherwise the queries are test images.
    """
    dataset = sources.load(Source("cifar100", data_dir))
    assert dataset.split is not None
    train, test = dataset.split.train, dataset.split.query
    parts = {
        "train": np.sort(of_each_class(dataset, train, RESERVED, per_class)),
        "test": of_each_class(dataset, train if validation else test, 0, queries),
    }
    return {k: (dataset.items.read(rows, 32), dataset.labels[rows]) for k, rows in parts.items()}
