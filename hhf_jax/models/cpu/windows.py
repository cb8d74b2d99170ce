"""The pixels that each tap of a kernel sees, and the way back from taps to pixels. NHWC."""

from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]
Shape = tuple[int, ...]
barrier = lax.optimization_barrier


def as_rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def subsample(x: Array, stride: int) -> Array:
    """Return x[:, ::stride, ::stride] by a reshape, whose gradient needs no interior padding."""
    count, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (0, -height % stride), (0, -width % stride), (0, 0)))
    cells = x.reshape(count, -1, stride, x.shape[2] // stride, stride * channels)
    return cells[:, :, 0, :, :channels]


def padded(x: Array, padding: Sequence[tuple[int, int]], value: float = 0) -> Array:
    return barrier(jnp.pad(x, ((0, 0), *padding, (0, 0)), constant_values=value))


def views(x: Array, size: Shape, stride: int) -> list[Array]:
    """Return the pixels that each tap of a kernel sees, with the taps in row-major order."""
    rows, columns = x.shape[1] - size[0] + 1, x.shape[2] - size[1] + 1
    return [
        x[:, i : i + rows : stride, j : j + columns : stride]
        for i in range(size[0])
        for j in range(size[1])
    ]


def patches(x: Array, size: Shape, stride: int, padding: Padding) -> Array:
    """Return each output pixel's whole window along the last axis, in an HWIO kernel's order."""
    x = padded(x, padding)
    count, height, width, channels = x.shape
    shape = count, (height - size[0]) // stride + 1, (width - size[1]) // stride + 1
    item, row, column = jnp.indices(shape)
    gathered = lax.gather(  # The item is an index too, or XLA would transpose the result.
        x.reshape(count * height, -1),
        jnp.stack([item * height + row * stride, column * stride * channels], -1),
        lax.GatherDimensionNumbers((3, 4), (), (0, 1)),
        (size[0], size[1] * channels),
        mode="promise_in_bounds",
    )
    # If XLA fused the gather into its consumer, it would copy one number at a time.
    return barrier(gathered).reshape(*shape, -1)


def transposed(kernel: Array, padding: Padding) -> tuple[Array, Padding]:
    """Return the kernel and the padding that take a gradient back to the input, at stride 1."""
    sides = zip(kernel.shape[:2], padding, strict=True)
    rows, columns = ((size - 1 - before, size - 1 - after) for size, (before, after) in sides)
    return kernel[::-1, ::-1].swapaxes(2, 3), (rows, columns)


def spread_products(
    multiply: Callable[[Array, Array], Array],
    g: Array,
    kernel: Array,
    shape: Shape,
    stride: int,
    padding: Padding,
) -> Array:
    """Take a gradient back to an input of this shape, with one matrix product for each tap."""
    taps = kernel.reshape(-1, *kernel.shape[2:])
    shares = [multiply(as_rows(g), tap.T).reshape(*g.shape[:3], -1) for tap in taps]
    return spread(lambda tap, *parts: parts[tap], shares, shape, kernel.shape, stride, padding)


def spread(
    share: Callable[..., Array],
    outputs: list[Array],
    shape: Shape,
    size: Shape,
    stride: int,
    padding: Padding,
) -> Array:
    """Add `share(tap, *outputs)` to the pixels that each tap saw. This transposes `views`.

    Pixels whose position is the same modulo the stride are seen by the same taps. Each such phase
    is a sum of shifted slices, and the phases are then interleaved.
    """
    (top, _), (left, _) = padding
    rows, columns = -(-shape[1] // stride), -(-shape[2] // stride)
    above, before = (size[0] - 1 - top) // stride, (size[1] - 1 - left) // stride
    below = max(rows + (stride - 1 + top) // stride - outputs[0].shape[1], 0)
    after = max(columns + (stride - 1 + left) // stride - outputs[0].shape[2], 0)
    outputs = [padded(output, [(above, below), (before, after)]) for output in outputs]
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
