"""Convolution and pooling as XLA's CPU backend runs them well: slices and plain matrix products.

Its grouped convolutions and window reductions are several times slower, and so is the padding that
automatic differentiation makes of strided slices, so those gradients are written out. The barriers
keep XLA from fusing a copy into a consumer that would repeat it for every tap.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax.models import windows, winograd
from hhf_jax.models.windows import Padding, barrier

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
    if x.shape[-1] < WIDE and len(_rows(kernel)) > kernel.shape[3]:  # patches outweigh the output
        return native_convolve(x, kernel, stride, padding)
    return _product(windows.patches(x, kernel.shape, stride, padding), _rows(kernel))


def _unfolded_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    """At stride 2, XLA's own gradients would convolve a map that is three quarters zeros."""
    x, kernel = saved
    taps = kernel.reshape(-1, *kernel.shape[2:])
    shares = [(_rows(g) @ tap.T).reshape(*g.shape[:3], -1) for tap in taps]
    dx = windows.spread(
        lambda tap, *parts: parts[tap], shares, x.shape, kernel.shape, stride, padding
    )
    dk = _summed_outer(windows.patches(x, kernel.shape, stride, padding), g)
    return dx, dk.reshape(kernel.shape)


_unfolded.defvjp(
    lambda x, kernel, *how: (_unfolded(x, kernel, *how), (x, kernel)), _unfolded_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _depthwise(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    views = windows.views(windows.padded(x, padding), kernel.shape, stride)
    taps = _rows(kernel)[:, None, None, None]
    return reduce(jnp.add, [window * tap for window, tap in zip(views, taps, strict=True)])


def _depthwise_backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    x, kernel = saved
    taps, padded, g = _rows(kernel)[:, None, None, None], windows.padded(x, padding), barrier(g)
    reach = (len(g), (g.shape[1] - 1) * stride + 1, (g.shape[2] - 1) * stride + 1, g.shape[3])

    def tap_gradient(tap: Array) -> Array:
        window = lax.dynamic_slice(padded, (0, *jnp.divmod(tap, kernel.shape[1]), 0), reach)
        return _rows(window[:, ::stride, ::stride] * g).sum(0)

    dx = windows.spread(lambda tap, g: g * taps[tap], [g], x.shape, kernel.shape, stride, padding)
    return dx, lax.map(tap_gradient, jnp.arange(len(taps))).reshape(kernel.shape)


_depthwise.defvjp(
    lambda x, kernel, *how: (_depthwise(x, kernel, *how), (x, kernel)), _depthwise_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def max_pool(x: Array, padding: Padding) -> Array:
    """The maximum of each 3×3 window, at stride 2."""
    return reduce(jnp.maximum, windows.views(windows.padded(x, padding, -np.inf), (3, 3), 2))


def _max_pool_forward(x: Array, padding: Padding) -> tuple[Array, tuple[Array, Array]]:
    views = windows.views(windows.padded(x, padding, -np.inf), (3, 3), 2)
    peak = barrier(reduce(jnp.maximum, views))
    first = reduce(jnp.minimum, [jnp.where(w == peak, tap, 9) for tap, w in enumerate(views)])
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
