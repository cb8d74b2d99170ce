"""The public parts that a config calls for: its network, its loss, its optimizer and its step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import optax

from hhf_jax import optim
from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import Config
from hhf_jax.errors import InputError
from hhf_jax.models.network import HashNetwork
from hhf_jax.models.precision import for_training
from hhf_jax.training import proxy_rules
from hhf_jax.training.augmentation import Augmentation
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.shuffling import BatchOrder
from hhf_jax.training.step import TrainStep, make_train_step

MOMENTUM = 0.9
HALVING_EPOCHS = 10
SHORT_RUN = 700  # steps. In a longer run, LAMB's rate falls with the square root of the length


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
            dtype=for_training(config.precision),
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


def make_optimizer(
    config: Config, order: BatchOrder, num_proxies: int, proxy_rate: float
) -> optax.GradientTransformationExtraArgs:
    """Chain three optimizers: one for the head, one for the backbone, and one for the proxies.

    Weight decay applies to BatchNorm and the proxies too, as in PyTorch. The proxies start at zero,
    for `TrainState.with_proxies` or a checkpoint to fill in.
    """

    def at_rate(rate: float, is_backbone: bool = False) -> optax.GradientTransformation:
        if rate == 0:
            return optax.set_to_zero()
        schedule = _schedule(config.schedule, rate, order)
        if config.optimizer == "sgd":
            decay = optax.add_decayed_weights(config.weight_decay)
            return optax.chain(decay, optax.sgd(schedule, MOMENTUM))
        if config.optimizer == "lamb" and is_backbone:
            # Each step moves a tensor by the same share of its norm. Pretrained ResNets differ
            # a hundredfold in those norms, so no absolute rate would suit them all.
            # The steps add up like a random walk, so a long run takes smaller ones.
            share = min(1, (SHORT_RUN / max(order.steps, 1)) ** 0.5)
            return _lamb(lambda step: share * schedule(step), config.weight_decay)
        return optax.adamw(schedule, weight_decay=config.weight_decay)

    by_part = {
        "head": at_rate(config.learning_rate),
        "body": at_rate(config.learning_rate * config.backbone_rate, is_backbone=True),
    }
    of_the_model = optax.partition(by_part, lambda params: {name: name for name in params})
    if config.clip_norm:
        of_the_model = optax.chain(optax.clip_by_global_norm(config.clip_norm), of_the_model)
    if not config.method.has_proxies:
        return optax.chain(of_the_model)
    of_the_proxies = at_rate(0 if config.center_rule in proxy_rules.EACH_EPOCH else proxy_rate)
    proxies = np.zeros((num_proxies, config.loss_bits), np.float32)
    return optax.chain(of_the_model, optim.track_proxies(proxies, of_the_proxies))


def _schedule(name: str, rate: float, order: BatchOrder) -> optax.Schedule:
    steps = order.steps
    warmup = steps // 20
    if name == "cosine":
        return optax.cosine_decay_schedule(rate, max(steps, 1))
    if name == "warmup-cosine":
        return optax.warmup_cosine_decay_schedule(0, rate, warmup, max(steps, 1))
    if name == "warmup-linear":
        rising = optax.linear_schedule(0, rate, warmup)
        falling = optax.linear_schedule(rate, 0, steps - warmup)
        return optax.join_schedules([rising, falling], [warmup])
    period = HALVING_EPOCHS * order.steps_per_epoch
    return optax.exponential_decay(rate, period, 0.5, staircase=True)


def _lamb(schedule: optax.Schedule, weight_decay: float) -> optax.GradientTransformation:
    """Return LAMB, with plain Adam for the biases. A share of a zero bias would never move it."""

    def all_but_biases(params: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: path[-1].key != "bias", params)

    return optax.chain(
        optax.scale_by_adam(eps=1e-6),
        optax.add_decayed_weights(weight_decay),
        optax.masked(optax.scale_by_trust_ratio(), all_but_biases),
        optax.scale_by_learning_rate(schedule),
    )
