"""Devices and processes. This is the only module that knows the step is sharded with pmap."""

import ipaddress
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from hhf_jax import dispatch
from hhf_jax.errors import InputError
from hhf_jax.training.step import Batch, State, Step, Totals

AXIS = "batch"
Tree = TypeVar("Tree")


def join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`. With no arguments it asks Slurm, Open MPI or the TPU runtime."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    options: dict[str, Any] = {}
    if coordinator is not None:
        options["cluster_detection_method"] = "deactivate"
        if _is_loopback(coordinator.rpartition(":")[0]):  # else it listens on every interface
            options["coordinator_bind_address"] = coordinator
    # Only process 0 writes that cache. On the next run it would load while the others compile, and
    # all would hang.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(coordinator, processes, process_id, **options)
    except ValueError as error:
        raise InputError(
            f"Cannot join a cluster: {error} Outside Slurm or a TPU pod, give --coordinator "
            "HOST:PORT, --processes and --process-id."
        ) from error


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def is_writer() -> bool:
    """Whether this is the one process that writes results."""
    return jax.process_index() == 0


def describe() -> str:
    processes = f" in {jax.process_count()} processes" if jax.process_count() > 1 else ""
    return f"{jax.device_count()} × {jax.local_devices()[0].device_kind}{processes}"


def parallel(step: Step) -> Callable[[State, Batch, np.ndarray], tuple[State, Totals]]:
    """Takes `count` steps on batches stacked as [local devices, steps, views, N, ...].

    The state is donated. The totals come back separately too, to be read after that.
    """

    def steps(state: State, batches: Batch, count: jax.Array) -> tuple[State, Totals]:
        def one(number: Any, state: State) -> State:
            return step(state, jax.tree.map(lambda x: x[number], batches), AXIS)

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
    """Placed as the step returns it, so that the step compiles once."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), (AXIS,))
    return jax.device_put(state, jax.NamedSharding(mesh, jax.P()), may_alias=False)


def to_host(tree: Tree) -> Tree:
    """Copies, since a view would keep its buffer from being donated."""
    return jax.tree.map(np.array, tree)


def local_share(values: np.ndarray, *, padding: bool | None = None) -> np.ndarray:
    """This process's part of [..., batch], as [local devices, ..., N].

    The batch is padded to divide evenly, with `padding` or else with its last entry.
    """
    margins = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % jax.device_count())]
    if padding is None:
        values = np.pad(values, margins, "edge")
    else:
        values = np.pad(values, margins, constant_values=padding)
    shares = values.reshape(*values.shape[:-1], jax.process_count(), jax.local_device_count(), -1)
    return np.moveaxis(shares[..., jax.process_index(), :, :], -2, 0)


def share_of_rows(rows: np.ndarray) -> np.ndarray:
    """This process's rows. All get equally many: `gather_rows` drops the repeats."""
    return np.resize(rows, (jax.process_count(), -(-len(rows) // jax.process_count())))[
        jax.process_index()
    ]


def gather_rows(values: np.ndarray, count: int) -> np.ndarray:
    if jax.process_count() == 1:
        return values
    return np.asarray(multihost_utils.process_allgather(values, tiled=True))[:count]


def from_writer(tree: Tree) -> Tree:
    """The writer's values, in every process."""
    return tree if jax.process_count() == 1 else multihost_utils.broadcast_one_to_all(tree)


@contextmanager
def writer_may_refuse() -> Iterator[None]:
    """If the writer fails in this block, the others stop too, and do not wait for it."""
    try:
        yield
    except (InputError, OSError):
        from_writer(np.int32(is_writer()))
        raise
    if from_writer(np.int32(0)):
        raise InputError("Process 0 cannot go on. Its own message says why.")


def highest(value: int, calls: int) -> int:
    """The highest value in any process, or 0 while it is not yet time to ask.

    Asking makes processes wait for each other, so they do it only every tenth call.
    """
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max()) if calls % 10 == 0 else 0
