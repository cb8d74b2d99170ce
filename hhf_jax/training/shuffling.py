"""The order of the batches. It follows from the seed and the epoch, so any step can be resumed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.errors import InputError


class Batch(NamedTuple):
    """The arguments of a train step, in their order."""

    inputs: Any
    labels: Any
    where: Any  # False for padding, which repeats a real row
    seeds: Any  # uint32: each row's randomness, for augmentation and dropout


def batches(
    inputs: Any,
    labels: Any,
    batch_size: int,
    epochs: int = 1,
    *,
    seed: int = 0,
    drop_remainder: bool = False,
    start: int = 0,
) -> Iterator[Batch]:
    """Yield shuffled batches of two arrays, as `hhf train` does, for `step(state, *batch)`.

    All batches have one size, so the step compiles once: an epoch's last batch is padded, unless it
    is dropped. To resume, give the state's step as `start`.

    >>> found = list(batches(np.arange(5), np.arange(5), batch_size=3))
    >>> [int(batch.where.sum()) for batch in found]
    [3, 2]
    """
    if len(inputs) != len(labels) or not len(inputs) or batch_size < 1:
        raise InputError(
            f"There are {len(inputs):,} inputs and {len(labels):,} labels, for batches of "
            f"{batch_size}. Give one label for each input, and at least one of each."
        )
    order = BatchOrder(np.arange(len(inputs)), batch_size, drop_remainder, 1, seed, epochs)
    plans = (plan for _, plan in order.plans(int(start), at_once=1))
    return (
        Batch(inputs[rows[0, 0]], labels[rows[0, 0]], where[0, 0], seeds[0, 0])
        for rows, where, seeds in plans
    )


class Plan(NamedTuple):
    """The rows of some batches. Each field is [steps, views, N], and DHN takes two views."""

    rows: np.ndarray
    where: np.ndarray
    seeds: np.ndarray


@dataclass(frozen=True)
class BatchOrder:
    rows: np.ndarray  # those to train on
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
        return whole + 1 if remainder and not self.drop_remainder else whole

    @property
    def total_epochs(self) -> int:
        return max(self.epochs, -(-self.min_steps // self.steps_per_epoch))

    @property
    def steps(self) -> int:
        return self.total_epochs * self.steps_per_epoch

    def epoch(self, number: int) -> Plan:
        rng = np.random.default_rng([self.seed, number])
        shape = (self.steps_per_epoch, self.size)
        views = [np.resize(rng.permutation(self.rows), shape) for _ in range(self.views)]
        rows = np.stack(views, 1)
        is_real = np.arange(shape[0] * shape[1]).reshape(-1, 1, self.size) < len(self.rows)
        seeds = rng.integers(0, 1 << 32, rows.shape, np.uint32)
        return Plan(rows, np.broadcast_to(is_real, rows.shape), seeds)

    def plans(self, start: int, at_once: int) -> Iterator[tuple[int, Plan]]:
        """Yield the steps from `start`, at most `at_once` in a plan, each plan with its epoch."""
        for epoch in range(start // self.steps_per_epoch, self.total_epochs):
            whole = self.epoch(epoch)
            skipped = max(start - epoch * self.steps_per_epoch, 0)
            for first in range(skipped, self.steps_per_epoch, at_once):
                yield epoch, Plan(*(field[first : first + at_once] for field in whole))
