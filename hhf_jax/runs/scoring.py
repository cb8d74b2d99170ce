"""Scoring a network on a split of a data set, and saying exactly what was scored."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Items
from hhf_jax.data.protocols import PROTOCOLS
from hhf_jax.encoding.features import cached_features
from hhf_jax.encoding.forward import Coder
from hhf_jax.evaluation import scores
from hhf_jax.evaluation.scores import Evaluation
from hhf_jax.models.variables import Variables
from hhf_jax.runs.config import Config, Options
from hhf_jax.training import devices


def network_inputs(
    config: Config, items: Items, rows: list[np.ndarray], frozen: Variables | None, options: Options
) -> Items:
    """What the part of the network that trains is given: a frozen backbone's features, or items."""
    if not config.freeze or frozen is None:
        return items
    backbone, size = config.body(items.width), config.image_size
    return cached_features(items, np.concatenate(rows), backbone, frozen, size, options.workers)


class Scorer:
    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        split: Split,
        inputs: Items,
        precision: str,
        options: Options,
    ) -> None:
        self.config, self.dataset, self.split, self.options = config, dataset, split, options
        network = config.network(inputs.width).clone(dtype=precision)
        self.coder = Coder(network, inputs, config.image_size, options.workers)

    def final(self, variables: Variables) -> Evaluation:
        encode = partial(self.coder, variables)
        evaluation = scores.evaluate(encode, self.dataset, self.split, self.config.top_n)
        return replace(evaluation, scores=evaluation.scores | self._protocol())

    def on_the_way(self, variables: Variables, epoch: int) -> dict[str, float]:
        """Validation mAP if the run stops on it, and its own mAP every so many epochs."""

        def measure(split: Split, top_n: int | None) -> float:
            encode = partial(self.coder, devices.to_host(variables))
            return scores.mean_average_precision(encode, self.dataset, split, top_n)

        split, every, found = self.split, self.options.eval_every, {}
        if self.config.patience:
            held_out = Split(split.train, split.validation, split.train)
            found["validation_map"] = measure(held_out, len(split.train))
        if every and epoch % every == 0:
            found["map"] = measure(split, self.config.top_n)
        return found

    def _protocol(self) -> dict[str, Any]:
        config, dataset = self.config, self.dataset
        seeded = f"a stratified split with seed {config.split_seed}"
        origin = dataset.split_name if dataset.split else seeded
        name = sources.short_name(config.dataset, dataset.fingerprint)
        return {
            "dataset": name,
            "protocol": f"{name}, {origin}, {PROTOCOLS[config.protocol]}",
            "protocol_name": config.protocol,
        }
