"""Convolution and pooling as XLA's CPU backend runs them well: slices and plain matrix products.

Its grouped convolutions and window reductions are several times slower, and so is the padding that
automatic differentiation makes of strided slices, so those gradients are written out. The barriers
keep XLA from fusing a copy into a consumer that would repeat it for every tap.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax.models import winograd

Padding = tuple[tuple[int, int], tuple[int, int]]
Shape = tuple[int, ...]
barrier = lax.optimization_barrier

WIDE = 256  # channels, from which copying patches for one product beats the native convolution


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
        return _depthwise(x, kernel, stride, padding)
    if kernel.shape[:2] == (1, 1):
        return _product(x if stride == 1 else _subsample(x, stride), kernel[0, 0])
    if x.shape[1] * x.shape[2] <= 4:
        return _tiny(x, kernel, stride, padding)
    same = kernel.shape[:2] == (3, 3) and padding == ((1, 1), (1, 1)) and stride == 1
    if same and winograd.pays(x):
        return winograd.convolve(x, kernel)
    if stride > 1 or (same and x.shape[-1] >= WIDE):
        return _unfolded(x, kernel, stride, padding)
    return native_convolve(x, kernel, stride, padding)


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


@jax.custom_vjp
def _product(x: Array, matrix: Array) -> Array:
    return (_rows(x) @ matrix).reshape(*x.shape[:-1], -1)


def _product_backward(saved: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
    x, matrix = saved
    return (_rows(g) @ matrix.T).reshape(x.shape), _summed_outer(x, g)


_product.defvjp(lambda x, matrix: (_product(x, matrix), (x, matrix)), _product_backward)


def _summed_outer(x: Array, g: Array) -> Array:
    """xᵀg over all pixels. It is up to twice as fast with the narrower factor transposed."""
    x, g = _rows(x), _rows(g)
    return x.T @ g if x.shape[1] <= g.shape[1] else barrier(g.T @ x).T


def _subsample(x: Array, stride: int) -> Array:
    """x[:, ::stride, ::stride], by a reshape, whose gradient needs no interior padding."""
    count, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (0, -height % stride), (0, -width % stride), (0, 0)))
    return x.reshape(count, -1, stride, x.shape[2] // stride, stride * channels)[
        :, :, 0, :, :channels
    ]


def _tiny(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """On a map of a few pixels most taps meet only padding. This leaves those products out."""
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
            pixels.append(_product(seen.reshape(count, -1), _rows(taps)))
    return jnp.stack(pixels, 1).reshape(count, len(rows), len(columns), -1)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _unfolded(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    if x.shape[-1] < WIDE:
        return native_convolve(x, kernel, stride, padding)
    return _product(_patches(x, kernel.shape, stride, padding), _rows(kernel))


def _unfolded_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    """At stride 2, XLA's own gradients would convolve a map that is three quarters zeros."""
    x, kernel = saved
    taps = kernel.reshape(-1, *kernel.shape[2:])
    shares = [(_rows(g) @ tap.T).reshape(*g.shape[:3], -1) for tap in taps]
    dx = _spread(lambda tap, *parts: parts[tap], shares, x.shape, kernel.shape, stride, padding)
    return dx, _summed_outer(_patches(x, kernel.shape, stride, padding), g).reshape(kernel.shape)


_unfolded.defvjp(
    lambda x, kernel, *how: (_unfolded(x, kernel, *how), (x, kernel)), _unfolded_backward
)


