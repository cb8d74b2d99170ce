"""One state, and one pure step on it."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from hhf_jax import losses, optim
from hhf_jax.config.methods import Method
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import BatchOrder, Examples
from hhf_jax.hamming.packing import differing_bits, pack_signs
from hhf_jax.losses.terms import class_pairs, item_pairs
from hhf_jax.models.layers import Training
from hhf_jax.models.mixer import with_mixer
from hhf_jax.models.network import Network
from hhf_jax.models.variables import Variables
from hhf_jax.training.augmentation import Augmentation
from hhf_jax.training.optimizer import make_optimizer
from hhf_jax.training.proxy_rules import pull_to_batch_means

# A frozen run ends by rounding these of its state's arrays, so a grid can store them in two bytes.
ROUNDED = re.compile(r"params/head/hidden\d+/kernel")


class Batch(NamedTuple):
    """One device's share. Each field starts with the axes [views, N]."""

    inputs: Any
    labels: Any
    where: Any
    seeds: Any


class Totals(NamedTuple):
    """Sums over the epoch so far. They stay on the device, and resume with the state."""

    steps: Any
    metric: Any
    quantization: Any
    distinct_codes: Any
    items: Any
    signs: Any  # [K]
    correct: Any  # the items whose nearest proxy is that of one of their own classes


class State(NamedTuple):
    step: Any
    params: Any  # the model only
    batch_stats: Any
    opt_state: Any  # the proxies are in here
    totals: Totals

    @classmethod
    def first(
        cls, variables: Variables, optimizer: optax.GradientTransformation, bits: int
    ) -> "State":
        params, zero = variables["params"], np.zeros((), np.float32)
        totals = Totals(zero, zero, zero, zero, zero, np.zeros(bits, np.float32), zero)
        opt_state = jax.jit(optimizer.init)(params)
        return cls(np.zeros((), np.int32), params, variables["batch_stats"], opt_state, totals)

    @property
    def variables(self) -> Variables:
        return {"params": self.params, "batch_stats": self.batch_stats}

    def with_proxies(self, proxies: Any) -> "State":
        return self._replace(opt_state=optim.with_proxies(self.opt_state, proxies))


class Peers(NamedTuple):
    """The devices that share a batch. A lone device has no axis, which avoids copies on a CPU."""

    axis_name: str | None

    def gather(self, tree: Any) -> Any:
        return lax.all_gather(tree, self.axis_name, axis=1, tiled=True) if self.axis_name else tree

    def mean(self, tree: Any) -> Any:
        return lax.pmean(tree, self.axis_name) if self.axis_name else tree


def trained_network(config: Config, input_width: int | None = None, dropout: float = 0) -> Network:
    """Return the network as it trains, which is without a frozen backbone."""
    model, whole = config.architecture(input_width), config.trains_backbone
    network = model.network(config.module, dropout=dropout, whole=whole)
    return network.clone(dtype=config.precision, stored_statistics=config.statistics == "stored")


