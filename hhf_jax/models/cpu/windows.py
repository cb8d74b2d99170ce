"""The pixels that each tap of a kernel sees, and the way back from taps to pixels. NHWC."""

from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]
Shape = tuple[int, ...]
barrier = lax.optimization_barrier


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
