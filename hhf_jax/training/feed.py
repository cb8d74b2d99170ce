"""Batches for a run's step: this process's share, read on threads while the devices work."""

from collections.abc import Iterator

import numpy as np

from hhf_jax import dispatch
from hhf_jax.config.settings import Config
from hhf_jax.training import devices
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.shuffling import Batch, Plan

# A call to a device costs the host some milliseconds, which is as long as a step on features takes
# anywhere, or a step on small images on an accelerator. So one call takes several such steps.
BYTES_PER_CALL = 1 << 23
MOST_STEPS_PER_CALL = 32


class Feed:
    def __init__(self, config: Config, examples: Examples) -> None:
        self.config = config
        self.examples = examples
        self.order = batch_order(config, examples.rows)
        self.resampling = "bilinear"
        if not examples.items.width:
            self.resampling = config.architecture().body(config.module).resampling

    def calls(self, start: int) -> Iterator[tuple[Batch, int]]:
        """Yield stacked batches for the steps from `start`, each with its count of steps."""
        plans = self.order.plans(start, self.steps_per_call)
        return dispatch.prefetch(lambda task: self._read(*task), plans, self.examples.workers)

    def image_size(self, epoch: int) -> int:
        return self.config.image_size_in(epoch, self.order.total_epochs)

    @property
    def steps_per_call(self) -> int:
        items = self.examples.items
        if width := items.width:
            item_bytes = 4 * width
        elif dispatch.on_cpu():
            return 1
        elif (small := items.small_images(self.image_size(0), self.resampling)) is not None:
            item_bytes = small[0].nbytes
        else:
            item_bytes = 3 * self.config.image_size**2
        fitting = BYTES_PER_CALL // (self.order.size * item_bytes)
        return max(min(fitting, MOST_STEPS_PER_CALL, self.order.steps_per_epoch), 1)

    def _read(self, epoch: int, plan: Plan) -> tuple[Batch, int]:
        count = len(plan.rows)
        steps = np.arange(self.steps_per_call) % count  # so that every call has one shape
        rows = devices.local_share(plan.rows[steps])
        where = devices.local_share(plan.where[steps], padding=False)
        seeds = devices.local_share(plan.seeds[steps])
        size = self.image_size(epoch)
        if (small := self.examples.items.small_images(size, self.resampling)) is not None:
            inputs = small[rows]
        else:
            inputs = self.examples.items.read(rows.ravel(), size, self.resampling)
            inputs = inputs.reshape(*rows.shape, *inputs.shape[1:])
        labels = inputs if self.config.method.label_free else self.examples.labels[rows]
        return Batch(inputs, labels, where, seeds), count