@dataclass(frozen=True)
class Step:
    network: Network
    augment: Augmentation | None  # None for features and embeddings
    method: Method
    loss_options: dict[str, Any]  # ζ among them
    beta: float
    center_rule: str | None
    optimizer: optax.GradientTransformationExtraArgs
    steps_per_epoch: int
    batch_size: int
    frozen_layers: tuple[str, ...] = ()  # how the names of the backbone's frozen layers begin

    @classmethod
    def of(cls, config: Config, examples: Examples) -> "Step":
        assert isinstance(config.method, Method)
        order = BatchOrder.of(config, examples.rows)
        dropout = config.dropout_rate(order.total_epochs, len(examples.rows))
        network = trained_network(config, examples.items.width, dropout)
        backbone = network.backbone
        augment = None
        if backbone and not examples.items.width:
            augment = Augmentation(config.image_size, backbone.resampling, config.flip, config.crop)
        frozen_layers = backbone.early_layers if backbone and config.freeze_early else ()
        return cls(
            network, augment, config.method,
            config.options(examples.num_classes), config.beta, config.center_rule,
            make_optimizer(config, examples), order.steps_per_epoch, order.size, frozen_layers,
        )  # fmt: skip

    def __call__(self, state: State, batch: Batch, peers: Peers) -> State:
        """Take one step of the paper's Algorithm 1.

        Every device computes the loss of the whole batch, so the number of devices does not change
        the result. That is also why their gradients are averaged, and not summed.
        """
        labels, where = peers.gather((batch.labels, batch.where))

        def total_loss(params: Any, proxies: Array | None) -> tuple[Array, tuple[Any, Totals]]:
            params = self._with_frozen_layers(params, lax.stop_gradient(params))
            codes, batch_stats = self._encode(params, state.batch_stats, batch, peers)
            metric = self._metric_loss(codes, labels, proxies, where[0], state.step)
            quantization = losses.quantization_loss(jnp.concatenate(codes), where=where.ravel())
            observed = _observe(metric, quantization, codes[0], labels[0], proxies, where[0])
            return metric + self.beta * quantization, (batch_stats, observed)

        proxies = optim.get_proxies(state.opt_state) if self.method.has_proxies else None
        differentiate = jax.grad(total_loss, (0, 1), has_aux=True)
        grads, (batch_stats, observed) = differentiate(state.params, proxies)
        grads, proxy_grads = peers.mean(grads)
        updates, opt_state = self.optimizer.update(
            grads, state.opt_state, state.params, proxy_grads=proxy_grads
        )
        params = self._with_frozen_layers(optax.apply_updates(state.params, updates), state.params)
        if self.network.head and self.network.head.wide_bits:
            batch_stats = with_mixer(batch_stats, proxies=optim.get_proxies(opt_state))
        return State(
            state.step + 1, params, batch_stats, opt_state, self._new_totals(state, observed)
        )

    def _with_frozen_layers(self, params: Any, source: Any) -> Any:
        """Return `params`, with the backbone's frozen layers taken from `source`."""
        if not (prefixes := self.frozen_layers):
            return params
        frozen = {name: x for name, x in source["body"].items() if name.startswith(prefixes)}
        return params | {"body": params["body"] | frozen}

    def _encode(
        self, params: Any, batch_stats: Any, batch: Batch, peers: Peers
    ) -> tuple[Array, Any]:
        """Return the whole batch's latent codes [views, N, K], and BatchNorm's new statistics."""
        codes = []
        for inputs, _, where, seeds in zip(*batch, strict=True):
            view, changed = self.network.apply(
                {"params": params, "batch_stats": batch_stats},
                self.augment(inputs, seeds) if self.augment else inputs,
                Training(where, seeds, peers.axis_name),
                mutable="batch_stats",
                rngs={"dropout": jax.random.key(seeds[0])},  # only a user's module draws on it
            )
            batch_stats = changed.get("batch_stats", {})
            codes.append(view)
        return peers.gather(jnp.stack(codes)), batch_stats

    def _metric_loss(
        self, codes: Array, labels: Array, proxies: Any, where: Array, step: Array
    ) -> Array:
        if "where" not in self.method.parameters:  # it has no mask, so cut off the devices' padding
            codes, labels = codes[:, : self.batch_size], labels[:, : self.batch_size]
        if self.center_rule != "batch-means":
            return self.method(codes, labels, proxies, where, step, **self.loss_options)
        # The centres get their gradient only from the pull, whose value stays out of the loss.
        pull = pull_to_batch_means(codes[0], labels[0], proxies, where[: codes.shape[1]])
        held = lax.stop_gradient(proxies)
        loss = self.method(codes, labels, held, where, step, **self.loss_options)
        return loss + (pull - lax.stop_gradient(pull))

    def _new_totals(self, state: State, observed: Totals) -> Totals:
        carry = state.step % self.steps_per_epoch > 0
        return jax.tree.map(lambda old, new: jnp.where(carry, old, 0) + new, state.totals, observed)


def _observe(
    metric: Array,
    quantization: Array,
    codes: Array,
    labels: Array,
    proxies: Array | None,
    where: Array,
) -> Totals:
    words = pack_signs(codes)
    same = (differing_bits(words[:, None], words[None]) == 0) & where[None]
    distinct = (1 / same.sum(1).clip(1)).sum(where=where)
    signs = jnp.where(codes >= 0, 1.0, -1.0).sum(0, where=where[:, None])
    correct = _nearest_is_right(codes, labels, proxies, where).sum(dtype=jnp.float32)
    items = where.sum(dtype=jnp.float32)
    return Totals(1.0, metric, quantization, distinct, items, signs, correct)


def _nearest_is_right(codes: Array, labels: Array, proxies: Array | None, where: Array) -> Array:
    """Flag the items that are nearest to a proxy of their own class.

    If the loss has no proxies, the nearest other item of the batch must share a label instead.
    """
    if jnp.issubdtype(labels.dtype, jnp.floating):  # a label-free loss has features in their place
        return jnp.zeros(len(codes), bool)
    if proxies is None:
        pairs = item_pairs(codes, labels, where)
    else:
        pairs = class_pairs(codes, labels, proxies, where)
    nearest_right = pairs.cosine.max(1, where=pairs.positive, initial=-jnp.inf)
    nearest_wrong = pairs.cosine.max(1, where=pairs.negative, initial=-jnp.inf)
    return nearest_right > nearest_wrong
