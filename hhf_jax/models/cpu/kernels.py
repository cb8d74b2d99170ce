"""Convolution and pooling as XLA's CPU backend runs them well: slices and plain matrix products.

XLA's grouped convolutions and window reductions are several times slower, and so is the padding
that automatic differentiation makes of strided slices, so those gradients are written out. The
barriers keep XLA from fusing a copy into a consumer that would repeat it for every tap.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax.models.cpu import windows, winograd
from hhf_jax.models.cpu.windows import Padding, as_rows, barrier

WIDE = 256  # with this many channels or more, a product over patches beats XLA's convolution


def native_convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    return lax.conv_general_dilated(
        x,
        kernel,
        (stride, stride),
        padding,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] // kernel.shape[2],
    )


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    if kernel.shape[2] < x.shape[-1]:
        kernel, padding = _useful_taps(kernel, x.shape, stride, padding)
        return _depthwise(x, kernel, stride, padding)
    if kernel.shape[:2] == (1, 1):
        return _product(x if stride == 1 else windows.subsample(x, stride), kernel[0, 0])
    if x.shape[1] * x.shape[2] <= 4:
        return _convolve_tiny_map(x, kernel, stride, padding)
    if kernel.shape[:2] == (3, 3) and stride == 1 and winograd.pays(x):
        if padding == ((1, 1), (1, 1)):
            return barrier(winograd.convolve(x, kernel))
        if padding == ((0, 0), (0, 0)):
            return barrier(winograd.convolve(x, kernel)[:, 1:-1, 1:-1])
    return _unfolded(x, kernel, stride, padding)


def _useful_taps(
    kernel: Array, shape: windows.Shape, stride: int, padding: Padding
) -> tuple[Array, Padding]:
    """Cut off the kernel's outer taps that, on a map of a few pixels, only ever meet padding."""
    margins = []
    for axis, (before, after) in enumerate(padding):
        length, size = shape[axis + 1], kernel.shape[axis]
        last = (length + before + after - size) // stride * stride  # where the last window starts
        start, stop = max(before - last, 0), min(before + length, size)
        if stop - start < stride:  # `windows.spread` needs a tap for each phase
            start, stop = 0, size
        kernel = lax.slice_in_dim(kernel, start, stop, axis=axis)
        margins.append((before - start, after - (size - stop)))
    return kernel, (margins[0], margins[1])


@jax.custom_vjp
def _product(x: Array, matrix: Array) -> Array:
    return (as_rows(x) @ matrix).reshape(*x.shape[:-1], -1)


