from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hhf_jax.models import convolution, precision
from hhf_jax.models.cpu import kernels

pytestmark = pytest.mark.usefixtures("strict_shapes")


def assert_same_with_gradients(ours, native, *inputs):
    def run(function):
        def both(*inputs):
            output, backward = jax.vjp(function, *inputs)
            return output, backward(np.random.default_rng(1).normal(size=output.shape).astype("f4"))

        with jax.default_matmul_precision("highest"), convolution.hand_written_gradients():
            return jax.tree.leaves(jax.jit(both)(*inputs))

    for found, expected in zip(run(ours), run(native), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("size", "kernel", "stride", "padding"),
    [
        ((6, 5), (1, 1, 4, 3), 1, ((0, 0), (0, 0))),
        ((7, 6), (1, 1, 4, 8), 2, ((0, 0), (0, 0))),
        ((7, 6), (3, 3, 4, 5), 1, ((1, 1), (1, 1))),
        ((13, 14), (3, 3, 64, 64), 1, ((1, 1), (1, 1))),
        ((33, 6), (3, 3, 32, 4), 1, ((0, 0), (0, 0))),
        ((7, 6), (3, 3, 4, 5), 1, ((0, 0), (0, 0))),
        ((7, 6), (5, 5, 4, 5), 1, ((2, 2), (2, 2))),
        ((3, 3), (7, 1, 4, 5), 1, ((3, 3), (0, 0))),
        ((7, 6), (3, 3, 4, 5), 2, ((1, 1), (1, 1))),
        ((8, 7), (3, 3, 3, 32), 2, ((0, 1), (1, 1))),
        ((5, 4), (3, 3, 256, 5), 1, ((1, 1), (1, 1))),
        ((7, 6), (3, 3, 256, 5), 2, ((1, 1), (1, 1))),
        ((9, 8), (3, 3, 4, 5), 2, ((0, 0), (0, 0))),
        ((9, 8), (7, 7, 3, 5), 2, ((3, 3), (3, 3))),
        ((5, 8), (1, 7, 4, 5), 1, ((0, 0), (3, 3))),
        ((2, 2), (3, 3, 4, 5), 1, ((1, 1), (1, 1))),
        ((2, 2), (3, 3, 4, 5), 2, ((1, 1), (1, 1))),
        ((1, 1), (3, 3, 4, 5), 1, ((1, 1), (1, 1))),
        ((7, 6), (3, 3, 1, 4), 1, ((1, 1), (1, 1))),
        ((7, 6), (5, 5, 1, 4), 2, ((2, 2), (1, 2))),
        ((8, 8), (3, 3, 1, 4), 2, ((0, 1), (0, 1))),
        ((2, 1), (5, 5, 1, 4), 1, ((2, 2), (2, 2))),
        ((2, 3), (5, 5, 1, 4), 2, ((1, 2), (2, 2))),
        ((1, 2), (3, 3, 1, 4), 2, ((1, 1), (0, 1))),
    ],
)
def test_the_cpu_convolution_equals_the_native_one(size, kernel, stride, padding):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, *size, kernel[2] if kernel[2] > 1 else kernel[3])).astype("f4")
    ours, native = (
        partial(function, stride=stride, padding=padding)
        for function in (convolution.convolve, kernels.native_convolve)
    )
    assert_same_with_gradients(ours, native, x, rng.normal(size=kernel).astype("f4"))


@pytest.mark.parametrize(
    ("kernel", "stride", "padding"),
    [
        ((1, 1, 4, 8), 1, ((0, 0), (0, 0))),
        ((1, 1, 8, 4), 2, ((0, 0), (0, 0))),
        ((3, 3, 256, 5), 1, ((1, 1), (1, 1))),
        ((3, 3, 256, 5), 2, ((1, 1), (1, 1))),
        ((3, 3, 256, 5), 2, ((0, 0), (0, 0))),
        ((1, 7, 256, 5), 1, ((0, 0), (3, 3))),
    ],
)
def test_bfloat16_products_and_their_gradients_are_those_of_rounded_operands(
    kernel, stride, padding, monkeypatch
):
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: True)
    monkeypatch.setattr("hhf_jax.models.cpu.bfloat16.has_instructions", lambda: True)
    rng = np.random.default_rng(0)
    x, weights = (rng.normal(size=shape).astype("f4") for shape in ((2, 7, 6, kernel[2]), kernel))
    native = partial(kernels.native_convolve, stride=stride, padding=padding)
    g = rng.normal(size=jax.eval_shape(native, x, weights).shape).astype("f4")

    def ours(x, weights):
        with precision.convolving_in(precision.MIXED), convolution.hand_written_gradients():
            return convolution.convolve(x, weights, stride, padding)

    @partial(jax.jit, static_argnums=0)
    def with_gradients(function, x, weights, g):
        output, backward = jax.vjp(function, x, weights)
        return output, *backward(g)

    rounded = [array.astype(jnp.bfloat16).astype("f4") for array in (x, weights, g)]
    with jax.default_device(jax.devices("cpu")[0]):
        found = with_gradients(ours, x, weights, g)
        expected = with_gradients(native, *rounded)
        unrounded = with_gradients(native, x, weights, g)
    for value, reference, exact in zip(found, expected, unrounded, strict=True):
        assert np.linalg.norm(value - reference) < 0.1 * np.linalg.norm(exact - reference)


def test_a_cpu_without_bfloat16_instructions_keeps_to_float32(monkeypatch):
    monkeypatch.setattr("hhf_jax.models.cpu.bfloat16.has_instructions", lambda: False)
    x, weights = np.ones((1, 2, 2, 4), "f4"), np.ones((1, 1, 4, 4), "f4")
    with precision.convolving_in(precision.MIXED):
        program = jax.make_jaxpr(lambda: convolution.convolve(x, weights, 1, ((0, 0), (0, 0))))()
    assert "bf16" not in str(program)


@pytest.mark.parametrize("padding", [0, 1])
def test_the_cpu_max_pool_equals_the_native_one_on_ties(padding):
    x = np.random.default_rng(0).integers(-3, 0, (2, 9, 8, 3)).astype("f4")
    native = partial(convolution.native_max_pool, padding=((padding, padding),) * 2)
    assert_same_with_gradients(partial(convolution.max_pool, padding=padding), native, x)


def test_the_stored_relu_equals_the_plain_one_at_zero_too():
    x = np.arange(-3, 3, dtype="f4")
    assert_same_with_gradients(convolution.stored_relu, jax.nn.relu, x)
