"""Our train step under the paper's recipe, set up to be timed."""

from typing import Any

import jax
import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.models.variables import Variables, initialise
from hhf_jax.runs.configuring import make_config
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.examples import batch_order
from hhf_jax.training.parts import Parts
from hhf_jax.training.shuffling import Batch
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals

CLASSES = 100


def paper_config(backbone: str, size: int, batch_size: int, **more: Any) -> Config:
    """Return the paper's recipe without its flips, so that both sides see the same images."""
    settings = {"backbone": backbone, "image_size": size, "batch_size": batch_size, "flip": False}
    return make_config({"dataset": "cifar100", "preset": "paper"} | settings | more)


def random_variables(config: Config, sample: np.ndarray) -> Variables:
    """Return variables for the part of the network that trains, which takes such inputs."""
    network = config.architecture().network(whole=config.trains_backbone)
    return initialise(network, sample[:1], jax.random.key(0))


class OurTrainer:
    def __init__(self, config: Config, variables: Variables) -> None:
        # There are so many rows that no epoch ends, and the learning rate stays constant.
        order = batch_order(config, np.arange(10**7))
        parts = Parts(config, order, None, CLASSES, config.proxy_learning_rate or 0.0)
        self.step = parts.step(config.image_size)
        self.batch_size = order.size
        state = TrainState.create(variables, parts.optimizer)
        state = state.with_proxies(np.float32(proxy_rules.starting(config, CLASSES)))
        self.state, self.totals = devices.replicate((state, Totals.zeros(config.loss_bits)))

    def __call__(self, batches: Batch, count: int) -> Any:
        """Take `count` steps, and return the mean metric loss so far."""
        before = self.state, self.totals
        self.state, self.totals = self.step.repeat(*before, batches, count, self.batch_size)
        return self.totals.metric / self.totals.steps
