"""Encoding and decoding. K signs b stand for the vector x̂ = mean + b·decoder.

The best signs for a vector are hard to find, because every bit touches every coordinate. So the
bits start soft, between −1 and 1, and are hardened over some rounds of ADMM (Boyd et al., 2011).
Then single bits are flipped, as long as that brings x̂ nearer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError

MAX_BITS = 1024
# `experiments.benchmarks.fitted_code settings` compares these with others.
ROUNDS = 32
LAST_GAIN = 2.4  # the soft bits are multiplied by a gain that rises from 1 to this, and clipped
OVERSHOOT = 1.8  # ADMM's over-relaxation
FLIPS = 12  # at most


class FittedCode(NamedTuple):
    """What `fit` gives. It is a pytree of arrays, and so can be an argument under `jit`."""

    mean: Any  # [D]
    decoder: Any  # [K, D]
    estimator: Any  # [D, K]: ridge regression from a centred vector to soft bits


def encode(code: FittedCode, vectors: AnyArray) -> Array:
    """Return real-valued codes [N, K] of embeddings [N, D], whose lengths do not matter.

    The signs are the bits to store. What is left, code − sign(code), is small, and says how the
    vector differs from its reconstruction. A search uses that to weigh a query's bits exactly.
    """
    vectors = arrays.as_array(vectors, "vectors")
    if vectors.ndim != 2 or vectors.shape[1] != len(code.mean):
        raise InputError(f"This code takes embeddings [N, {len(code.mean)}], not {vectors.shape}.")
    return _encode(code, vectors)


def decode(code: FittedCode, codes: AnyArray) -> Array:
    """Return the vectors [N, D] that real-valued or ±1 codes [N, K] stand for."""
    bits = signs(arrays.signed(codes))
    return code.mean[None] + jnp.matmul(bits, code.decoder, precision="highest")


def signs(values: Array) -> Array:
    return jnp.where(values >= 0, 1.0, -1.0).astype(jnp.float32)


def directions(vectors: Any) -> Any:
    """Scale NumPy's or JAX's rows to a length of 1, however large or small they are."""
    vectors = vectors / abs(vectors).max(1, keepdims=True).clip(1e-36)
    return vectors / ((vectors * vectors).sum(1, keepdims=True) ** 0.5).clip(1e-6)


@dispatch.serial_kernel
def _encode(code: FittedCode, vectors: Any) -> Array:
    return encode_centred(code, directions(vectors.astype(jnp.float32)) - code.mean[None])


def encode_centred(code: FittedCode, centred: Array) -> Array:
    """Encode unit vectors from which the mean has been subtracted."""
    gram = _product(code.decoder, code.decoder.T)
    bits = _hardened(code, centred)
    misfit = _product(centred, code.decoder.T) - _product(bits, gram)  # (x − x̂)·decoderᵀ
    columns = np.arange(len(gram), dtype=np.int32)[None]
    own_sizes = (code.decoder * code.decoder).sum(1)[None]

    def flip_the_best(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        bits, misfit = carry
        gains = -bits * misfit - own_sizes  # a quarter of what a flip takes off ‖x − x̂‖²
        best = lax.argmax(gains, 1, jnp.int32)
        change = jnp.where((columns == best[:, None]) & (gains > 0), -2 * bits, 0)
        its_row = gram.at[best].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (bits + change, misfit - change.sum(1, keepdims=True) * its_row), None

    (bits, misfit), _ = lax.scan(flip_the_best, (bits, misfit), length=FLIPS)
    return bits + misfit.clip(-0.5, 0.5)


def _hardened(code: FittedCode, centred: Array) -> Array:
    """Return signs that reconstruct the vectors well.

    Each round finds the real numbers that best reconstruct a vector while they stay near its soft
    bits. It then pushes those towards ±1. `owed` sums the differences between the two so far.
    """
    estimate = _product(centred, code.estimator)
    kept = np.eye(estimate.shape[1], dtype=np.float32) - _product(code.decoder, code.estimator)

    def one_round(carry: tuple[Array, Array], gain: Any) -> tuple[tuple[Array, Array], None]:
        soft, owed = carry
        real = estimate + _product(soft - owed, kept)
        wanted = OVERSHOOT * real + (1 - OVERSHOOT) * soft + owed
        soft = (gain * wanted).clip(-1, 1)
        return (soft, wanted - soft), None

    gains = np.linspace(1, LAST_GAIN, ROUNDS, dtype=np.float32)
    (soft, _), _ = lax.scan(one_round, (estimate, 0 * estimate), gains)
    return signs(soft)


def _product(left: AnyArray, right: AnyArray) -> Array:
    """Multiply in full float32, so that an accelerator finds the bits that a CPU does."""
    return jnp.matmul(left, right, precision="highest")
