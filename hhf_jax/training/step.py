"""One step of the paper's Algorithm 1, for any model, loss and optimizer, on all devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from hhf_jax import arrays, dispatch, losses, optim
from hhf_jax.errors import InputError
from hhf_jax.losses.signature import Signature
from hhf_jax.models import convolution, mixer, whole_batch
from hhf_jax.models.layers import Rows
from hhf_jax.training import devices, totals
from hhf_jax.training.devices import Peers
from hhf_jax.training.shuffling import Batch
from hhf_jax.training.state import TrainState
from hhf_jax.training.totals import Totals

Augment = Callable[[Array, Array], Array]  # from inputs [N, ...] and a uint32 seed for each row


def make_train_step(
    model: nn.Module,
    loss: Callable[..., Array],
    optimizer: optax.GradientTransformation,
    *,
    beta: float = 0.0,
    augment: Augment | None = None,
    frozen: Sequence[str] = (),
    donate: bool = False,
) -> "TrainStep":
    """Return `step(state, inputs, labels)`, which gives the next state and a dict of figures.

    The step is compiled, and sharded over all devices with `jax.pmap`. It minimises the loss of the
    whole batch plus `beta` times the quantisation loss, so the number of devices changes only the
    rounding. A batch need not divide by that number.

    - `model` is any Linen module from inputs to codes [N, K]. It may take `train`, and may use
      Flax's BatchNorm and Dropout.
    - `loss` takes the codes and the labels. If it takes proxies too, the `optimizer` must include
      `optim.track_proxies`. It may declare `where` and `step`. Bind its settings with `partial`.
    - `augment(inputs, seeds)` changes the inputs on the devices, as `Augmentation` does.
    - `frozen` lists the beginnings of the paths of parameters that stay as they are, such as
      "body/layer1". No gradient is computed for them.
    - `donate` lets the new state reuse the old one's memory. The old state is then unusable.

    >>> model, optimizer = nn.Dense(8), optax.sgd(0.1)
    >>> inputs, labels = np.eye(4, dtype=np.float32), np.array([0, 0, 1, 1])
    >>> state = TrainState.create(model.init(jax.random.key(0), inputs), optimizer)
    >>> step = make_train_step(model, losses.dhn_loss, optimizer)
    >>> state, before = step(state, inputs, labels)
    >>> state, after = step(state, inputs, labels)
    >>> bool(after["loss"] < before["loss"])
    True
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"The model must be a Flax Linen module, not {model!r:.80}.")
    prefixes = (frozen,) if isinstance(frozen, str) else tuple(frozen)
    optimizer = optax.with_extra_args_support(optimizer)
    return TrainStep(model, Signature(loss), optimizer, beta, augment, prefixes, donate)


