"""Exact t-SNE (van der Maaten and Hinton, 2008) of a few hundred points.

For so few, it takes a tenth of the time that scikit-learn needs to be imported and to run.
"""

import numpy as np

STEPS = 300
EARLY_STEPS = 75  # in these, neighbours attract more strongly, so that clusters form first
EXAGGERATION = 8.0
PERPLEXITY = 30


def embedded(points: np.ndarray) -> np.ndarray:
    """Return [N, 2] places at which each of the points [N, D] keeps its neighbours.

    >>> clusters = np.repeat(np.eye(3), 20, 0) + np.random.default_rng(0).normal(0, 0.1, (60, 3))
    >>> distances = _squared_distances(embedded(clusters))
    >>> bool(distances[:20, :20].max() < distances[:20, 20:].min())
    True
    """
    count = len(points)
    affinities = _affinities(points.astype(np.float32), min(PERPLEXITY, (count - 1) / 3))
    places = np.random.default_rng(0).normal(0, 1e-2, (count, 2)).astype(np.float32)
    velocity = np.zeros_like(places)
    for step in range(STEPS):
        is_early = step < EARLY_STEPS
        nearness = 1 / (1 + _squared_distances(places))
        np.fill_diagonal(nearness, 0)
        wanted = affinities * (EXAGGERATION if is_early else 1)
        forces = (wanted - nearness / nearness.sum()) * nearness
        gradient = forces.sum(1, keepdims=True) * places - forces @ places
        rate = count / EXAGGERATION if is_early else count
        velocity = (0.5 if is_early else 0.8) * velocity - rate * gradient
        places += velocity
    return places


def _squared_distances(points: np.ndarray) -> np.ndarray:
    squares = np.square(points).sum(1)
    return np.maximum(squares[:, None] + squares[None] - 2 * points @ points.T, 0)


def _affinities(points: np.ndarray, perplexity: float) -> np.ndarray:
    """Return each pair's probability, under Gaussians that each cover `perplexity` neighbours."""
    distances = _squared_distances(points)
    distances /= distances.mean() + 1e-30
    np.fill_diagonal(distances, 1e9)
    distances -= distances.min(1, keepdims=True)
    log_precision = np.full((len(points), 1), 4.0, np.float32)
    for halving in range(16):  # a bisection of each point's precision
        weights = np.exp(-distances * np.exp(log_precision))
        shares = weights / weights.sum(1, keepdims=True)
        entropy = -(shares * np.log(shares + 1e-30)).sum(1, keepdims=True)
        log_precision += np.sign(entropy - np.log(perplexity)) * 6 / 2**halving
    return (shares + shares.T) / (2 * len(points))
