"""What a run trains on."""

from dataclasses import dataclass

import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.data.items import Items
from hhf_jax.training.shuffling import BatchOrder


@dataclass(frozen=True)
class Examples:
    items: Items  # as the part of the network that trains sees them: images, or features
    labels: np.ndarray  # of all the items
    rows: np.ndarray  # those to train on
    num_classes: int
    workers: int | None = None  # threads that read them

    def sample(self, most: int, seed: int) -> np.ndarray:
        """Return at most this many of the rows, in a random order."""
        return np.random.default_rng(seed).permutation(self.rows)[:most]


def batch_order(config: Config, rows: np.ndarray) -> BatchOrder:
    return BatchOrder(
        rows,
        config.batch_size,
        config.drop_remainder,
        config.method.views,
        config.seed,
        config.epochs,
        config.min_steps,
    )
