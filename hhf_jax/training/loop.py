"""The training loop, which repeats `Step` and can stop and resume at any step."""

from dataclasses import replace
from functools import cache
from typing import Protocol

import jax
import numpy as np

from hhf_jax import optim
from hhf_jax.arrays import AnyArray
from hhf_jax.config.methods import Projection
from hhf_jax.config.presets import FINAL_WIDE_HEAD, WIDE_HEAD_FIT
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples
from hhf_jax.encoding.features import Extractor
from hhf_jax.models.variables import Variables, with_backbone, without_backbone
from hhf_jax.system import progress
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.epoch_end import end_of_epoch
from hhf_jax.training.feed import Feed
from hhf_jax.training.mixing import with_new_mixer
from hhf_jax.training.optimizer import make_optimizer
from hhf_jax.training.step import State, Step, Totals

REFIT_SAMPLE, REFIT_EPOCHS = 200_000, 25


class Watcher(Protocol):
    def __call__(self, done: int, state: State, totals: Totals) -> bool:
        """Look at the state on the devices after `done` steps, and return whether to go on."""


def fit(config: Config, examples: Examples, state: State, watcher: Watcher) -> State:
    """Repeat the step from `state` to the recipe's end, and return the final state on the host."""
    if isinstance(config.method, Projection):
        return state
    examples = proxy_rules.with_label_powerset(config, examples)
    step, feed = Step.of(config, examples), Feed(config, examples)
    end_epoch = end_of_epoch(config, examples, step)

    @cache
    def step_at(image_size: int) -> devices.ParallelStep:
        return devices.parallel(Step.of(replace(config, image_size=image_size), examples))

    done, state = int(state.step), devices.replicate(state)
    for batches, count in feed.calls(done):
        advance = step_at(feed.image_size_in(done // step.steps_per_epoch))
        state, totals = advance(state, batches, np.array(count, np.int32))
        done += count
        if done % step.steps_per_epoch == 0:
            state = end_epoch(state, done == feed.order.steps)
        if done == feed.order.steps and config.ends_with_a_refit:
            state = devices.replicate(_refit_head(config, examples, devices.to_host(state)))
        if not watcher(done, state, totals):
            if done < feed.order.steps and config.ends_with_a_refit:
                return _refit_head(config, examples, devices.to_host(state))
            break
    return devices.to_host(state)


def new_state(
    config: Config, examples: Examples, variables: Variables, proxies: AnyArray | None
) -> State:
    optimizer = make_optimizer(config, proxy_rules.with_label_powerset(config, examples))
    state = jax.device_get(State.first(variables, optimizer, config.loss_bits))
    return state if proxies is None else state.with_proxies(np.asarray(proxies, np.float32))


def sampled_features(config: Config, examples: Examples, body: Variables, most: int) -> Examples:
    """Return at most this many of the examples, with features in place of their items."""
    rows = np.sort(examples.sample(most, config.seed))
    extractor = Extractor.of(config.architecture(examples.items.width), body, config.module)
    features = extractor.cached(examples.items, rows, examples.workers)
    return replace(examples, items=features, rows=rows)


def fit_head(
    config: Config, features: Examples, head: Variables, proxies: AnyArray | None, epochs: int
) -> tuple[Variables, AnyArray | None]:
    """Fit the head and the proxies to features, for `epochs` or `head_steps`, whichever is more.

    The fit is short and deterministic, so it has no checkpoints. An interrupted run repeats it.
    """
    frozen = replace(config, freeze=True, epochs=epochs, min_steps=config.head_steps)
    if config.wide_bits:
        frozen = replace(frozen, **WIDE_HEAD_FIT)
    with progress.bar(
        "fitting the head", BatchOrder.of(frozen, features.rows).steps, "step"
    ) as bar:

        def watch(done: int, state: State, totals: Totals) -> bool:
            # Without this wait, every batch would wait in the device's queue.
            totals.steps.block_until_ready()
            bar.update(done - bar.n)
            return True

        state = fit(frozen, features, new_state(frozen, features, head, proxies), watch)
    return state.variables, None if proxies is None else optim.get_proxies(state.opt_state)


def _refit_head(config: Config, examples: Examples, state: State) -> State:
    """Fit the head again, to the trained backbone's features of images with no augmentation."""
    head, body = without_backbone(state.variables)
    features = sampled_features(config, examples, body, REFIT_SAMPLE)
    before = optim.get_proxies(state.opt_state) if config.method.has_proxies else None
    if config.wide_bits:
        config = replace(config, **FINAL_WIDE_HEAD)
    head, proxies = fit_head(config, features, head, before, REFIT_EPOCHS)
    if config.wide_bits and proxies is not None:  # other classes are alike now than at the start
        means = proxy_rules.semantic_means(config, features)
        head = with_new_mixer(config, examples, head, proxies, means)
    state = state._replace(**with_backbone(head, body))
    return state if proxies is None else state.with_proxies(proxies)
