"""3×3 convolution at stride 1 with a quarter of the multiplications: Winograd's F(4×4, 3×3).

Each 6×6 tile of the input and each kernel are transformed, multiplied point by point (36 matrix
products over the channels), and transformed back to a 4×4 tile of the output.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Interpolation at 0, ±1, ±2 and infinity (Lavin and Gray, 2016).
INPUT = np.array([
    [4, 0, -5, 0, 1, 0], [0, -4, -4, 1, 1, 0], [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0], [0, 2, -1, -2, 1, 0], [0, 4, 0, -5, 0, 1],
])  # fmt: skip
KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def pays(x: Array) -> bool:
    """Return whether x is float32, and has enough tiles to repay transforming the kernel."""
    count, height, width, channels = x.shape
    tiles = count * -(-height // 4) * -(-width // 4)
    least = 32 if height > 32 else 64  # a large map repays it with fewer channels
    return x.dtype == jnp.float32 and least <= channels <= 4 * tiles


@jax.custom_vjp
def convolve(x: Array, kernel: Array) -> Array:
    """Convolve, with one pixel of padding on each side."""
    count, height, width, _ = x.shape
    products = _tiles(x, INPUT, 1) @ _kernel(kernel, KERNEL)
    products = products.reshape(6, 6, count, -(-height // 4), -(-width // 4), -1)
    columns = lax.optimization_barrier(_mix(OUTPUT, [products[:, j] for j in range(6)], 4))
    whole = _mix(OUTPUT, list(columns), 2).reshape(
        count, 4 * products.shape[3], -1, kernel.shape[3]
    )
    return lax.optimization_barrier(whole)[:, :height, :width]


def _backward(saved: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
    (x, kernel), g = lax.optimization_barrier((saved, g))  # or the forward pass keeps its tiles
    points = _tiles(x, INPUT, 1).swapaxes(1, 2) @ _tiles(g, OUTPUT.T, 0)
    dk = _kernel(points, KERNEL.T).reshape(kernel.shape)
    return convolve(g, lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))), dk


convolve.defvjp(lambda x, kernel: (convolve(x, kernel), (x, kernel)), _backward)


def _mix(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """Return Σᵢ matrix[:, i]·parts[i], with the matrix's rows along a new `axis`."""
    shape = [1] * parts[0].ndim
    shape.insert(axis, -1)
    columns = [jnp.asarray(column.reshape(shape), parts[0].dtype) for column in matrix.T]
    return reduce(
        jnp.add, [c * jnp.expand_dims(p, axis) for c, p in zip(columns, parts, strict=True)]
    )


def _kernel(kernel: Array, matrix: np.ndarray) -> Array:
    """Apply `matrix` down and across the kernel, and return it as [points, in, out]."""
    both = np.kron(matrix, matrix).astype(kernel.dtype)
    return (both @ kernel.reshape(both.shape[1], -1)).reshape(-1, *kernel.shape[-2:])


def _tiles(x: Array, matrix: np.ndarray, margin: int) -> Array:
    """Return the transformed tiles that start at every fourth pixel, as [36, tiles, channels]."""
    height, width = (-(-length // 4) * 4 for length in x.shape[1:3])
    margins = ((margin, margin + height - x.shape[1]), (margin, margin + width - x.shape[2]))
    x = lax.optimization_barrier(jnp.pad(x, ((0, 0), *margins, (0, 0))))
    taps = range(matrix.shape[1])
    rows = lax.optimization_barrier(_mix(matrix, [x[:, i : i + height - 3 : 4] for i in taps], 0))
    tiles = _mix(matrix, [rows[:, :, :, j : j + width - 3 : 4] for j in taps], 1)
    return lax.optimization_barrier(tiles).reshape(36, -1, x.shape[3])
