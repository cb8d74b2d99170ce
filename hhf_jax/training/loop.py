"""The training loop, which repeats the step and can stop and resume after any call of it."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from hhf_jax import dispatch
from hhf_jax.config.settings import Config
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.epoch_end import EpochEnd
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.parts import Parts
from hhf_jax.training.shuffling import Batch, Plan
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals

# A call to a device costs the host some milliseconds, which is as long as a step on features takes
# anywhere, or a step on small images on an accelerator. So one call takes several such steps.
BYTES_PER_CALL = 1 << 23
MOST_STEPS_PER_CALL = 32


class Progress(NamedTuple):
    """How far training has come. This is what a checkpoint holds."""

    done: int  # the state's step, which can be read here without waiting for the devices
    state: TrainState
    totals: Totals  # of the epoch so far


def take_steps(config: Config, examples: Examples, start: Progress) -> Iterator[Progress]:
    """Train from `start` to the last epoch, and yield the progress after each call to the devices.

    The next call reuses the memory of the state that was yielded, so copy whatever must last.
    """
    examples = proxy_rules.with_label_powerset(config, examples)
    step_for_size = cache(Parts.of(config, examples).step)
    feed = Feed(config, examples)
    end_epoch = EpochEnd(config, examples)
    order = feed.order
    done = start.done
    state, totals, zeros = devices.replicate(
        (start.state, start.totals, Totals.zeros(config.loss_bits))
    )
    for batches, count in feed.calls(done):
        epoch, steps_into_epoch = divmod(done, order.steps_per_epoch)
        step = step_for_size(feed.image_size(epoch))
        so_far = totals if steps_into_epoch else zeros
        state, totals = step.repeat(state, so_far, batches, count, order.size)
        done += count
        if done % order.steps_per_epoch == 0:
            state = end_epoch(state, is_last=done == order.steps)
        yield Progress(done, state, totals)


class Feed:
    """This process's share of the batches, read on threads while the devices work."""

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
