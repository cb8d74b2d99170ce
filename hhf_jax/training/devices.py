"""The step on several devices. This is the only module that knows that it is sharded with pmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from hhf_jax import dispatch
from hhf_jax.training.step import Batch, Peers, State, Step, Totals

AXIS = "batch"
Tree = TypeVar("Tree")
ParallelStep = Callable[[State, Batch, np.ndarray], tuple[State, Totals]]


def parallel(step: Step) -> ParallelStep:
    """Return a function that takes `count` steps on batches [local devices, steps, views, N, …].

    The state is donated. The totals are also returned separately, so that they can still be read
    after the next call has taken the state.
    """

    def steps(state: State, batches: Batch, count: jax.Array) -> tuple[State, Totals]:
        peers = Peers(AXIS if jax.lax.axis_size(AXIS) > 1 else None)

        def one(number: Any, state: State) -> State:
            return step(state, jax.tree.map(lambda x: x[number], batches), peers)

        state = (
            one(0, state) if len(batches.where) == 1 else jax.lax.fori_loop(0, count, one, state)
        )
        return state, state.totals

    sharded = jax.pmap(steps, AXIS, in_axes=(None, 0, None), out_axes=None, donate_argnums=0)
    if dispatch.on_cpu() and jax.process_count() == 1:  # pmap itself takes no compiler options
        options = dispatch.cpu_options(threads=step.network.backbone is not None)
        return jax.jit(sharded, donate_argnums=0, compiler_options=options)
    return sharded


def replicate(state: State) -> State:
    """Place the state on the devices as the step returns it, so that the step compiles once."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), (AXIS,))
    return jax.device_put(state, jax.NamedSharding(mesh, jax.P()), may_alias=False)


def to_host(tree: Tree) -> Tree:
    """Copy arrays to the host. A view would keep its buffer from being donated."""
    return jax.tree.map(np.array, tree)


def local_share(values: np.ndarray, *, padding: bool | None = None) -> np.ndarray:
    """Return this process's part of [..., batch], as [local devices, ..., N].

    The batch is padded to divide evenly, with `padding` or else with its last entry.
    """
    margins = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % jax.device_count())]
    if padding is None:
        values = np.pad(values, margins, "edge")
    else:
        values = np.pad(values, margins, constant_values=padding)
    shares = values.reshape(*values.shape[:-1], jax.process_count(), jax.local_device_count(), -1)
    return np.moveaxis(shares[..., jax.process_index(), :, :], -2, 0)
