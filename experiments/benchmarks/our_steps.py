"""Our train step under the paper's recipe, set up to be timed."""

from typing import Any

import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.data.batches import Examples
from hhf_jax.data.items import Embeddings, Items, Pixels
from hhf_jax.runs.configuring import resolve
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.loop import new_state
from hhf_jax.training.step import Batch, State, Step

CLASSES = 100


def paper_config(backbone: str, size: int, batch_size: int, **more: Any) -> Config:
    """Return the paper's recipe without its flips, so that both sides see the same images."""
    settings = {"backbone": backbone, "image_size": size, "batch_size": batch_size, "flip": False}
    return resolve({"dataset": "cifar100", "preset": "paper"} | settings | more)


class OurTrainer:
    def __init__(self, config: Config, variables: Any) -> None:
        items: Items = Embeddings(np.zeros((1, 1))) if config.freeze else Pixels(np.zeros(0))
        # There are so many rows that no epoch ends, and the learning rate stays constant.
        examples = Examples(items, np.zeros(0), np.arange(10**7), CLASSES)
        self.advance = devices.parallel(Step.of(config, examples))
        start = new_state(config, examples, variables, proxy_rules.starting(config, CLASSES))
        self.state: State = devices.replicate(start)

    def __call__(self, batch: Batch, count: int) -> Any:
        """Return the mean metric loss so far."""
        self.state, totals = self.advance(self.state, batch, np.array(count, np.int32))
        return totals.metric / totals.steps
