"""Convolution and pooling in NHWC. GPUs and TPUs use XLA's own, and CPUs use `cpu.kernels`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax.models.cpu import bfloat16, kernels
from hhf_jax.models.cpu.kernels import native_convolve
from hhf_jax.models.cpu.windows import Padding


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Correlate `x` with an HWIO kernel. A kernel with one input channel is depthwise."""
    if kernel.dtype != x.dtype:
        return lax.platform_dependent(
            x,
            kernel,
            cpu=partial(bfloat16.convolve, stride=stride, padding=padding),
            default=partial(bfloat16.native_convolve, stride=stride, padding=padding),
        )
    return lax.platform_dependent(
        x,
        kernel,
        cpu=partial(kernels.convolve, stride=stride, padding=padding),
        default=partial(native_convolve, stride=stride, padding=padding),
    )


def max_pool(x: Array, padding: int = 0) -> Array:
    """Return the maximum of each 3×3 window, at stride 2.

    A GPU takes the CPU's slices too. Under `--xla_gpu_deterministic_ops`, the gradient of XLA's own
    pooling becomes a serial loop there.
    """
    margins = ((padding, padding), (padding, padding))
    return lax.platform_dependent(
        x,
        tpu=partial(native_max_pool, padding=margins),
        default=partial(kernels.max_pool, padding=margins),
    )


def stored_relu(x: Array) -> Array:
    """Apply ReLU and store the result, so that a CPU does not recompute earlier residual sums."""
    return lax.platform_dependent(x, cpu=kernels.stored_relu, default=jax.nn.relu)


def native_max_pool(x: Array, padding: Padding) -> Array:
    lowest = np.array(-np.inf, x.dtype)
    margins = ((0, 0), *padding, (0, 0))
    return lax.reduce_window(x, lowest, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), margins)


def average_pool(x: Array) -> Array:
    """Return the mean of each 3×3 window, at stride 1. The zero padding counts, as in PyTorch."""
    return convolve(x, jnp.full((3, 3, 1, x.shape[-1]), 1 / 9, x.dtype), 1, ((1, 1), (1, 1)))
