"""Convolution and pooling in NHWC. GPUs and TPUs use XLA's own, and CPUs use `cpu.kernels`.

Those kernels have hand-written gradients, which JAX cannot use in forward mode. So only the train
step asks for them. Anywhere else, a kernel's derivative is that of XLA's own operation.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch
from hhf_jax.models.cpu import bfloat16, kernels
from hhf_jax.models.cpu.windows import Padding

Operation = Callable[..., Array]
_wants_hand_written_gradients = ContextVar("wants_hand_written_gradients", default=False)


@contextmanager
def hand_written_gradients() -> Iterator[None]:
    """Give what is traced in this block the kernels' own gradients, and so no `jax.jvp`."""
    token = _wants_hand_written_gradients.set(True)
    try:
        yield
    finally:
        _wants_hand_written_gradients.reset(token)


def _differentiable(kernel: Operation, native: Operation) -> Operation:
    if _wants_hand_written_gradients.get():
        return kernel
    function = jax.custom_jvp(lambda *arrays: kernel(*arrays))
    function.defjvp(partial(jax.jvp, native))
    return function


def _by_platform(kernel: Operation, native: Operation, *arrays: Array) -> Array:
    """Take the kernel on a CPU. A process that has an accelerator is spared tracing it."""
    if not dispatch.on_cpu():
        return native(*arrays)
    return lax.platform_dependent(*arrays, cpu=_differentiable(kernel, native), default=native)


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Correlate `x` with an HWIO kernel. A kernel with one input channel is depthwise.

    Float32 activations are multiplied in bfloat16 if the kernel has that type. A CPU also does so
    where it pays, if JAX's default precision for products is "bfloat16".
    """
    may_round = jax.default_matmul_precision.value == "bfloat16" and dispatch.on_cpu()
    is_rounded = kernel.dtype == jnp.bfloat16 or (may_round and bfloat16.pays(kernel))
    is_mixed = x.dtype == jnp.float32 and is_rounded
    chosen = bfloat16 if is_mixed else kernels
    on_a_cpu = partial(chosen.convolve, stride=stride, padding=padding)
    native = partial(chosen.native_convolve, stride=stride, padding=padding)
    return _by_platform(on_a_cpu, native, x, kernel)


def max_pool(x: Array, padding: int = 0) -> Array:
    """Return the maximum of each 3×3 window, at stride 2.

    Under `--xla_gpu_deterministic_ops`, the gradient of XLA's own pooling becomes a serial loop. So
    a GPU then takes the CPU's slices too, although they move three times as many bytes.
    """
    margins = ((padding, padding), (padding, padding))
    native = partial(native_max_pool, padding=margins)
    by_slices = partial(kernels.max_pool, padding=margins)
    if "xla_gpu_deterministic_ops" in os.environ.get("XLA_FLAGS", ""):
        return lax.platform_dependent(x, tpu=native, default=_differentiable(by_slices, native))
    return _by_platform(by_slices, native, x)


def stored_relu(x: Array) -> Array:
    """Apply ReLU and store the result, so that a CPU does not recompute earlier residual sums."""
    return _by_platform(kernels.stored_relu, jax.nn.relu, x)


def native_max_pool(x: Array, padding: Padding) -> Array:
    lowest = np.array(-np.inf, x.dtype)
    margins = ((0, 0), *padding, (0, 0))
    return lax.reduce_window(x, lowest, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), margins)


def average_pool(x: Array) -> Array:
    """Return the mean of each 3×3 window, at stride 1. The zero padding counts, as in PyTorch."""
    return convolve(x, jnp.full((3, 3, 1, x.shape[-1]), 1 / 9, x.dtype), 1, ((1, 1), (1, 1)))
