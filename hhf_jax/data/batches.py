"""What training learns from, and in which order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.data.items import Items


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


class Plan(NamedTuple):
    """Each field is [steps, views, batch]. A loss over two batches has two views."""

    rows: np.ndarray
    where: np.ndarray  # False for padding, which repeats a real row
    seeds: np.ndarray  # uint32: each row's randomness, for augmentation and dropout


@dataclass(frozen=True)
class BatchOrder:
    """Batches as a function of the seed and the epoch alone, so that a run can resume anywhere."""

    rows: np.ndarray
    batch_size: int
    drop_remainder: bool
    views: int
    seed: int
    epochs: int = 1
    min_steps: int = 0  # epochs are added until there are this many steps

    @classmethod
    def of(cls, config: Config, rows: np.ndarray) -> "BatchOrder":
        views, least = config.method.views, (config.epochs, config.min_steps)
        return cls(rows, config.batch_size, config.drop_remainder, views, config.seed, *least)

    @property
    def size(self) -> int:
        return min(self.batch_size, len(self.rows))

    @property
    def steps_per_epoch(self) -> int:
        whole, remainder = divmod(len(self.rows), self.size)
        return whole + (remainder > 0 and not self.drop_remainder)

    @property
    def total_epochs(self) -> int:
        return max(self.epochs, -(-self.min_steps // self.steps_per_epoch))

    @property
    def steps(self) -> int:
        return self.total_epochs * self.steps_per_epoch

    def epoch(self, number: int) -> Plan:
        rng = np.random.default_rng([self.seed, number])
        shape = (self.steps_per_epoch, self.size)
        rows = np.stack(
            [np.resize(rng.permutation(self.rows), shape) for _ in range(self.views)], 1
        )
        real = np.arange(shape[0] * shape[1]).reshape(-1, 1, self.size) < len(self.rows)
        seeds = rng.integers(0, 1 << 32, rows.shape, np.uint32)
        return Plan(rows, np.broadcast_to(real, rows.shape), seeds)
