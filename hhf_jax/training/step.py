"""One state, and one pure step on it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from hhf_jax import losses, optim
from hhf_jax.hamming.packing import differing_bits, pack_signs
from hhf_jax.models.layers import Training
from hhf_jax.models.network import Network
from hhf_jax.models.weights import Variables
from hhf_jax.training.objectives import Objective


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


class State(NamedTuple):
    step: Any
    params: Any  # the model only
    batch_stats: Any
    opt_state: Any  # the proxies are in here
    totals: Totals

    @property
    def variables(self) -> Variables:
        return {"params": self.params, "batch_stats": self.batch_stats}

    def with_proxies(self, proxies: Any) -> "State":
        return self._replace(opt_state=optax.tree.set(self.opt_state, proxies=proxies))


@dataclass(frozen=True)
class Step:
    network: Network
    objective: Objective
    loss_options: dict[str, Any]
    beta: float
    optimizer: optax.GradientTransformationExtraArgs
    steps_per_epoch: int

    def initial_state(self, variables: Variables) -> State:
        params, zero = variables["params"], np.zeros((), np.float32)
        totals = Totals(zero, zero, zero, zero, zero, np.zeros(self.network.head.bits, np.float32))
        opt_state = jax.jit(self.optimizer.init)(params)
        return State(np.zeros((), np.int32), params, variables["batch_stats"], opt_state, totals)

    def __call__(self, state: State, batch: Batch, axis_name: str) -> State:
        """Every device computes the loss of the whole batch, so their number changes nothing."""
        shared = axis_name if lax.axis_size(axis_name) > 1 else None  # alone, a CPU would copy

        def gather(tree: Any) -> Any:
            return lax.all_gather(tree, shared, axis=1, tiled=True) if shared else tree

        labels, where = gather((batch.labels, batch.where))

        def loss(params: Any, proxies: Array | None) -> tuple[Array, tuple[Any, Totals]]:
            codes, batch_stats = self._forward(params, state.batch_stats, batch, shared)
            codes = gather(codes)
            options = self.loss_options | {"where": where[0]}
            metric = self.objective(codes, labels, proxies, state.step, **options)
            quantization = losses.quantization_loss(jnp.concatenate(codes), where=where.ravel())
            observed = _observe(metric, quantization, codes[0], where[0])
            return metric + self.beta * quantization, (batch_stats, observed)

        proxies = optim.get_proxies(state.opt_state) if self.objective.has_proxies else None
        grads, (batch_stats, observed) = jax.grad(loss, (0, 1), has_aux=True)(state.params, proxies)
        # The mean, not the sum: each device's gradient is already that of the whole batch's loss.
        grads, proxy_grads = lax.pmean(grads, shared) if shared else grads
        updates, opt_state = self.optimizer.update(
            grads, state.opt_state, state.params, proxy_grads=proxy_grads
        )
        carry = state.step % self.steps_per_epoch > 0
        totals = jax.tree.map(
            lambda old, new: jnp.where(carry, old, 0) + new, state.totals, observed
        )
        params = optax.apply_updates(state.params, updates)
        return State(state.step + 1, params, batch_stats, opt_state, totals)

    def _forward(
        self, params: Any, batch_stats: Any, batch: Batch, axis_name: str | None
    ) -> tuple[Array, Any]:
        codes = []
        for inputs, _, where, seeds in zip(*batch, strict=True):
            variables = {"params": params, "batch_stats": batch_stats}
            training = Training(where, seeds, axis_name)
            view, changed = self.network.apply(variables, inputs, training, mutable="batch_stats")
            batch_stats = changed.get("batch_stats", {})
            codes.append(view)
        return jnp.stack(codes), batch_stats


def _observe(metric: Array, quantization: Array, codes: Array, where: Array) -> Totals:
    words = pack_signs(codes)
    same = (differing_bits(words[:, None], words[None]) == 0) & where[None]
    distinct = (1 / same.sum(1).clip(1)).sum(where=where)
    signs = jnp.where(codes >= 0, 1.0, -1.0).sum(0, where=where[:, None])
    return Totals(1.0, metric, quantization, distinct, where.sum(dtype=jnp.float32), signs)
