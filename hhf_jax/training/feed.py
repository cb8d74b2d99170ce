"""Batches for the step: this process's share, read on threads while the devices work."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples, Plan
from hhf_jax.data.items import Pixels
from hhf_jax.dispatch import prefetch
from hhf_jax.training import devices
from hhf_jax.training.augmentation import DEVICE_FILTERS
from hhf_jax.training.step import Batch

# A step on features takes about a millisecond, so each call to the device runs several steps.
FEATURES_PER_CALL = 1 << 21
MOST_STEPS_PER_CALL = 32


class Feed:
    def __init__(self, config: Config, examples: Examples) -> None:
        self.items, self.labels, self.workers = examples.items, examples.labels, examples.workers
        self.order = BatchOrder.of(config, examples.rows)
        self.image_size_in = partial(config.image_size_in, epochs=self.order.total_epochs)
        self.resampling = (
            "bilinear" if self.items.width else config.architecture().body(config.module).resampling
        )
        self.label_free = config.method.label_free

    @property
    def steps_per_call(self) -> int:
        if self.items.width is None:
            return 1
        fitting = FEATURES_PER_CALL // (self.order.size * self.items.width)
        return max(min(fitting, MOST_STEPS_PER_CALL, self.order.steps_per_epoch), 1)

    def calls(self, start: int) -> Iterator[tuple[Batch, int]]:
        """Yield stacked batches for the steps from `start`, each with its count of steps."""
        return prefetch(lambda task: self._read(*task), self._plans(start), self.workers)

    def _plans(self, step: int) -> Iterator[tuple[Plan, int]]:
        """Yield the plan of each call, and the size of its images."""
        per_epoch = self.order.steps_per_epoch
        for epoch in range(step // per_epoch, self.order.total_epochs):
            plan = self.order.epoch(epoch)
            for first in range(max(step - epoch * per_epoch, 0), per_epoch, self.steps_per_call):
                part = Plan(*(field[first : first + self.steps_per_call] for field in plan))
                yield part, self.image_size_in(epoch)

    def _read(self, plan: Plan, image_size: int) -> tuple[Batch, int]:
        count = len(plan.rows)
        full = np.arange(self.steps_per_call) % count  # every call has one shape
        rows, seeds = devices.local_share(plan.rows[full]), devices.local_share(plan.seeds[full])
        where = devices.local_share(plan.where[full], padding=False)
        inputs = self._inputs(rows.ravel(), image_size)
        inputs = inputs.reshape(*rows.shape, *inputs.shape[1:])
        return Batch(inputs, inputs if self.label_free else self.labels[rows], where, seeds), count

    def _inputs(self, rows: np.ndarray, image_size: int) -> np.ndarray:
        """Read the rows. Small images are left as they are, for the device to enlarge."""
        items = self.items
        is_small = isinstance(items, Pixels) and max(items.array.shape[1:3]) <= image_size
        if isinstance(items, Pixels) and is_small and self.resampling in DEVICE_FILTERS:
            return items.array[rows]
        return items.read(rows, image_size, self.resampling)
