"""The public parts that a config calls for: its network, its loss, its optimizer and its step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import optax

from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import Config
from hhf_jax.errors import InputError
from hhf_jax.models.network import HashNetwork
from hhf_jax.training import proxy_rules
from hhf_jax.training.augmentation import Augmentation
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.optimizer import make_optimizer
from hhf_jax.training.shuffling import BatchOrder
from hhf_jax.training.step import TrainStep, make_train_step


@dataclass(frozen=True)
class Parts:
    """A config, with the few facts about the data that its parts depend on."""

    config: Config
    order: BatchOrder
    input_width: int | None  # of features or embeddings. It is None for images
    num_proxies: int
    proxy_rate: float
    unit_length: bool = False  # a run scales its embeddings beforehand, but a user's loop does not

    @classmethod
    def of(cls, config: Config, examples: Examples) -> "Parts":
        examples = proxy_rules.with_label_powerset(config, examples)
        return cls(
            config,
            batch_order(config, examples.rows),
            examples.items.width,
            examples.num_classes,
            config.proxy_rate(examples.labels, examples.rows),
        )

    @cached_property
    def network(self) -> HashNetwork:
        """Return the network as it trains, which is without a frozen backbone."""
        config = self.config
        architecture = config.architecture(self.input_width)
        return architecture.network(config.module, whole=config.trains_backbone).clone(
            dropout=config.dropout_rate(self.order.total_epochs),
            dtype=config.precision,
            stored_statistics=config.statistics == "stored",
            unit_length=self.unit_length,
        )

    @cached_property
    def loss(self) -> Callable[..., Any]:
        """Return the loss, with its settings bound to it."""
        config = self.config
        if isinstance(config.method, Projection):
            raise InputError(f"{config.loss} is fitted in closed form, so it has no loss or step.")
        loss = config.method.with_options(config.options(self.num_proxies))
        if config.center_rule == "batch-means":
            return proxy_rules.with_centers_at_batch_means(loss)
        return loss

    @cached_property
    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        return make_optimizer(self.config, self.order, self.num_proxies, self.proxy_rate)

    def step(self, image_size: int, *, donate: bool = True) -> TrainStep:
        """Return the train step for the epochs whose images have this size."""
        config = self.config
        augment = None
        frozen: list[str] = []
        if config.trains_backbone and not self.input_width:
            backbone = config.architecture().body(config.module)
            augment = Augmentation(
                image_size, flip=config.flip, crop=config.crop, resampling=backbone.resampling
            )
            if config.freeze_early:
                frozen = [f"body/{layer}" for layer in backbone.early_layers]
        return make_train_step(
            self.network,
            self.loss,
            self.optimizer,
            beta=config.beta,
            augment=augment,
            frozen=frozen,
            donate=donate,
        )
