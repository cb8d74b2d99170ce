"""The optimizer of a config: one for the head, one for the backbone, one for the proxies."""

from typing import Any

import jax
import numpy as np
import optax

from hhf_jax import codes, optim
from hhf_jax.arrays import AnyArray
from hhf_jax.codes import assignment
from hhf_jax.codes.construction import csq_centers
from hhf_jax.training.config import Config

MOMENTUM = 0.9
HALVING_EPOCHS = 10


def starting_proxies(
    config: Config, num_classes: int, class_means: np.ndarray | None = None
) -> AnyArray:
    if config.proxy_init == "random":
        key = jax.random.fold_in(jax.random.key(config.seed), 1)
        return optim.init_proxies(key, num_classes, config.bits)
    if config.proxy_init == "hadamard":
        return csq_centers(config.bits, num_classes, seed=config.seed)
    words = codes.codebook(config.bits, num_classes, class_means=class_means, seed=config.seed)
    return words if class_means is None else assignment.relax(words, class_means)


def make_optimizer(
    config: Config, proxies: AnyArray | None, steps_per_epoch: int, steps: int
) -> optax.GradientTransformationExtraArgs:
    """Everything decays, BatchNorm and proxies too, as under PyTorch's optimizers."""

    def group(rate: float) -> optax.GradientTransformation:
        if rate == 0:
            return optax.set_to_zero()
        if config.schedule == "cosine":
            schedule = optax.cosine_decay_schedule(rate, max(steps, 1))
        elif config.schedule == "warmup-cosine":
            schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, max(steps, 1))
        else:
            period = HALVING_EPOCHS * steps_per_epoch
            schedule = optax.exponential_decay(rate, period, 0.5, staircase=True)
        if config.optimizer == "adamw":
            return optax.adamw(schedule, weight_decay=config.weight_decay)
        decay = optax.add_decayed_weights(config.weight_decay)
        return optax.chain(decay, optax.sgd(schedule, MOMENTUM))

    def part_names(params: dict[str, Any]) -> dict[str, str]:
        return {name: name for name in params}

    rates = {"head": config.learning_rate, "body": config.learning_rate * config.backbone_rate}
    model = optax.partition({name: group(rate) for name, rate in rates.items()}, part_names)
    if config.clip_norm:
        model = optax.chain(optax.clip_by_global_norm(config.clip_norm), model)
    parts = [model]
    if proxies is not None:
        parts.append(optim.track_proxies(proxies, group(config.proxy_learning_rate)))
    return optax.chain(*parts)
