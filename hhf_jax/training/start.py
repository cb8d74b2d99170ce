"""The weights and proxies that a run starts with. Nothing here trains."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from hhf_jax.arrays import AnyArray
from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import Config
from hhf_jax.encoding.features import Extractor
from hhf_jax.errors import InputError
from hhf_jax.fitted import fitting
from hhf_jax.models.variables import (
    Variables,
    flatten,
    initialise,
    unflatten,
    variable_shapes,
    with_backbone,
    with_fitted_code,
    without_backbone,
)
from hhf_jax.system import progress
from hhf_jax.training import projections, proxy_rules
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.loop import Progress
from hhf_jax.training.mixing import with_new_mixer
from hhf_jax.training.parts import Parts
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals

PROJECTION_SAMPLE = 100_000  # items
HEAD_SAMPLE = 10_000
CENTRE = "batch_stats/head/centre"


@dataclass(frozen=True)
class WarmStart:
    """What `--weights` gives a run. Whatever is None starts at random."""

    backbone: Variables | None = None
    head: Variables | None = None
    proxies: np.ndarray | None = None


class Weights(NamedTuple):
    """All that is learnt. Each stage of the recipe takes these, and returns better ones."""

    head: Variables
    body: Variables  # it is empty unless the backbone trains
    proxies: AnyArray | None

    @classmethod
    def of(cls, state: TrainState) -> "Weights":
        return cls(*without_backbone(state.variables), state.proxies)

    def put_into(self, state: TrainState) -> TrainState:
        state = state._replace(**with_backbone(self.head, self.body))
        if self.proxies is None:
            return state
        return state.with_proxies(np.asarray(self.proxies, np.float32))


def initial_weights(config: Config, examples: Examples, warm_start: WarmStart) -> Weights:
    """Return the pretrained or inherited weights, with random ones for the rest."""
    if isinstance(config.method, Projection):
        return Weights(with_backbone(_fitted_head(config.method, config, examples), None), {}, None)
    sample = examples.items.read(examples.rows[:1], config.image_size)
    pretrained = warm_start.backbone if config.trains_backbone else None
    network = Parts.of(config, examples).network
    variables = initialise(network, sample, jax.random.key(config.seed), pretrained)
    if config.backbone is None:
        variables = _centred(variables, examples, config.seed)
    if warm_start.head is not None:
        variables = _inherit_head(variables, warm_start.head)
    head, body = without_backbone(variables)
    if not config.method.has_proxies:
        return Weights(head, body, None)
    if config.proxy_init == "cnnh":
        return Weights(head, body, proxy_rules.cnnh_targets(config, examples))

    proxies: AnyArray | None = warm_start.proxies
    if proxies is not None and proxies.shape != (examples.num_classes, config.loss_bits):
        proxies = None
    class_means = None
    if config.proxy_init == "semantic" and (proxies is None or config.wide_bits):
        features = _starting_features(config, examples, warm_start.backbone)
        class_means = proxy_rules.semantic_means(config, features)
    if proxies is None:
        proxies = proxy_rules.starting(config, examples.num_classes, class_means)
    return Weights(with_new_mixer(config, examples, head, proxies, class_means), body, proxies)


def at_step_zero(config: Config, examples: Examples, weights: Weights) -> Progress:
    """Return the progress of a training that is about to start from these weights."""
    optimizer = Parts.of(config, examples).optimizer
    state = TrainState.create(with_backbone(weights.head, weights.body), optimizer)
    return Progress(0, weights.put_into(jax.device_get(state)), Totals.zeros(config.loss_bits))


def at_first_size(config: Config, examples: Examples) -> Config:
    """Return the config with the first epoch's image size, which the same network must take."""
    size = config.image_size_in(0, batch_order(config, examples.rows).total_epochs)
    if size == config.image_size or not config.trains_backbone:
        return config
    network = Parts.of(config, examples).network
    first, last = (variable_shapes(network, (x, x, 3)) for x in (size, config.image_size))
    if first != last:
        raise InputError(
            "This backbone's features depend on the size of the images, which therefore cannot "
            "grow. Leave out --first-image-size."
        )
    return replace(config, image_size=size)


def sampled_features(config: Config, examples: Examples, body: Variables, most: int) -> Examples:
    """Return at most this many of the examples, with features in place of their items."""
    rows = np.sort(examples.sample(most, config.seed))
    extractor = Extractor.for_scores(config.architecture(examples.items.width), body, config)
    features = extractor.cached(examples.items, rows, examples.workers)
    return replace(examples, items=features, rows=rows)


def _starting_features(
    config: Config, examples: Examples, pretrained: Variables | None
) -> Examples | None:
    """Return the examples as features, or None if the backbone starts at random."""
    if not config.trains_backbone:
        return examples
    if pretrained is None:
        return None
    return sampled_features(config, examples, pretrained, HEAD_SAMPLE)


def _centred(variables: Variables, examples: Examples, seed: int) -> Variables:
    """Give a head on embeddings their mean, so that it trains alike wherever their centre lies."""
    sample = examples.items.read(examples.sample(HEAD_SAMPLE, seed), 0)
    centre = sample.mean(0, np.float64).astype(np.float32)
    return with_backbone(unflatten(flatten(variables) | {CENTRE: centre}), None)


def _inherit_head(variables: Variables, head: Variables) -> Variables:
    """Copy into `variables` each layer of an earlier run's head whose names and shapes match."""
    new = flatten(variables)
    old = flatten(head)
    if CENTRE in new:  # a head that had none took its embeddings as they are
        old.setdefault(CENTRE, np.zeros_like(new[CENTRE]))
    layers = {name: name.split("/")[2] for name in new if name.split("/")[1] == "head"}
    unfit = {layers[n] for n in layers if n not in old or old[n].shape != new[n].shape}
    if unfit:
        progress.note(
            f"The head's {', '.join(sorted(unfit))} start anew: the earlier run's differ."
        )
    new |= {name: old[name] for name, layer in layers.items() if layer not in unfit}
    return with_backbone(unflatten(new), None)


def _fitted_head(method: Projection, config: Config, examples: Examples) -> Variables:
    """Return the variables of a head that is fitted to the features, and never trains."""
    rng = np.random.default_rng(config.seed)
    most = fitting.SAMPLE if method.fit == "fitted" else PROJECTION_SAMPLE
    features = examples.items.read(np.sort(rng.permutation(examples.rows)[:most]), 0)
    if method.fit == "fitted":
        return with_fitted_code(fitting.fit(features, config.bits, seed=config.seed))
    mean = features.mean(0)
    kernel = getattr(projections, method.fit)(features - mean, config.bits, rng)
    layer = {"kernel": kernel.astype(np.float32), "bias": (-mean @ kernel).astype(np.float32)}
    return {"params": {"head": {"output": layer}}}
