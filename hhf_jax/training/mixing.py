"""Making the `Mixer` of a head that learns a wide code."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hhf_jax.arrays import AnyArray, has_several_labels
from hhf_jax.config.presets import within_searched
from hhf_jax.config.settings import Config
from hhf_jax.models.mixer import Mixer, with_mixer
from hhf_jax.models.variables import Variables
from hhf_jax.training import proxy_rules
from hhf_jax.training.examples import Examples

# No cosine reaches this midpoint, so the weights rise exponentially, as those of a softmax do.
ONE_LABEL_MIDPOINT = 2.0
# With several labels an item, the weights level off near the cosine that HHF leaves to wrong
# classes, so that all of an item's labels weigh alike.
SEVERAL_LABELS_MIDPOINT = 0.4
SEVERAL_LABELS_SHARPNESS = 10.0
FEW_ITEMS = 10_000
LABEL_SAMPLE = 1024  # items
FITTING_STEPS = 300
FITTING_RATE = 0.03
RANKING_SCALE = 8.0


def with_new_mixer(
    config: Config,
    examples: Examples,
    head: Variables,
    proxies: AnyArray,
    class_means: np.ndarray | None,
) -> Variables:
    """Return the head with a mixer from these `proxies` to short codewords, if it needs one."""
    if not config.wide_bits:
        return head
    count = examples.num_classes
    codewords = proxy_rules.codewords(config, config.bits, count, class_means)
    if has_several_labels(examples.labels[examples.rows]):
        labels = examples.labels[examples.sample(LABEL_SAMPLE, config.seed)]
        # With entries of one size, two codewords would cancel wherever they differ.
        sizes = np.random.default_rng(config.seed).uniform(0.25, 1, codewords.shape)
        fitted = _fitted_to_label_sets((codewords * sizes).astype(np.float32), labels)
        mixer = Mixer(proxies, fitted, SEVERAL_LABELS_SHARPNESS, SEVERAL_LABELS_MIDPOINT)
    else:
        centred = codewords - codewords.mean(0)  # so that a doubtful item leans to no side of a bit
        is_sure = config.trains_backbone or len(examples.rows) > FEW_ITEMS
        sharpness = _sharpness(config.bits, count, is_sure)
        mixer = Mixer(proxies, centred, sharpness, ONE_LABEL_MIDPOINT)
    fields = {name: np.array(value, np.float32) for name, value in mixer._asdict().items()}
    return head | {"batch_stats": with_mixer(head["batch_stats"], **fields)}


def _sharpness(bits: int, num_classes: int, is_sure: bool) -> float:
    """Return the mixer's sharpness, when each training item has one label.

    A softer mix says more about a doubtful item, and about a class that training never saw. A
    longer code can afford one. So can a head that `is_sure`, because it has seen many items or its
    backbone has learnt them. But a clear class must outweigh all the others, however many they are.

    >>> _sharpness(12, 100, False), _sharpness(48, 100, False), _sharpness(12, 10_000, True)
    (7.0, 3.5, 7.0)
    """
    searched = 3.5 if is_sure else 7.0  # at 12 bits, and with 100 classes
    for_length = math.sqrt(12 / within_searched(bits))
    for_classes = max(math.log10(num_classes) / 2, 1)
    return searched * for_length * for_classes


def _fitted_to_label_sets(codewords: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move real-valued codewords, so that the signs of their sums rank sets of labels well.

    An item's ideal code is the sum of its labels' codewords. Each pair of items that share a label
    should then be nearer than the pairs that share none. This needs the labels alone.
    """
    distinct, counts = np.unique(labels, axis=0, return_counts=True)
    sets = distinct.astype(np.float32)
    shares = (counts / counts.sum()).astype(np.float32)
    is_related = sets @ sets.T > 0
    pair_weights = np.outer(shares / (is_related @ shares), shares) * is_related
    optimizer = optax.adam(FITTING_RATE)

    def ranking_loss(words: Array) -> Array:
        codes = jnp.tanh(2 * sets @ words)
        nearness = jnp.exp(RANKING_SCALE * codes @ codes.T / codes.shape[1])
        rivals = (nearness * shares[None]).sum(1, where=~is_related, keepdims=True)
        return (pair_weights * jnp.log1p(rivals / nearness)).sum()

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        words, state = carry
        updates, state = optimizer.update(jax.grad(ranking_loss)(words), state)
        return words + updates, state

    start = jnp.asarray(codewords), optimizer.init(codewords)
    return np.asarray(jax.lax.fori_loop(0, FITTING_STEPS, step, start)[0])
