"""Reshaping embeddings that have extra axes of length one."""

import numpy as np

from hhf_jax.errors import InputError


def is_vector(shape: tuple[int, ...]) -> bool:
    """Return whether an item of this shape has at most one axis that is longer than one."""
    return sum(length > 1 for length in shape) <= 1


def as_rows(vectors: np.ndarray, origin: object) -> np.ndarray:
    """Drop the axes of length one from embeddings that have more than two axes.

    >>> [as_rows(np.zeros(shape), "x").shape for shape in [(5, 1, 8), (1, 8, 1, 1), (1, 5, 8)]]
    [(5, 8), (1, 8), (5, 8)]
    """
    if vectors.ndim <= 2:
        return vectors
    if is_vector(vectors.shape[1:]):
        return vectors.reshape(len(vectors), np.prod(vectors.shape[1:]))
    if vectors.squeeze().ndim > 2:
        raise InputError(
            f"{origin}: embeddings must be [N, D], not {vectors.shape}. Pool or reshape them to "
            "one row for each item."
        )
    return vectors.squeeze()
