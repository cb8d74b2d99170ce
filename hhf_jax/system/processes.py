"""The processes of a run on several machines: joining them, and what they must agree on."""

import ipaddress
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from hhf_jax.errors import InputError

Tree = TypeVar("Tree")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`. With no arguments it asks Slurm, Open MPI or the TPU runtime.

    The process then belongs to the cluster until it ends, and keeps no compiled programs.
    """
    if jax.distributed.is_initialized():
        return
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    options: dict[str, Any] = {}
    if coordinator is not None:
        options["cluster_detection_method"] = "deactivate"
        if _is_loopback(coordinator.rpartition(":")[0]):  # else it listens on every interface
            options["coordinator_bind_address"] = coordinator
    preemption = jax.config.values["jax_enable_preemption_service"]
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(coordinator, processes, process_id, **options)
    except ValueError as error:
        raise InputError(
            f"Cannot join a cluster: {error} Outside Slurm or a TPU pod, give --coordinator "
            "HOST:PORT, --processes and --process-id."
        ) from error
    except RuntimeError as error:
        if "before any JAX calls" in str(error):
            raise InputError(
                "Cannot join a cluster, because this process has already used JAX's devices. Call "
                "jax.distributed.initialize() at the start of the program, before any computation."
            ) from error
        raise InputError(
            f"Cannot join a cluster ({str(error)[:300]}). Check that every process has started, "
            "and can reach the address of process 0."
        ) from error
    finally:
        jax.config.update("jax_enable_preemption_service", preemption)
    # Only process 0 writes the compilation cache. On the next run it would load programs while the
    # others compile, and all would hang.
    jax.config.update("jax_enable_compilation_cache", False)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def is_writer() -> bool:
    """Return whether this is the one process that writes results."""
    return jax.process_index() == 0


def describe() -> str:
    processes = f" in {jax.process_count()} processes" if jax.process_count() > 1 else ""
    return f"{jax.device_count()} × {jax.local_devices()[0].device_kind}{processes}"


def share_of_rows(rows: np.ndarray) -> np.ndarray:
    """Return this process's rows. Repeats even out the shares, and `gather_rows` drops them."""
    count = jax.process_count()
    return np.resize(rows, (count, -(-len(rows) // count)))[jax.process_index()]


def gather_rows(values: np.ndarray, count: int) -> np.ndarray:
    if jax.process_count() == 1:
        return values
    return np.asarray(multihost_utils.process_allgather(values, tiled=True))[:count]


def anywhere(flags: np.ndarray) -> np.ndarray:
    """Return whether each flag is set in any process."""
    if jax.process_count() == 1 or not len(flags):
        return flags
    return np.logical_or.reduce(multihost_utils.process_allgather(flags))


def from_writer(tree: Tree) -> Tree:
    """Return the writer's values, in every process."""
    return tree if jax.process_count() == 1 else multihost_utils.broadcast_one_to_all(tree)


def json_from_writer(value: Any) -> Any:
    """Return the writer's value, whose shape the other processes need not know."""
    if jax.process_count() == 1:
        return value
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    text = from_writer(np.resize(text, int(from_writer(np.int32(len(text))))))
    return json.loads(np.asarray(text, np.uint8).tobytes())


def arrays_from_writer(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the writer's arrays, whose names and shapes the other processes need not know."""
    layout = json_from_writer({name: (x.shape, x.dtype.name) for name, x in arrays.items()})
    if not is_writer():
        arrays = {name: np.zeros(shape, dtype) for name, (shape, dtype) in layout.items()}
    return from_writer(arrays)


@contextmanager
def broadcasting_errors() -> Iterator[None]:
    """Stop every process if the writer fails in this block, so that none is left waiting for it.

    All processes must enter the block, and it must not itself make them wait for each other.
    """
    try:
        yield
    except Exception:
        from_writer(np.int32(is_writer()))
        raise
    if from_writer(np.int32(0)):
        raise InputError("Process 0 cannot go on. Its own message says why.")


def highest(value: int, calls: int) -> int:
    """Return the highest `value` in any process.

    Comparing makes several processes wait for each other, so they compare only when `calls` is a
    multiple of ten, and otherwise return 0.
    """
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max()) if calls % 10 == 0 else 0
