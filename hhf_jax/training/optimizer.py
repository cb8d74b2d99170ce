"""The optimizer of a config: one for the head, one for the backbone, one for the proxies."""

from typing import Any

import jax
import numpy as np
import optax

from hhf_jax import optim
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples
from hhf_jax.training.proxy_rules import EACH_EPOCH

MOMENTUM = 0.9
HALVING_EPOCHS = 10
SHORT_RUN = 700  # steps. In a longer run, LAMB's rate falls with the square root of the length


def make_optimizer(config: Config, examples: Examples) -> optax.GradientTransformationExtraArgs:
    """Make the optimizer. Weight decay applies to BatchNorm and the proxies too, as in PyTorch.

    Its proxies start at zero, for `State.with_proxies` or a checkpoint to fill in.
    """
    batches = BatchOrder.of(config, examples.rows)
    steps, steps_per_epoch = batches.steps, batches.steps_per_epoch

    def group(rate: float, is_backbone: bool = False) -> optax.GradientTransformation:
        if rate == 0:
            return optax.set_to_zero()
        if config.schedule == "cosine":
            schedule = optax.cosine_decay_schedule(rate, max(steps, 1))
        elif config.schedule == "warmup-cosine":
            schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, max(steps, 1))
        elif config.schedule == "warmup-linear":
            warmup = steps // 20
            rising = optax.linear_schedule(0, rate, warmup)
            falling = optax.linear_schedule(rate, 0, steps - warmup)
            schedule = optax.join_schedules([rising, falling], [warmup])
        else:
            period = HALVING_EPOCHS * steps_per_epoch
            schedule = optax.exponential_decay(rate, period, 0.5, staircase=True)
        if config.optimizer == "lamb" and is_backbone:
            # Each step moves a tensor by the same share of its norm. Pretrained ResNets differ
            # a hundredfold in those norms, so no absolute rate would suit them all.
            # The steps add up like a random walk, so a long run takes smaller ones.
            share = min(1, (SHORT_RUN / max(steps, 1)) ** 0.5)
            return _lamb(lambda step: share * schedule(step), config.weight_decay)
        if config.optimizer != "sgd":
            return optax.adamw(schedule, weight_decay=config.weight_decay)
        decay = optax.add_decayed_weights(config.weight_decay)
        return optax.chain(decay, optax.sgd(schedule, MOMENTUM))

    def part_names(params: dict[str, Any]) -> dict[str, str]:
        return {name: name for name in params}

    body = group(config.learning_rate * config.backbone_rate, is_backbone=True)
    model = optax.partition({"head": group(config.learning_rate), "body": body}, part_names)
    if config.clip_norm:
        model = optax.chain(optax.clip_by_global_norm(config.clip_norm), model)
    parts = [model]
    if config.method.has_proxies:
        is_stepped = config.center_rule not in EACH_EPOCH
        rate = config.proxy_rate(examples.labels, examples.rows) if is_stepped else 0
        proxies = np.zeros((examples.num_classes, config.loss_bits), np.float32)
        parts.append(optim.track_proxies(proxies, group(rate)))
    return optax.chain(*parts)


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
