"""A run's step and its state before the first update."""

import math

import jax
import numpy as np

from hhf_jax import progress
from hhf_jax.codes import assignment
from hhf_jax.models import weights
from hhf_jax.models.weights import Variables
from hhf_jax.training.evaluation import Task
from hhf_jax.training.objectives import OBJECTIVES
from hhf_jax.training.optimizer import make_optimizer, starting_proxies
from hhf_jax.training.run_folder import Facts
from hhf_jax.training.step import State, Step

PROJECTION_SAMPLE = 100_000
MEAN_SAMPLE = 100  # items a class


def start(task: Task, facts: Facts, backbone: Variables | None) -> tuple[Step, State]:
    config, objective = task.config, OBJECTIVES[task.config.loss]
    sample = task.inputs.read(task.split.train[:1], config.image_size)
    body = backbone if config.trains_backbone else None
    variables = weights.initialise(task.network, sample, config.seed, body)
    if not objective.trained:
        variables["params"]["head"] = {"output": _fitted_projection(task)}
    proxies = None
    if objective.has_proxies:
        means = (
            _class_means(task, facts.num_classes, backbone)
            if config.proxy_init == "semantic"
            else None
        )
        proxies = starting_proxies(config, facts.num_classes, means)
    optimizer = make_optimizer(config, proxies, facts.steps_per_epoch, facts.steps)
    # A softmax over more classes needs a larger scale before it can be sure of one.
    automatic = {"zeta": facts.zeta, "scale": max(2.2 * math.log(facts.num_classes), 3.0)}
    options = {name: automatic[name] if v is None else v for name, v in config.loss_options.items()}
    step = Step(task.network, objective, options, config.beta, optimizer, facts.steps_per_epoch)
    return step, jax.device_get(step.initial_state(variables))


def _class_means(task: Task, count: int, backbone: Variables | None) -> np.ndarray | None:
    """Of the starting backbone's features, over a sample of each class's training items."""
    config, inputs = task.config, task.inputs
    if count > assignment.MAX_CLASSES or (inputs.width is None and backbone is None):
        progress.note("Classes get codewords at random: there are too many, or no features yet.")
        return None
    rows = np.random.default_rng(config.seed).permutation(task.split.train)
    labels = task.dataset.labels_among(task.split.seen_classes)[rows]
    members = [
        rows[labels[:, c] if labels.ndim == 2 else labels == c][:MEAN_SAMPLE] for c in range(count)
    ]
    if inputs.width is None and backbone:
        inputs = task.features(backbone, np.concatenate(members))
    return np.stack(
        [inputs.read(own if len(own) else rows[:MEAN_SAMPLE], 0).mean(0) for own in members]
    )


def _fitted_projection(task: Task) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(task.config.seed)
    features = task.inputs.read(np.sort(rng.permutation(task.split.train)[:PROJECTION_SAMPLE]), 0)
    mean = features.mean(0)
    kernel = OBJECTIVES[task.config.loss].function(features - mean, task.config.bits, rng)
    return {"kernel": kernel.astype(np.float32), "bias": (-mean @ kernel).astype(np.float32)}