@dataclass(frozen=True, eq=False)
class TrainStep:
    model: nn.Module
    loss: Signature
    optimizer: optax.GradientTransformationExtraArgs
    beta: float
    augment: Augment | None
    frozen: tuple[str, ...]
    donate: bool
    _compiled: dict[int, Callable[..., Any]] = field(default_factory=dict)  # by the batch's size

    def __call__(
        self, state: TrainState, inputs: Any, labels: Any, where: Any = None, seeds: Any = None
    ) -> tuple[TrainState, dict[str, Array]]:
        """Take a step on a batch. On several machines, each process passes the whole batch.

        `where` is False for rows of padding. `seeds` holds each row's randomness for augmentation
        and dropout. By default that follows from the step's number and the row's position.
        """
        batch = Batch(inputs, labels, where, seeds)
        if not dispatch.tracing() and not devices.is_replicated(state.step):
            state = devices.replicate(state)
        state, sums = self.repeat(state, None, self._shared_out(batch), 1, len(inputs))
        logs = _means(sums, self.beta)
        if not self._has_labels:
            del logs["accuracy"]
        return state, logs

    def repeat(
        self, state: TrainState, sums: Totals | None, batches: Batch, count: int, batch_size: int
    ) -> tuple[TrainState, Totals]:
        """Take `count` steps in one call to the devices, and add their figures to `sums`.

        The batches are already shared out, as [local devices, steps, views, N, ...]. Before they
        were padded for that, each had `batch_size` rows.
        """
        if batch_size not in self._compiled:
            item_shape = batches.inputs.shape[batches.where.ndim :]
            self._compiled[batch_size] = self._sharded(batch_size, takes_images=len(item_shape) > 1)
        return self._compiled[batch_size](state, sums, batches, np.int32(count))

    def _sharded(self, batch_size: int, *, takes_images: bool) -> Callable[..., Any]:
        """Map the steps over all devices. Each gets its share of the batches, and all the rest."""
        donated = (0,) if self.donate else ()
        mapped = jax.pmap(
            partial(self._steps, batch_size),
            devices.AXIS,
            in_axes=(None, None, 0, None),
            out_axes=None,
            donate_argnums=donated,
        )
        if not dispatch.on_cpu() or jax.process_count() > 1:
            return mapped
        # pmap itself takes no compiler options, and only an outermost jit may have them.
        options = dispatch.cpu_options(threads=takes_images)
        tuned = jax.jit(mapped, donate_argnums=donated, compiler_options=options)
        return lambda *arguments: (mapped if dispatch.tracing() else tuned)(*arguments)

    def _steps(
        self, size: int, state: TrainState, sums: Any, batches: Batch, count: Array
    ) -> tuple[TrainState, Totals]:
        peers = Peers.current()

        def one(number: Any, carry: tuple[TrainState, Any]) -> tuple[TrainState, Totals]:
            state, sums = carry
            batch = jax.tree.map(lambda x: x[number], batches)
            state, new = self._step(state, batch, size, peers)
            return state, new if sums is None else jax.tree.map(jnp.add, sums, new)

        if len(batches.where) == 1:
            return one(0, (state, sums))
        return lax.fori_loop(0, count, one, (state, sums))

    def _step(
        self, state: TrainState, batch: Batch, size: int, peers: Peers
    ) -> tuple[TrainState, Totals]:
        """Take one step, as one device sees it. Each field of the batch is [views, N, ...].

        There is one view, except under DHN, whose loss compares two batches with each other.

        Every device computes the loss of the whole batch, so the number of devices does not change
        the result. That is also why their gradients are averaged, and not summed.
        """
        labels, where = peers.gather((batch.labels, batch.where))

        def objective(params: Any, proxies: Array | None) -> tuple[Array, tuple[Any, Totals]]:
            params = self._by_layer(frozen=lax.stop_gradient(params), others=params)
            codes, batch_stats = self._encode(state._replace(params=params), batch, peers)
            # A loss that cannot leave the padding out is given only the real rows.
            rows = slice(None) if "where" in self.loss.parameters else slice(size)
            metric = self.loss(codes[:, rows], labels[:, rows], proxies, where[0], state.step)
            quantization = losses.quantization_loss(jnp.concatenate(codes), where=where.ravel())
            known = labels[0] if self._has_labels else None
            figures = totals.of_one_step(metric, quantization, codes[0], known, proxies, where[0])
            return metric + self.beta * quantization, (batch_stats, figures)

        differentiate = jax.grad(objective, (0, 1), has_aux=True)
        with convolution.hand_written_gradients():
            gradients, (batch_stats, figures) = differentiate(state.params, self._proxies(state))
        grads, proxy_grads = peers.mean(gradients)
        # The proxies are part of the optimizer's state, so its update moves them too.
        updates, opt_state = self.optimizer.update(
            grads, state.opt_state, state.params, proxy_grads=proxy_grads
        )
        updated = optax.apply_updates(state.params, updates)
        params = self._by_layer(frozen=state.params, others=updated)
        if mixer.is_in(batch_stats):  # a wide head encodes with its own copy of the proxies
            batch_stats = mixer.with_mixer(batch_stats, proxies=optim.get_proxies(opt_state))
        return TrainState(state.step + 1, params, batch_stats, opt_state), figures

    def _encode(self, state: TrainState, batch: Batch, peers: Peers) -> tuple[Array, Any]:
        """Return the whole batch's real-valued codes [views, N, K], and the new statistics."""
        codes = []
        for view, (inputs, where) in enumerate(zip(batch.inputs, batch.where, strict=True)):
            if batch.seeds is None:
                seeds = _row_seeds(state.step, peers.row_numbers(len(inputs)))
            else:
                seeds = batch.seeds[view]
            if self.augment:
                inputs = self.augment(inputs, seeds)
            rows = Rows(where, seeds, peers.axis_name)
            own, changed = whole_batch.apply_in_training(self.model, state.variables, inputs, rows)
            state = state._replace(batch_stats=changed)
            codes.append(own)
        return peers.gather(jnp.stack(codes)), state.batch_stats

    @property
    def _has_labels(self) -> bool:
        """Return False for a loss that takes features where the others take labels."""
        return list(self.loss.parameters)[1:2] != ["features"]

    def _proxies(self, state: TrainState) -> Array | None:
        if self.loss.has_proxies:
            return optim.get_proxies(state.opt_state)
        if state.proxies is not None:
            raise InputError(
                "This loss takes no proxies. Leave track_proxies out of the optimizer."
            )
        return None

    def _by_layer(self, *, frozen: Any, others: Any) -> Any:
        """Take the frozen layers' parameters from one tree, and all others from another."""
        unused = set(self.frozen)

        def choose(path: Any, if_frozen: Array, otherwise: Array) -> Array:
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            unused.difference_update(x for x in self.frozen if name.startswith(x))
            return if_frozen if name.startswith(self.frozen) else otherwise

        chosen = jax.tree.map_with_path(choose, frozen, others)
        if unused:
            raise InputError(
                f"No parameter's path begins with {min(unused)!r}, so it cannot be frozen. Join "
                f"the names with slashes. The first is one of: {', '.join(others)}."
            )
        return chosen

    def _shared_out(self, batch: Batch) -> Batch:
        """Check a user's batch, and lay it out as `repeat` takes it."""
        given = Batch(*(x if x is None else arrays.as_array(x) for x in batch))
        size = len(given.inputs)
        lengths = {name: len(x) for name, x in given._asdict().items() if x is not None}
        if not size or set(lengths.values()) != {size}:
            raise InputError(f"A batch needs the same rows in each of its parts, not {lengths}.")
        if given.where is not None and "where" not in self.loss.parameters:
            _refuse_padding(given.where)
        if jax.device_count() == 1:  # the arrays may be on the device already, and stay there
            shares = jax.tree.map(lambda x: x[None, None, None], given)
            is_real = np.ones((1, 1, 1, size), bool)
        else:
            rows = devices.local_share(np.arange(size)[None, None])
            shares = jax.tree.map(
                lambda x: (x if dispatch.tracing() else np.asarray(x))[rows], given
            )
            is_real = devices.local_share(np.ones((1, 1, size), bool), padding=False)
        where = is_real if shares.where is None else is_real & shares.where.astype(bool)
        seeds = None if shares.seeds is None else shares.seeds.astype(np.uint32)
        return shares._replace(where=where, seeds=seeds)


_means = jax.jit(Totals.means)


def _refuse_padding(where: Any) -> None:
    if isinstance(where, jax.core.Tracer) or not where.all():
        raise InputError(
            "This batch may be padded, and the loss has no `where` to leave the padding out. Give "
            "it that keyword, or make the batches with drop_remainder=True and pass no `where`."
        )


def _row_seeds(step: Array, rows: Array) -> Array:
    key = jax.random.key(step)
    return jax.vmap(lambda row: jax.random.bits(jax.random.fold_in(key, row), dtype="uint32"))(rows)