def _product_backward(saved: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
    x, matrix = saved
    return (as_rows(g) @ matrix.T).reshape(x.shape), _summed_outer(x, g)


_product.defvjp(lambda x, matrix: (_product(x, matrix), (x, matrix)), _product_backward)


def _summed_outer(x: Array, g: Array) -> Array:
    """Return xᵀg over all pixels. Transposing the narrower factor is up to twice as fast."""
    x, g = as_rows(x), as_rows(g)
    return x.T @ g if x.shape[1] <= g.shape[1] else barrier(g.T @ x).T


def _convolve_tiny_map(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Convolve a map of a few pixels, leaving out the many products with padding."""
    (count, height, width, _), ((top, bottom), (left, right)) = x.shape, padding
    rows = range(-top, height + bottom - kernel.shape[0] + 1, stride)
    columns = range(-left, width + right - kernel.shape[1] + 1, stride)
    pixels = []
    for row in rows:
        for column in columns:
            seen = x[
                :, max(row, 0) : row + kernel.shape[0], max(column, 0) : column + kernel.shape[1]
            ]
            taps = kernel[max(-row, 0) : height - row, max(-column, 0) : width - column]
            pixels.append(_product(seen.reshape(count, -1), as_rows(taps)))
    return jnp.stack(pixels, 1).reshape(count, len(rows), len(columns), -1)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _unfolded(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    if x.shape[-1] < WIDE and len(as_rows(kernel)) > kernel.shape[3]:  # patches outweigh the output
        return native_convolve(x, kernel, stride, padding)
    return _product(windows.patches(x, kernel.shape, stride, padding), as_rows(kernel))


def _unfolded_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    """Return the gradients. At stride 2, XLA's own would convolve a map that is mostly zeros."""
    (x, kernel), g = barrier((saved, g))  # or the forward pass keeps its patches
    if stride == 1:
        flipped, margins = windows.transposed(kernel, padding)
        dx = _unfolded(g, barrier(flipped), 1, margins)
    else:
        dx = windows.spread_products(jnp.matmul, g, kernel, x.shape, stride, padding)
    dk = _summed_outer(windows.patches(x, kernel.shape, stride, padding), g)
    return dx, dk.reshape(kernel.shape)


_unfolded.defvjp(
    lambda x, kernel, *how: (_unfolded(x, kernel, *how), (x, kernel)), _unfolded_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _depthwise(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    views = windows.views(windows.padded(x, padding), kernel.shape, stride)
    taps = as_rows(kernel)[:, None, None, None]
    return reduce(jnp.add, [window * tap for window, tap in zip(views, taps, strict=True)])


def _depthwise_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    x, kernel = saved
    taps, g = as_rows(kernel)[:, None, None, None], barrier(g)
    dx = windows.spread(lambda tap, g: g * taps[tap], [g], x.shape, kernel.shape, stride, padding)
    return dx, _tap_gradients(windows.padded(x, padding), g, kernel.shape, stride)


def _tap_gradients(x: Array, g: Array, shape: windows.Shape, stride: int) -> Array:
    """Return Σ window · g over all pixels. Each row is read once, and serves every tap."""
    count, rows, columns, channels = g.shape
    height, width = shape[:2]

    def add_row(total: Array, place: tuple[Array, Array]) -> tuple[Array, None]:
        item, row = place
        strip = lax.dynamic_slice(x, (item, row * stride, 0, 0), (1, height, *x.shape[2:]))
        line = lax.dynamic_slice(g, (item, row, 0, 0), (1, 1, columns, channels))
        strip, line = (barrier(part).astype(jnp.float32) for part in (strip[0], line[0]))
        shares = [
            strip[:, j * stride : j * stride + width] * line[:, j : j + 1] for j in range(columns)
        ]
        return total + reduce(jnp.add, shares), None

    places: Any = tuple(np.indices((count, rows), np.int32).reshape(2, -1))
    zeros = jnp.zeros_like(x, jnp.float32, shape=(height, width, channels))
    return lax.scan(add_row, zeros, places)[0].reshape(shape).astype(x.dtype)


_depthwise.defvjp(
    lambda x, kernel, *how: (_depthwise(x, kernel, *how), (x, kernel)), _depthwise_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def max_pool(x: Array, padding: Padding) -> Array:
    """Return the maximum of each 3×3 window, at stride 2."""
    return reduce(jnp.maximum, windows.views(windows.padded(x, padding, -np.inf), (3, 3), 2))


def _max_pool_forward(x: Array, padding: Padding) -> tuple[Array, tuple[Array, Array]]:
    views = windows.views(windows.padded(x, padding, -np.inf), (3, 3), 2)
    peak = barrier(reduce(jnp.maximum, views))
    first = reduce(jnp.minimum, [jnp.where(w == peak, tap, 9) for tap, w in enumerate(views)])
    peak, first = barrier((peak, first))  # or it is found late, and x is kept until then
    return peak, (x, first)


def _max_pool_backward(padding: Padding, saved: tuple[Array, Array], g: Array) -> tuple[Array]:
    x, first = saved

    def share(tap: int, first: Array, g: Array) -> Array:
        return jnp.where(first == tap, g, 0)

    return (windows.spread(share, [first, g], x.shape, (3, 3), 2, padding),)


max_pool.defvjp(_max_pool_forward, _max_pool_backward)


@jax.custom_vjp
def stored_relu(x: Array) -> Array:
    return barrier(jnp.maximum(x, 0))


stored_relu.defvjp(lambda x: (stored_relu(x),) * 2, lambda y, g: (barrier(jnp.where(y > 0, g, 0)),))
