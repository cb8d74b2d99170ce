"""Products of float32 activations with a bfloat16 kernel, summed in float32."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhf_jax.models.cpu import windows
from hhf_jax.models.cpu.windows import Padding


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Convolve in bfloat16. Rounding and copying use integers, which XLA can vectorise."""
    pointwise = kernel.shape[:2] == (1, 1)
    x = x[:, ::stride, ::stride] if pointwise else x
    halves = ((lax.bitcast_convert_type(x, jnp.uint32) + 0x8000) >> 16).astype(jnp.uint16)
    halves = halves if pointwise else windows.patches(halves, kernel.shape, stride, padding)
    rows = lax.bitcast_convert_type(halves, jnp.bfloat16).reshape(-1, halves.shape[-1])
    matrix = kernel.reshape(-1, kernel.shape[3])
    products = jnp.matmul(windows.barrier(rows), matrix, preferred_element_type=jnp.float32)
    return products.reshape(*halves.shape[:-1], -1)


@convolve.defjvp
def _derivative(stride: int, padding: Padding, values: Any, changes: Any) -> tuple[Array, Array]:
    return jax.jvp(partial(native_convolve, stride=stride, padding=padding), values, changes)


def native_convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    layouts = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x.astype(kernel.dtype), kernel, (stride, stride), padding, dimension_numbers=layouts
    ).astype(x.dtype)
