"""The detail code, which tells one picture from another where their main codes are equal.

It needs no labels. Features are L2-normalised, centred, partly whitened, and hashed by random
orthogonal hyperplanes. Whitening plays down what a collection's pictures share, so that an edited
copy stays nearer its original than a similar scene is. Full whitening would lose similar scenes.
A few iterations of ITQ leave fewer projections near zero, which preserves more nearest neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from hhf_jax.encoding.forward import Forward
from hhf_jax.encoding.model import HEAD_BATCH
from hhf_jax.hamming.weighted import Blend
from hhf_jax.losses.terms import unit
from hhf_jax.models.variables import Variables

BITS = 448  # with a main code of up to 64 bits, that makes 64 bytes
WORDS = BITS // 32
SAMPLE = 4096  # the most pictures that the detail code is fitted to
SAMPLE_NUMBERS = 1 << 23  # the most floats in that sample, which limits it for wide features
MIN_PICTURES_FOR_ITQ = 2 * BITS  # with fewer, ITQ would overfit
# The mean is shrunk as if this many zero vectors had been added. Otherwise, in a tiny collection,
# centring would turn two similar pictures into opposites.
PRIOR = 10
# `experiments.benchmarks.detail_code` compares these with others. A whitening of 0.5 would be full.
WITH_CLASSES = Blend(code_weight=1.4, whitening=0.15, turns=2, advisers=5)
LABEL_FREE = Blend(code_weight=0.5, whitening=0.25, turns=0, advisers=5)


@dataclass(frozen=True)
class Detail:
    mean: np.ndarray  # [D]
    axes: np.ndarray  # [D, BITS]

    @classmethod
    def fitted(cls, features: np.ndarray, blend: Blend) -> "Detail":
        """Fit the code to a sample [N, D] of the collection's features, however small."""
        # A matrix decomposition makes its threads wait for each other thousands of times. While
        # another program keeps the cores busy, that takes fifty times as long as one thread does.
        with threadpool_limits(1, "blas"):
            return cls._fitted(features, blend)

    @classmethod
    def _fitted(cls, features: np.ndarray, blend: Blend) -> "Detail":
        points = features / np.linalg.norm(features, axis=1, keepdims=True).clip(1e-6)
        mean = shrunk_mean(points)
        variances, directions = _pca(points - mean)
        floor = variances.mean() + 1e-12  # so that low-variance directions are not amplified
        gains = (1 + variances / floor) ** -blend.whitening

        def whitened(x: np.ndarray) -> np.ndarray:
            return x + (directions * (gains - 1)) @ (directions.T @ x)

        planes = _random_planes(len(mean))
        for _ in range(blend.turns if len(points) >= MIN_PICTURES_FOR_ITQ else 0):
            signs = np.sign((points - mean) @ whitened(planes))
            left, _, right = np.linalg.svd(whitened((points - mean).T @ signs), full_matrices=False)
            planes = left @ right
        return cls(mean.astype(np.float32), whitened(planes).astype(np.float32))

    @property
    def variables(self) -> Variables:
        return {"mean": self.mean, "axes": self.axes}

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return real-valued detail codes [N, BITS]."""
        return self._forward(features)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(project, self.variables, None, HEAD_BATCH)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return Detail, (self.mean, self.axes)


def project(variables: Variables, features: Array) -> Array:
    return (unit(features) - variables["mean"][None]) @ variables["axes"]


def blend(label_free: bool) -> Blend:
    return LABEL_FREE if label_free else WITH_CLASSES


def sample_size(width: int) -> int:
    return min(SAMPLE, SAMPLE_NUMBERS // width)


def shrunk_mean(points: np.ndarray) -> np.ndarray:
    return points.sum(0) / (len(points) + PRIOR)


def _pca(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the min(N, D) principal variances, and their directions as columns."""
    if len(centred) > centred.shape[1]:
        variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
        return variances.clip(0), directions
    squares, mixtures = np.linalg.eigh(centred @ centred.T)
    directions = centred.T @ mixtures
    lengths = np.linalg.norm(directions, axis=0).clip(1e-6)
    return squares.clip(0) / len(centred), directions / lengths


def _random_planes(width: int) -> np.ndarray:
    """Draw orthogonal hyperplanes. Features that are narrower than the code need several sets."""
    rng = np.random.default_rng(0)
    each = min(width, BITS)
    sets = [rng.standard_normal((width, each), np.float32) for _ in range(-(-BITS // each))]
    return np.hstack([np.linalg.qr(vectors)[0] for vectors in sets])[:, :BITS]
