"""Initialising a method's proxies, and the rules that update them without the loss's gradient."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hhf_jax import codes, optim
from hhf_jax.arrays import AnyArray
from hhf_jax.codes import assignment
from hhf_jax.codes.construction import csq_centers
from hhf_jax.config.settings import Config
from hhf_jax.data.dataset import label_pairs
from hhf_jax.losses.terms import class_pairs, inner
from hhf_jax.system import progress
from hhf_jax.training.examples import Examples

EACH_EPOCH = ("class-means", "class-signs")
MEAN_SAMPLE = 100  # items a class


def with_label_powerset(config: Config, examples: Examples) -> Examples:
    """Under CNNH, make each distinct set of labels a class, since each set has its own target."""
    if config.proxy_init != "cnnh" or not config.method.has_proxies:
        return examples
    sets, numbers = np.unique(examples.labels[examples.rows], axis=0, return_inverse=True)
    labels = np.zeros(len(examples.labels), np.int32)
    labels[examples.rows] = numbers.ravel()
    return replace(examples, labels=labels, num_classes=len(sets))


def starting(config: Config, count: int, class_means: np.ndarray | None = None) -> AnyArray:
    """Return the proxies that the loss starts with."""
    if config.proxy_init == "random":
        key = jax.random.fold_in(jax.random.key(config.seed), 1)
        return optim.init_proxies(key, count, config.loss_bits)
    # A wide code has room to keep all classes apart, so only its short codewords are semantic.
    return codewords(config, config.loss_bits, count, None if config.wide_bits else class_means)


def semantic_means(config: Config, features: Examples | None) -> np.ndarray | None:
    """Return each class's mean feature, if codewords are to be assigned by it and can be."""
    if config.proxy_init != "semantic":
        return None
    if features is None or features.num_classes > assignment.MAX_CLASSES:
        progress.note("Classes get codewords at random: there are too many, or no features yet.")
        return None
    rows = features.sample(len(features.rows), config.seed)
    labels = features.labels[rows]
    means = []
    for number in range(features.num_classes):
        members = rows[labels[:, number] if labels.ndim == 2 else labels == number]
        sample = (members if len(members) else rows)[:MEAN_SAMPLE]
        means.append(features.items.read(sample, 0).mean(0))
    return np.stack(means)


def codewords(config: Config, bits: int, count: int, class_means: np.ndarray | None) -> np.ndarray:
    """Return a ±1 word for each class. Given `class_means`, similar classes get near words."""
    if config.proxy_init == "hadamard":
        return csq_centers(bits, count, seed=config.seed)
    words = codes.codebook(bits, count, class_means=class_means, seed=config.seed)
    return words if class_means is None else assignment.relax(words, class_means)


def cnnh_targets(config: Config, examples: Examples) -> np.ndarray:
    """Return a target for each class of `with_label_powerset`."""
    labels = examples.labels[examples.rows]
    firsts = np.unique(labels, axis=0, return_index=True)[1]
    return codes.cnnh_targets(labels, config.bits, seed=config.seed)[firsts]


def with_centers_at_batch_means(loss: Callable[..., Array]) -> Callable[..., Array]:
    """Return the same loss, but with a gradient that pulls the centres to the batch's means."""

    @wraps(loss)
    def pulling(latent: Array, labels: Array, centers: Array, **supplied: Any) -> Array:
        pull = _pull_to_batch_means(latent, labels, centers, supplied.get("where"))
        value = loss(latent, labels, lax.stop_gradient(centers), **supplied)
        return value + (pull - lax.stop_gradient(pull))  # the pull adds nothing to the value

    return pulling


def _pull_to_batch_means(latent: Array, labels: Array, centers: Array, where: Any) -> Array:
    """Return half the squared distance of each centre from its class's mean in this batch."""
    pairs = class_pairs(lax.stop_gradient(latent), labels, centers, where)
    counts = pairs.positive.sum(0)[:, None]
    means = inner(pairs.positive.T.astype(latent.dtype), pairs.left.T) / counts.clip(1)
    return ((centers - means) ** 2).sum(where=counts > 0) / 2


def recomputed(rule: str, latent: np.ndarray, labels: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Compute centres from the whole training set's codes. A class with no item keeps its own."""
    means, present = class_means(
        np.tanh(latent) if rule == "class-signs" else latent, labels, len(old)
    )
    new = np.where(means >= 0, 1, -1) if rule == "class-signs" else means
    return np.where(present[:, None] > 0, new, old).astype(np.float32)


def class_means(
    values: np.ndarray, labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's mean and weight. An item with several labels is shared between them."""
    items, classes = label_pairs(labels)
    shares = 1 / np.bincount(items)[items]
    weights = np.bincount(classes, shares, count)
    sums = [np.bincount(classes, column[items] * shares, count) for column in values.T]
    return np.stack(sums, 1) / weights.clip(1e-12)[:, None], weights
