"""Running a jitted function on fixed-size chunks of rows, over all local devices and threads.

Fixed sizes bound memory, and mean that a new number of rows needs no new compilation.
"""

import inspect
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from hhf_jax.arrays import AnyArray, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Task = TypeVar("Task")
Result = TypeVar("Result")

MOST_THREADS = 16

_barriers_are_kept = ContextVar("barriers_are_kept", default=False)
_probe = jax.jit(jnp.negative)


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, MOST_THREADS)


def concurrent_calls() -> int:
    """Return how many calls to keep in flight: two per device, and on a CPU at least cores + 2."""
    return max(2 * jax.local_device_count(), cores() + 2 if on_cpu() else 0)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cpu_options(*, threads: bool = True, ynnpack: bool = True) -> dict[str, Any]:
    """Return compiler options for a CPU: 512-bit vectors, and barriers that last until fusion.

    XLA otherwise drops `optimization_barrier` early, and then recomputes a value inside each of its
    consumers. Without `threads`, an elementwise operation is never split between cores. Without
    `ynnpack`, products go to Eigen. In JAX 0.10, Eigen is faster than YNNPACK for a convolutional
    network in float32, and slower for a Vision Transformer.
    """
    passes = ["cse_barrier_expander"] + ([] if threads else ["cpu-parallel-task-assigner"])
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": ",".join(passes)}
    if not ynnpack and jax.__version__.startswith("0.10."):
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options


def kernel(function: Function, **options: bool) -> Function:
    """Apply `jax.jit`, with keyword-only arguments static, and `cpu_options` where allowed."""
    static = inspect.getfullargspec(function).kwonlyargs

    @wraps(function)
    def with_options(*arrays: Any, **settings: Any) -> Any:
        return copy_context().run(_keeping_barriers, function, *arrays, **settings)

    plain = jax.jit(function, static_argnames=static)
    tuned = jax.jit(with_options, static_argnames=static, compiler_options=cpu_options(**options))

    @wraps(function)
    def call(*arrays: Any, **settings: Any) -> Any:
        # Only an outermost jit may have compiler options.
        return (tuned if on_cpu() and not tracing(arrays) else plain)(*arrays, **settings)

    return cast(Function, call)


def serial_kernel(function: Function) -> Function:
    """Make a `kernel` without threaded elementwise operations, for calls that run concurrently."""
    return kernel(function, threads=False)


def _keeping_barriers(function: Callable[..., Result], /, *arrays: Any, **settings: Any) -> Result:
    _barriers_are_kept.set(True)
    return function(*arrays, **settings)


def barrier(tree: Result) -> Result:
    """Have XLA compute these numbers once and store them. Not for use under `grad`.

    Inside a caller's own jit, `cpu_options` do not apply and XLA would drop a barrier. There a
    while loop that never runs has the same effect.
    """
    if _barriers_are_kept.get():
        return jax.lax.optimization_barrier(tree)
    start = (jax.lax.optimization_barrier(False), tree)
    return jax.lax.while_loop(
        lambda s: s[0], lambda s: (False, jax.tree.map(jnp.negative, s[1])), start
    )[1]


def tracing(tree: Any = None) -> bool:
    """Return whether a JAX transformation is running. Under jit, even constants are traced."""
    return is_traced(*jax.tree.leaves(tree)) or is_traced(_probe(1))


def host_view(array: AnyArray) -> AnyArray:
    """Return a NumPy view of an array in host memory, which slices and pads without compiling."""
    return np.asarray(array) if on_cpu() and not is_traced(array) else array


def pad_rows(array: AnyArray, count: int) -> AnyArray:
    """Add rows of zeros to `array`, until it has `count` rows."""
    if len(array) == count:
        return array
    pad: Any = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1))


def bucket(count: int, least: int = 1024, per_doubling: int = 1) -> int:
    """Round `count` up to one of a few sizes, all of them multiples of `least`."""
    step = max((1 << max(count - 1, 0).bit_length()) // (2 * per_doubling), least)
    return max(-(-count // step), 1) * step


def pieces(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def prefetch(
    work: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None
) -> Iterator[Result]:
    """Yield `map(work, tasks)` in order, while threads work a bounded number of tasks ahead."""
    workers = workers or cores()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(work, task))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(work: Callable[[int], Result], count: int) -> Iterator[Result]:
    """Yield `map(work, range(count))` from threads. The first call runs alone, to compile once."""
    yield work(0)
    if count > 1:
        pool = ThreadPoolExecutor(concurrent_calls())
        try:
            yield from pool.map(work, range(1, count))
        finally:
            pool.shutdown(cancel_futures=True)


def map_chunks(
    function: Callable[..., Any], rows: Any, shared: Any, size: int, first_device: int = 0
) -> Any:
    """Apply `function(chunk, shared)` to chunks of `size` rows, and join the results.

    `rows`, `shared` and the results are pytrees. Results are NumPy arrays, except under jit.
    """
    count = len(jax.tree.leaves(rows)[0])
    chunks = max(-(-count // size), 1)
    traced = tracing((rows, shared))

    def split(array: AnyArray) -> AnyArray:
        padded = pad_rows(array if traced else np.asarray(array), chunks * size)
        return padded.reshape(chunks, size, *array.shape[1:])

    rows = jax.tree.map(split, rows)
    if traced:
        stacked = jax.lax.map(lambda chunk: function(chunk, shared), rows)
        return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], stacked)
    devices = jax.local_devices()
    copies = [
        jax.device_put(shared, devices[(first_device + number) % len(devices)])
        for number in range(min(chunks, len(devices)))
    ]

    def run(number: int) -> Any:
        chunk = jax.tree.map(lambda x: x[number], rows)
        return jax.tree.map(np.asarray, function(chunk, copies[number % len(copies)]))

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *in_parallel(run, chunks))
