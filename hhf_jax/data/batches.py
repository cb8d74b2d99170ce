"""The order in which rows are trained on, and which of them can be read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhf_jax.data.items import Items
from hhf_jax.data.prefetching import prefetch
from hhf_jax.errors import UnreadableImageError
from hhf_jax.system import progress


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

    @property
    def size(self) -> int:
        return min(self.batch_size, len(self.rows))

    @property
    def steps_per_epoch(self) -> int:
        whole, remainder = divmod(len(self.rows), self.size)
        return whole + (remainder > 0 and not self.drop_remainder)

    @property
    def steps(self) -> int:
        return max(self.epochs, -(-self.min_steps // self.steps_per_epoch)) * self.steps_per_epoch

    def epoch(self, number: int) -> Plan:
        rng = np.random.default_rng([self.seed, number])
        shape = (self.steps_per_epoch, self.size)
        rows = np.stack(
            [np.resize(rng.permutation(self.rows), shape) for _ in range(self.views)], 1
        )
        real = np.arange(shape[0] * shape[1]).reshape(-1, 1, self.size) < len(self.rows)
        seeds = rng.integers(0, 1 << 32, rows.shape, np.uint32)
        return Plan(rows, np.broadcast_to(real, rows.shape), seeds)


def pieces(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def readable(items: Items, workers: int | None) -> np.ndarray:
    """Return a flag for each item that can be decoded, and warn of each that cannot."""

    def faults(rows: np.ndarray) -> dict[int, str]:
        found = {}
        for row in rows:
            try:
                items.read(np.array([row]), 8)
            except UnreadableImageError as error:
                found[row] = str(error)
        return found

    usable = np.ones(len(items), bool)
    with progress.bar("checking images", len(items), "img") as bar:
        for found in prefetch(faults, pieces(np.arange(len(items)), 64), workers):
            for row, message in found.items():
                usable[row] = False
                progress.warn(message)
            bar.update(min(64, len(items) - bar.n))
    progress.note(f"Skipped {(~usable).sum():,} unreadable images of {len(items):,}.")
    return usable
