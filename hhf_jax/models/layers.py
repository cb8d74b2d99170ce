"""Layers that behave as PyTorch's do, on a batch that is padded and spread over devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from hhf_jax.models.convolution import convolve
from hhf_jax.models.cpu.windows import Padding

MOMENTS = "moments"  # the collection where BatchNorm records its input's statistics at inference


class Rows(NamedTuple):
    """The rows of a training batch that lie on one device. `whole_batch` gives them to layers."""

    where: Array  # [N] bool: False for padding
    seeds: Array  # [N] uint32: each row's own randomness, the same on whichever device it lands
    axis_name: str | None = None  # the axis over which the rest of the batch lies


class Conv(nn.Module):
    """A convolution with no bias. `padding` defaults to k // 2 a side; "same" is TensorFlow's."""

    features: int
    size: int | tuple[int, int]
    stride: int = 1
    padding: str = "half"
    depthwise: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        height, width = (self.size, self.size) if isinstance(self.size, int) else self.size
        shape = (height, width, 1 if self.depthwise else x.shape[-1], self.features)
        mode: Any = "fan_in" if self.depthwise else "fan_out"
        kernel = self.param("kernel", nn.initializers.variance_scaling(2.0, mode, "normal"), shape)
        padding: Padding = (self._margins(x.shape[1], height), self._margins(x.shape[2], width))
        kernel = kernel if kernel.dtype == jnp.bfloat16 else kernel.astype(x.dtype)
        return convolve(x, kernel, self.stride, padding)

    def _margins(self, length: int, size: int) -> tuple[int, int]:
        if self.padding == "same":
            total = max(size - 1 - (length - 1) % self.stride, 0)
            return total // 2, total - total // 2
        return (0, 0) if self.padding == "valid" else (size // 2, size // 2)


class Linear(nn.Module):
    """A dense layer whose weights and bias start as U(±1/√fan_in)."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        uniform = _uniform(x.shape[-1])
        kernel = self.param("kernel", uniform, (x.shape[-1], self.features))
        return x @ kernel + self.param("bias", uniform, (self.features,))


class SlicedLinear(nn.Module):
    """[N, K, width] to [N, K]: one output from each slice."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        uniform = _uniform(x.shape[-1])
        kernel = self.param("kernel", uniform, x.shape[1:])
        return (x * kernel).sum(-1) + self.param("bias", uniform, x.shape[1:2])


def _uniform(fan_in: int) -> Callable[[Array, tuple[int, ...]], Array]:
    bound = 1 / math.sqrt(fan_in)
    return lambda key, shape: jax.random.uniform(key, shape, minval=-bound, maxval=bound)


class BatchNorm(nn.Module):
    """Batch normalisation over the real rows of all devices.

    Flax's own layer averages the devices' means unweighted, which is wrong when padding is uneven.
    """

    epsilon: float = 1e-5
    momentum: float = 0.9

    @nn.compact
    def __call__(self, x: Array, train: bool, rows: Rows | None = None) -> Array:
        shape = (x.shape[-1],)
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape)
        mean = running_mean.value
        var = running_var.value
        if train and not self.is_initializing():
            count, mean, var = moments(x.astype(jnp.float32), rows)
            unbiased = var * count / jnp.maximum(count - 1, 1)
            running_mean.value += (1 - self.momentum) * (mean - running_mean.value)
            running_var.value += (1 - self.momentum) * (unbiased - running_var.value)
        elif self.is_mutable_collection(MOMENTS) and not self.is_initializing():
            _, input_mean, input_var = moments(x)
            self.put_variable(MOMENTS, "input", (input_mean, input_var, self.epsilon))
        gain = scale * lax.rsqrt(var + self.epsilon)
        return (x * gain + (bias - mean * gain)).astype(x.dtype)


def moments(x: Array, rows: Rows | None = None) -> tuple[Array, Array, Array]:
    """Return the count, the mean and the variance of each channel, over all devices' real rows."""
    x = x.reshape(len(x), -1, x.shape[-1])
    where = jnp.ones(len(x), bool) if rows is None else rows.where
    sums = (
        where.sum(dtype=jnp.float32) * x.shape[1],
        jnp.where(where[:, None], x.sum(1), 0).sum(0),
        jnp.where(where[:, None], (x * x).sum(1), 0).sum(0),
    )
    if rows is not None and rows.axis_name:
        sums = lax.psum(sums, rows.axis_name)
    count, total, squares = sums
    mean = total / count
    return count, mean, jnp.maximum(squares / count - mean**2, 0)


class Dropout(nn.Module):
    """Dropout of [N, D], with a mask that is a hash of each row's seed and the column.

    So the mask does not depend on the number of devices, and costs far less on a CPU than one from
    `jax.random` does. Without `rows`, the seeds are drawn from Flax's "dropout" generator.
    """

    rate: float
    stream: int = 0  # each layer of a model needs its own

    @nn.compact
    def __call__(self, x: Array, train: bool, rows: Rows | None = None) -> Array:
        if not train or self.rate == 0 or self.is_initializing():
            return x
        if rows is None:
            seeds = jax.random.bits(self.make_rng("dropout"), (len(x),), jnp.uint32)
        else:
            seeds = rows.seeds
        columns = jnp.arange(x.shape[1], dtype=jnp.uint32) + jnp.uint32(self.stream << 20)
        noise = seeds[:, None] + columns[None] * jnp.uint32(0x9E3779B9)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
            noise = (noise ^ (noise >> shift)) * jnp.uint32(factor)
        return jnp.where(noise >= jnp.uint32(self.rate * 2**32), x / (1 - self.rate), 0)
