"""Fitting the head and the proxies to frozen features, before the backbone starts to train.

A random head sends the backbone gradients that mean nothing, and they undo its pretraining. This
phase is short and repeatable, so it has no checkpoints: a run that stops in it starts it again.
"""

from dataclasses import replace

import numpy as np

from hhf_jax import optim, progress
from hhf_jax.data.batches import Schedule
from hhf_jax.models import weights
from hhf_jax.training import devices
from hhf_jax.training.evaluation import Task
from hhf_jax.training.optimizer import make_optimizer
from hhf_jax.training.step import State, Step


def fit_head_first(task: Task, step: Step, state: State, schedule: Schedule) -> State:
    """`state`, still at step 0, with its head and proxies fitted for `head_steps` steps."""
    config, per_epoch = task.config, schedule.steps_per_epoch
    steps = -(-config.head_steps // per_epoch) * per_epoch
    head, body = weights.without_backbone(state.variables)
    features = task.features(body, task.split.train)
    feed = replace(task.feed(schedule), items=features, augmentation=None)
    proxies = optim.get_proxies(state.opt_state) if step.objective.has_proxies else None
    optimizer = make_optimizer(config, proxies, per_epoch, steps)
    alone = replace(step, network=config.network(head_only=True), optimizer=optimizer)

    advance, fitted = devices.parallel(alone), devices.replicate(alone.initial_state(head))
    with progress.bar("fitting the head", steps, "step") as bar:
        for batches, count in feed.calls(0, steps):
            fitted, totals = advance(fitted, batches, np.array(count, np.int32))
            bar.update(count)
            totals.steps.block_until_ready()  # or every batch would wait in the device's queue

    fitted = devices.to_host(fitted)
    variables = weights.with_backbone(fitted.variables, body)
    state = state._replace(**variables)
    return state if proxies is None else state.with_proxies(optim.get_proxies(fitted.opt_state))
