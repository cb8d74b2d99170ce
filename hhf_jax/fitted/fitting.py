"""Fitting the decoder to a sample of embeddings."""

import numpy as np
from threadpoolctl import threadpool_limits

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError
from hhf_jax.fitted.code import MAX_BITS, FittedCode, directions, encode_centred

SAMPLE = 16_384  # the most vectors that are fitted to
REFITS = 3
STIFFNESS = 0.7  # the estimator's ridge, as a multiple of a bit's mean squared length
AT_ONCE = 256  # vectors

_encode = dispatch.serial_kernel(encode_centred)


def fit(vectors: AnyArray, bits: int = 256, *, seed: int = 0) -> FittedCode:
    """Fit a code of up to 1,024 bits to embeddings [N, D]. Only their directions matter.

    The decoder starts as a random frame over the principal axes that are worth any bits. A few
    times, the sample is then encoded, and the decoder is fitted to those bits by ridge regression.

    >>> from hhf_jax.fitted import decode, encode
    >>> vectors = directions(np.random.default_rng(0).normal(size=(500, 16)))
    >>> code = fit(vectors, bits=64)
    >>> bool(np.abs(decode(code, encode(code, vectors)) - vectors).mean() < 0.05)
    True
    """
    rng = np.random.default_rng(seed)
    sample = directions(_checked_sample(vectors, bits, rng))
    mean = sample.mean(0)
    # The work is done in the sample's own span, which has no more axes than it has vectors.
    variances, axes = principal_axes(sample - mean)
    centred = (sample - mean) @ axes
    decoder = _random_frame(variances, bits, rng)
    for _ in range(REFITS):
        code = FittedCode(None, decoder, _estimator(decoder))
        found = dispatch.map_chunks(lambda rows, code: _encode(code, rows), centred, code, AT_ONCE)
        signs = np.where(found >= 0, np.float32(1), np.float32(-1))
        # The ridge pulls towards the present decoder, which matters if there are few vectors.
        gram = signs.T @ signs + bits * np.eye(bits, dtype=np.float32)
        decoder = decoder + _solve(gram, signs.T @ (centred - signs @ decoder))
    return FittedCode(mean, decoder @ axes.T, axes @ _estimator(decoder))


def _checked_sample(vectors: AnyArray, bits: int, rng: np.random.Generator) -> np.ndarray:
    if not isinstance(bits, int | np.integer) or not 1 <= bits <= MAX_BITS:
        raise InputError(f"A fitted code has 1 to {MAX_BITS:,} bits, not {bits}.")
    vectors = arrays.on_host(vectors, "vectors")
    if vectors.ndim != 2 or len(vectors) < 2 or not vectors.shape[1]:
        raise InputError(f"Fitting needs two or more embeddings, as [N, D], not {vectors.shape}.")
    sample = vectors[np.sort(rng.permutation(len(vectors))[:SAMPLE])].astype(np.float32)
    if not np.isfinite(sample).all():
        raise InputError("Some embeddings hold NaN or infinity. Remove or mend them.")
    return sample


def principal_axes(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances from the greatest down, and their axes as columns [D, min(N, D)].

    This decomposes the smaller of the two Gram matrices.
    """
    count, width = centred.shape
    gram = centred.T @ centred if width <= count else centred @ centred.T
    # A decomposition makes its threads wait for each other thousands of times. While another
    # program keeps the cores busy, that takes fifty times as long as one thread does.
    with threadpool_limits(1, "blas"):
        squares, axes = np.linalg.eigh(gram)
    squares = squares[::-1].clip(0)
    axes = np.ascontiguousarray(axes[:, ::-1])
    if width > count:
        axes = centred.T @ axes
        is_spanned = squares > 1e-6 * squares[0]  # the others are only rounding
        axes *= is_spanned / np.linalg.norm(axes, axis=0).clip(1e-30)
    return squares / count, axes


def _random_frame(variances: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Return a decoder [bits, axes] under which random bits have the variances that are ideal.

    By reverse water-filling, the best code of Gaussian vectors leaves the same error in every axis
    whose variance is above that error, and spends nothing on the others.
    """
    leading = variances[:bits].astype(np.float64).clip(1e-20)
    counts = np.arange(1, len(leading) + 1)
    errors = np.exp((np.log(leading).cumsum() - 2 * bits * np.log(2)) / counts)
    used = int((leading > errors).sum())
    with threadpool_limits(1, "blas"):
        frame = np.linalg.qr(rng.normal(size=(bits, used)))[0]
    decoder = np.zeros((bits, len(variances)), np.float32)
    decoder[:, :used] = frame * np.sqrt(leading[:used] - errors[used - 1])
    return decoder


def _estimator(decoder: np.ndarray) -> np.ndarray:
    gram = decoder @ decoder.T
    ridge = STIFFNESS * gram.diagonal().mean() + np.float32(1e-12)
    return np.ascontiguousarray(_solve(gram + ridge * np.eye(len(gram), dtype="f4"), decoder).T)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    with threadpool_limits(1, "blas"):
        return np.linalg.solve(matrix, right).astype(np.float32)