def _patches(x: Array, size: Shape, stride: int, padding: Padding) -> Array:
    """All that each output pixel sees, along the last axis, in the order of an HWIO kernel."""
    x = _pad(x, padding)
    count, height, width, channels = x.shape
    rows, columns = np.mgrid[: height - size[0] + 1 : stride, : width - size[1] + 1 : stride]
    patches = lax.gather(
        x.reshape(count, height, -1),
        np.stack([rows, columns * channels], -1),
        lax.GatherDimensionNumbers((0, 3, 4), (), (1, 2)),
        (count, size[0], size[1] * channels),
        mode="promise_in_bounds",
    )
    return barrier(patches.reshape(count, *rows.shape, -1))


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _depthwise(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    windows = _windows(_pad(x, padding), kernel.shape, stride)
    taps = _rows(kernel)[:, None, None, None]
    return reduce(jnp.add, [window * tap for window, tap in zip(windows, taps, strict=True)])


def _depthwise_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    x, kernel = saved
    taps, padded, g = _rows(kernel)[:, None, None, None], _pad(x, padding), barrier(g)
    reach = (len(g), (g.shape[1] - 1) * stride + 1, (g.shape[2] - 1) * stride + 1, g.shape[3])

    def tap_gradient(tap: Array) -> Array:
        window = lax.dynamic_slice(padded, (0, *jnp.divmod(tap, kernel.shape[1]), 0), reach)
        return _rows(window[:, ::stride, ::stride] * g).sum(0)

    dx = _spread(lambda tap, g: g * taps[tap], [g], x.shape, kernel.shape, stride, padding)
    return dx, lax.map(tap_gradient, jnp.arange(len(taps))).reshape(kernel.shape)


_depthwise.defvjp(
    lambda x, kernel, *how: (_depthwise(x, kernel, *how), (x, kernel)), _depthwise_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def max_pool(x: Array, padding: Padding) -> Array:
    """The maximum of each 3×3 window, at stride 2."""
    return reduce(jnp.maximum, _windows(_pad(x, padding, -np.inf), (3, 3), 2))


def _max_pool_forward(x: Array, padding: Padding) -> tuple[Array, tuple[Array, Array]]:
    windows = _windows(_pad(x, padding, -np.inf), (3, 3), 2)
    peak = barrier(reduce(jnp.maximum, windows))
    first = reduce(jnp.minimum, [jnp.where(w == peak, tap, 9) for tap, w in enumerate(windows)])
    return peak, (x, first)


def _max_pool_backward(padding: Padding, saved: tuple[Array, Array], g: Array) -> tuple[Array]:
    x, first = saved

    def share(tap: int, first: Array, g: Array) -> Array:
        return jnp.where(first == tap, g, 0)

    return (_spread(share, [first, g], x.shape, (3, 3), 2, padding),)


max_pool.defvjp(_max_pool_forward, _max_pool_backward)


@jax.custom_vjp
def stored_relu(x: Array) -> Array:
    return barrier(jnp.maximum(x, 0))


stored_relu.defvjp(lambda x: (stored_relu(x),) * 2, lambda y, g: (barrier(jnp.where(y > 0, g, 0)),))


def _pad(x: Array, padding: Sequence[tuple[int, int]], value: float = 0) -> Array:
    return barrier(jnp.pad(x, ((0, 0), *padding, (0, 0)), constant_values=value))


def _windows(x: Array, size: Shape, stride: int) -> list[Array]:
    """What each tap of a kernel sees, in row-major order."""
    rows, columns = x.shape[1] - size[0] + 1, x.shape[2] - size[1] + 1
    return [
        x[:, i : i + rows : stride, j : j + columns : stride]
        for i in range(size[0])
        for j in range(size[1])
    ]


def _spread(
    share: Callable[..., Array],
    outputs: list[Array],
    shape: Shape,
    size: Shape,
    stride: int,
    padding: Padding,
) -> Array:
    """The transpose of `_windows`: add `share(tap, *outputs)` to the pixels that the tap saw.

    Pixels whose position is the same modulo the stride are seen by the same taps. Each such phase
    is a sum of shifted slices, and the phases are then interleaved.
    """
    (top, _), (left, _) = padding
    rows, columns = -(-shape[1] // stride), -(-shape[2] // stride)
    above, before = (size[0] - 1 - top) // stride, (size[1] - 1 - left) // stride
    below = max(rows + (stride - 1 + top) // stride - outputs[0].shape[1], 0)
    after = max(columns + (stride - 1 + left) // stride - outputs[0].shape[2], 0)
    outputs = [_pad(output, [(above, below), (before, after)]) for output in outputs]
    phases: list[list[Array]] = [[] for _ in range(stride**2)]
    for tap, (i, j) in enumerate(np.ndindex(size[:2])):
        (down, row_phase), (right, column_phase) = divmod(i - top, stride), divmod(j - left, stride)
        row, column = above - down, before - right
        shifted = [output[:, row : row + rows, column : column + columns] for output in outputs]
        phases[row_phase * stride + column_phase].append(share(tap, *shifted))
    sums = barrier([reduce(jnp.add, phase) for phase in phases])
    lines = [jnp.concatenate(sums[i : i + stride], -1) for i in range(0, len(sums), stride)]
    whole = jnp.stack(barrier(lines), 2).reshape(shape[0], rows * stride, columns * stride, -1)
    return barrier(whole)[:, : shape[1], : shape[2]]
