"""Linear hashes in closed form. Each takes centred features [N, D] and gives a matrix [D, bits]."""

import numpy as np
from threadpoolctl import threadpool_limits

from hhf_jax.errors import InputError
from hhf_jax.fitted.fitting import principal_axes

ITQ_ITERATIONS = 50


def lsh(centred: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random projection."""
    return rng.normal(size=(centred.shape[1], bits)) / centred.shape[1] ** 0.5


def itq(centred: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Return PCA, followed by the rotation that brings the data nearest to the cube's corners."""
    if bits > centred.shape[1]:
        raise InputError(f"ITQ gives at most a bit per feature. Use --bits {centred.shape[1]}.")
    axes = _principal_axes(centred, bits, rng)
    return axes @ _rotation(centred @ axes, rng)


def _principal_axes(centred: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the first axes, [D, count]. Random ones make up for any that the items do not span."""
    axes = principal_axes(centred)[1][:, :count]
    if (spanned := axes.any(0)).sum() == count:
        return axes
    spare = rng.normal(size=(len(axes), count - spanned.sum()))
    return np.linalg.qr(np.hstack([axes[:, spanned], spare]))[0].astype(centred.dtype)


def cca_itq(centred: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return CCA with the labels, each direction scaled by its correlation, followed by ITQ."""

    def whitening(x: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(x.T @ x / len(x))
        return vectors / np.sqrt(values.clip(0) + 1e-4 * values.mean() + 1e-12)

    y = labels - labels.mean(0, dtype=np.float32)
    white = whitening(centred)
    cross = white.T @ (centred.T @ y / len(y)) @ whitening(y)
    squares, directions = np.linalg.eigh(cross @ cross.T)
    axes = white @ directions * np.sqrt(squares.clip(0))
    return axes @ _rotation(centred @ axes, rng)


def _rotation(reduced: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    bits = reduced.shape[1]
    rotation = np.linalg.qr(rng.normal(size=(bits, bits)))[0].astype(reduced.dtype)
    for _ in range(ITQ_ITERATIONS):
        product = reduced.T @ np.sign(reduced @ rotation)
        with threadpool_limits(1, "blas"):  # see `principal_axes`
            left, _, right = np.linalg.svd(product)
        rotation = left @ right
    return rotation
