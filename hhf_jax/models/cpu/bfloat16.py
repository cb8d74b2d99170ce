"""Convolution of float32 activations, whose products take bfloat16 operands and sum in float32.

XLA vectorises neither rounding to bfloat16 nor copying it. So an operand is rounded, padded and
transposed as 16-bit integers, which become bfloat16 only on their way into the product.
"""

from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhf_jax.models.cpu import windows
from hhf_jax.models.cpu.kernels import WIDE
from hhf_jax.models.cpu.windows import Padding, as_rows, barrier


@cache
def has_instructions() -> bool:
    """Return whether Linux says that this CPU multiplies bfloat16 numbers itself."""
    description = Path("/proc/cpuinfo")
    return description.exists() and "bf16" in description.read_text()


def pays(kernel: Array) -> bool:
    """Return whether rounding saves more time than it costs.

    It cannot without the instructions, nor with narrow patches, whose cost is mostly copying.
    """
    return has_instructions() and (kernel.shape[:2] == (1, 1) or kernel.shape[2] >= WIDE)


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Convolve with a kernel that is float32, or has been rounded to bfloat16 already."""
    if kernel.shape[:2] == (1, 1) and stride > 1:
        return _convolve(windows.subsample(x, stride), kernel, 1, padding)
    return _convolve(x, kernel, stride, padding)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    return _convolve_rounded(_rounded(x), _rounded(kernel), stride, padding)


def _forward(
    x: Array, kernel: Array, stride: int, padding: Padding
) -> tuple[Array, tuple[Array, Array]]:
    x, kernel = barrier((_rounded(x), _rounded(kernel)))
    return _convolve_rounded(x, kernel, stride, padding), (x, kernel)


def _backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    (x, kernel), g = barrier((saved, _rounded(g)))  # or the forward pass keeps its patches
    if stride == 1:
        flipped, margins = windows.transposed(kernel, padding)
        dx = _convolve_rounded(g, _in_order(flipped), 1, margins)
    else:
        dx = windows.spread_products(
            lambda g, tap: _product(g, _in_order(tap)), g, kernel, x.shape, stride, padding
        )
    seen = as_rows(_patches(x, kernel, stride, padding))
    g = as_rows(g)
    if seen.shape[1] <= g.shape[1]:  # the narrower factor is the one to transpose
        dk = _product(_in_order(seen.T), g)
    else:
        dk = barrier(_product(_in_order(g.T), seen)).T
    dk = dk.reshape(kernel.shape)
    return dx, dk.astype(kernel.dtype) if kernel.dtype == jnp.bfloat16 else dk


_convolve.defvjp(_forward, _backward)


def _convolve_rounded(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    seen = _patches(x, kernel, stride, padding)
    return _product(as_rows(seen), as_rows(kernel)).reshape(*seen.shape[:-1], -1)


def _patches(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    return x if kernel.shape[:2] == (1, 1) else windows.patches(x, kernel.shape, stride, padding)


def _rounded(x: Array) -> Array:
    """Return the bits of the nearest bfloat16 numbers. Those that are bfloat16 stay as they are."""
    if x.dtype == jnp.bfloat16:
        return x
    return ((lax.bitcast_convert_type(x, jnp.uint32) + 0x8000) >> 16).astype(jnp.uint16)


def _product(left: Array, right: Array) -> Array:
    def stored(x: Array) -> Array:
        return x if x.dtype == jnp.bfloat16 else barrier(lax.bitcast_convert_type(x, jnp.bfloat16))

    return jnp.matmul(stored(left), stored(right), preferred_element_type=jnp.float32)


def _in_order(transposed: Array) -> Array:
    """Copy an operand into row-major order. XLA would multiply any other layout in float32."""
    flat = lax.bitcast_convert_type(transposed, jnp.bfloat16).ravel()
    return barrier(flat).reshape(transposed.shape)


def native_convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    operands = x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)
    layouts = ("NHWC", "HWIO", "NHWC")
    products = lax.conv_general_dilated(
        *operands, (stride, stride), padding, dimension_numbers=layouts
    )
    return products.astype(x.dtype)
