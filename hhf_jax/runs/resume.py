"""Turning a run's latest checkpoint back into a state to train from."""

from typing import Any

import jax
import numpy as np
import optax

from hhf_jax.models.variables import Variables, flatten, leaves_by_name, unflatten, with_backbone
from hhf_jax.runs import checkpoints
from hhf_jax.runs.run import Run
from hhf_jax.system import processes, storage
from hhf_jax.system.progress import note
from hhf_jax.training.examples import Examples
from hhf_jax.training.loop import Progress
from hhf_jax.training.parts import Parts
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals


def saved_progress(run: Run, examples: Examples) -> Progress | None:
    """Return the latest checkpoint, in every process, or None if there is none yet."""
    if not processes.json_from_writer(processes.is_writer() and run.has_checkpoint):
        return None
    arrays: dict[str, np.ndarray] = {}
    with processes.broadcasting_errors():
        if processes.is_writer():
            arrays = flatten(checkpoints.read(run.checkpoints))
            note(f"Resuming from step {arrays['step']:,} of {run.facts.steps:,}.")
    stored = unflatten(processes.arrays_from_writer(arrays))
    optimizer = Parts.of(run.config, examples).optimizer
    state = as_state(run, stored, with_backbone(stored, None), optimizer)
    return Progress(int(state.step), state, Totals(**stored["totals"]))


def as_state(
    run: Run, stored: dict[str, Any], variables: Variables, optimizer: optax.GradientTransformation
) -> TrainState:
    """Make a state of a checkpoint, which holds the optimizer's state as plain nested dicts."""
    wanted = jax.eval_shape(optimizer.init, variables["params"])
    arrays = flatten(stored.get("opt_state"))
    leaves = []
    for name, like in leaves_by_name(wanted).items():
        if name not in arrays or arrays[name].shape != like.shape:
            raise storage.damaged(run.checkpoints, "its arrays do not fit the run's config")
        leaves.append(arrays[name])
    opt_state = jax.tree.unflatten(jax.tree.structure(wanted), leaves)
    return TrainState(stored["step"], variables["params"], variables["batch_stats"], opt_state)
