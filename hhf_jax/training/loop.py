"""The training loop, which repeats the step and can stop and resume after any call of it."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from hhf_jax.config.settings import Config
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.epoch_end import EpochEnd
from hhf_jax.training.examples import Examples
from hhf_jax.training.feed import Feed
from hhf_jax.training.parts import Parts
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals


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
