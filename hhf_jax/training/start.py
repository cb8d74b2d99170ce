"""The state before the first update, and an empty one of its shape to restore a checkpoint into."""

from dataclasses import dataclass

import jax
import numpy as np

from hhf_jax.arrays import AnyArray
from hhf_jax.codes import assignment
from hhf_jax.config.methods import Projection
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples
from hhf_jax.data.quirks import Quirk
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
from hhf_jax.training.loop import features_of, fit_head, new_state, sampled_features
from hhf_jax.training.rebase_batchnorm import rebased
from hhf_jax.training.step import State, trained_network

PROJECTION_SAMPLE, HEAD_SAMPLE = 100_000, 10_000  # items
MEAN_SAMPLE = 100  # items a class
CENTRE = "batch_stats/head/centre"


@dataclass(frozen=True)
class WarmStart:
    """What a run starts from. Whatever is None starts at random."""

    backbone: Variables | None = None
    head: Variables | None = None
    proxies: np.ndarray | None = None


def blank_state(config: Config, examples: Examples) -> State:
    sample = examples.items.read(examples.rows[:1], config.image_size)
    shapes = variable_shapes(trained_network(config, examples.items.width), sample.shape[1:])
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return new_state(config, examples, _centred(with_backbone(zeros, None), config, examples), None)


def first_state(config: Config, examples: Examples, warm_start: WarmStart) -> State:
    sample = examples.items.read(examples.rows[:1], config.image_size)
    body = warm_start.backbone if config.trains_backbone else None
    variables = initialise(trained_network(config, examples.items.width), sample, config.seed, body)
    variables = _centred(variables, config, examples)
    if warm_start.head is not None:
        variables = _inherit_head(variables, warm_start.head)
    if isinstance(config.method, Projection):
        variables["params"]["head"] = {"output": _hash_layer(config.method, config, examples)}
    proxies = _proxies(config, examples, warm_start) if config.method.has_proxies else None
    if not config.trains_backbone or not BatchOrder.of(config, examples.rows).steps:
        return new_state(config, examples, variables, proxies)
    head, body = without_backbone(variables)
    if config.head_steps:
        # The gradients that a random head sends back would undo the backbone's pretraining.
        features = sampled_features(config, examples, body, HEAD_SAMPLE)
        head, proxies = fit_head(config, features, head, proxies, epochs=1)
    body = rebased(config, examples, body) if config.statistics == "rebased" else body
    return new_state(config, examples, with_backbone(head, body), proxies)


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


def _proxies(config: Config, examples: Examples, warm_start: WarmStart) -> AnyArray:
    if config.proxy_init == "cnnh":
        return proxy_rules.cnnh_targets(config, examples)
    shape = examples.num_classes, config.bits
    if warm_start.proxies is not None and warm_start.proxies.shape == shape:
        return warm_start.proxies
    semantic = config.proxy_init == "semantic"
    means = _class_means(config, examples, warm_start.backbone) if semantic else None
    return proxy_rules.starting(config, examples.num_classes, means)


def _class_means(config: Config, examples: Examples, body: Variables | None) -> np.ndarray | None:
    """Return each class's mean feature under the starting backbone, from a sample of its items."""
    items, count = examples.items, examples.num_classes
    if count > assignment.MAX_CLASSES or (items.width is None and body is None):
        progress.note("Classes get codewords at random: there are too many, or no features yet.")
        return None
    rows = np.random.default_rng(config.seed).permutation(examples.rows)
    labels = examples.labels[rows]
    members = [
        rows[labels[:, c] if labels.ndim == 2 else labels == c][:MEAN_SAMPLE] for c in range(count)
    ]
    members = [own if len(own) else rows[:MEAN_SAMPLE] for own in members]
    if config.trains_backbone and body:
        items = features_of(config, examples, body, np.concatenate(members))
    return np.stack([items.read(own, 0).mean(0) for own in members])


def _hash_layer(method: Projection, config: Config, examples: Examples) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(config.seed)
    features = examples.items.read(np.sort(rng.permutation(examples.rows)[:PROJECTION_SAMPLE]), 0)
    mean = features.mean(0)
    kernel = getattr(projections, method.fit)(features - mean, config.bits, rng)
    return {"kernel": kernel.astype(np.float32), "bias": (-mean @ kernel).astype(np.float32)}
