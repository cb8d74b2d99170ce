"""The state before the first update, and an empty one of its shape to restore a checkpoint into."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from hhf_jax.arrays import AnyArray
from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples
from hhf_jax.data.quirks import Quirk
from hhf_jax.errors import InputError
from hhf_jax.models.mixer import Mixer, with_mixer
from hhf_jax.models.variables import (
    Variables,
    flatten,
    initialise,
    unflatten,
    variable_shapes,
    with_backbone,
    without_backbone,
)
from hhf_jax.system import progress
from hhf_jax.training import projections, proxy_rules
from hhf_jax.training.loop import fit_head, new_state, sampled_features
from hhf_jax.training.mixing import with_new_mixer
from hhf_jax.training.rebase_batchnorm import rebased
from hhf_jax.training.step import State, trained_network

PROJECTION_SAMPLE, HEAD_SAMPLE = 100_000, 10_000  # items
CENTRE = "batch_stats/head/centre"


@dataclass(frozen=True)
class WarmStart:
    """What a run starts from. Whatever is None starts at random."""

    backbone: Variables | None = None
    head: Variables | None = None
    proxies: np.ndarray | None = None


def blank_state(config: Config, examples: Examples) -> State:
    sample = examples.items.read(examples.rows[:1], config.image_size)
    count = examples.num_classes
    shapes = variable_shapes(trained_network(config, examples.items.width), sample.shape[1:])
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    variables = _centred(with_backbone(zeros, None), config, examples)
    if config.wide_bits:
        mixer = Mixer((count, config.wide_bits), (count, config.bits), (), ())
        fields = {name: np.zeros(shape, np.float32) for name, shape in mixer._asdict().items()}
        variables["batch_stats"] = with_mixer(variables["batch_stats"], **fields)
    return new_state(config, examples, variables, None)


def first_state(config: Config, examples: Examples, warm_start: WarmStart) -> State:
    sample = examples.items.read(examples.rows[:1], config.image_size)
    body = warm_start.backbone if config.trains_backbone else None
    variables = initialise(trained_network(config, examples.items.width), sample, config.seed, body)
    variables = _centred(variables, config, examples)
    if warm_start.head is not None:
        variables = _inherit_head(variables, warm_start.head)
    if isinstance(config.method, Projection):
        variables["params"]["head"] = {"output": _hash_layer(config.method, config, examples)}
    order = BatchOrder.of(config, examples.rows)
    # What comes before the first step sees the images at the size that this step has.
    config = _at_first_size(config, order.total_epochs)
    head, body = without_backbone(variables)
    features = _starting_features(config, examples, warm_start.backbone)
    proxies = None
    if config.method.has_proxies:
        head, proxies = _with_proxies(config, examples, head, features, warm_start.proxies)
    if config.trains_backbone and order.steps:
        if config.head_steps:
            # The gradients that a random head sends back would undo the backbone's pretraining.
            features = features or sampled_features(config, examples, body, HEAD_SAMPLE)
            head, proxies = fit_head(config, features, head, proxies, epochs=1)
        if config.statistics == "rebased":
            body = rebased(config, examples, body)
    return new_state(config, examples, with_backbone(head, body), proxies)


def _at_first_size(config: Config, epochs: int) -> Config:
    """Return the config with the first epoch's image size, which the same network must take."""
    size = config.image_size_in(0, epochs)
    if size == config.image_size or not config.trains_backbone:
        return config
    network = trained_network(config)
    first, last = (variable_shapes(network, (x, x, 3)) for x in (size, config.image_size))
    if first != last:
        raise InputError(
            "This backbone's features depend on the size of the images, which therefore cannot "
            "grow. Leave out --first-image-size."
        )
    return replace(config, image_size=size)


def _centred(variables: Variables, config: Config, examples: Examples) -> Variables:
    """Give a head on embeddings their mean, so that it trains alike wherever their centre lies."""
    items, statistics = examples.items, variables["batch_stats"]
    is_trained_head = config.backbone is None and not isinstance(config.method, Projection)
    if is_trained_head and Quirk.UNCENTRED_EMBEDDINGS not in items.quirks:
        sample = examples.sample(HEAD_SAMPLE, config.seed)
        centre = items.read(sample, 0).mean(0, np.float64).astype(np.float32)
        statistics["head"] = statistics.get("head", {}) | {"centre": centre}
    return variables


def _inherit_head(variables: Variables, head: Variables) -> Variables:
    """Copy into `variables` each layer of an earlier run's head whose names and shapes match."""
    new, old = flatten(variables), flatten(head)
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


def _starting_features(
    config: Config, examples: Examples, body: Variables | None
) -> Examples | None:
    """Return the examples as features from the starting backbone, if any are needed and known."""
    if not config.trains_backbone:
        return examples
    if body is None or not (config.head_steps or config.proxy_init == "semantic"):
        return None
    return sampled_features(config, examples, body, HEAD_SAMPLE)


def _with_proxies(
    config: Config,
    examples: Examples,
    head: Variables,
    features: Examples | None,
    inherited: np.ndarray | None,
) -> tuple[Variables, AnyArray]:
    """Return the head, with a mixer if it learns a wide code, and the loss's proxies."""
    if config.proxy_init == "cnnh":
        return head, proxy_rules.cnnh_targets(config, examples)
    means = proxy_rules.semantic_means(config, features)
    proxies: AnyArray
    if inherited is not None and inherited.shape == (examples.num_classes, config.loss_bits):
        proxies = inherited
    else:
        proxies = proxy_rules.starting(config, examples.num_classes, means)
    return with_new_mixer(config, examples, head, proxies, means), proxies


def _hash_layer(method: Projection, config: Config, examples: Examples) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(config.seed)
    features = examples.items.read(np.sort(rng.permutation(examples.rows)[:PROJECTION_SAMPLE]), 0)
    mean = features.mean(0)
    kernel = getattr(projections, method.fit)(features - mean, config.bits, rng)
    return {"kernel": kernel.astype(np.float32), "bias": (-mean @ kernel).astype(np.float32)}
