"""Assigning codewords to classes so that similar classes are close in Hamming distance.

A bit is then a split of the classes that the features already suggest, so it is easier to learn,
and a mistake lands on a related class.
"""

import numpy as np

MAX_CLASSES = 4096
MOVES = 20_000
REPULSION = 6.0
RELAXING_SWEEPS = 15


def assign(words: np.ndarray, class_means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose a word for each class, by annealed swaps that raise Σ affinityᵢⱼ · wordᵢ·wordⱼ.

    Unassigned words take part in the swaps, as dummy classes with zero affinity.
    """
    count = len(class_means)
    bits = words.shape[1]
    affinity = np.zeros((len(words), len(words)), np.float32)
    cosine = _cosines(class_means)
    affinity[:count, :count] = cosine * np.abs(cosine)  # stresses the nearest pairs
    words, pull = words.copy(), affinity @ words
    scale = np.sqrt(bits * (affinity**2).sum() / count)  # the typical gain of one swap
    sweeps = int(np.clip(MOVES // count, 6, 100))
    for temperature in np.linspace(0.4, -0.1, sweeps).clip(0) * scale:
        for i in rng.permutation(count):
            held = np.einsum("nk,nk->n", pull, words)
            gain = words @ pull[i] + pull @ words[i] - held - held[i]
            gain += 2 * affinity[i] * (words @ words[i] - bits)
            j = np.argmax(gain + temperature * rng.gumbel(size=len(gain)))
            pull += np.outer(affinity[i] - affinity[j], words[j] - words[i])
            words[[i, j]] = words[[j, i]]
    return words[:count]


def relax(words: np.ndarray, class_means: np.ndarray) -> np.ndarray:
    """Flip bits to lower Σ e^(6c)/36 − cosineᵢⱼ·c over pairs, where c is the words' cosine.

    The words of a long linear code are all about equally far apart, so no assignment can show which
    classes are alike. The flips bring similar classes closer, and give up at most half of the
    minimum distance.
    """
    words, cosines, bits = words.copy(), _cosines(class_means), words.shape[1]
    inner = words @ words.T
    np.fill_diagonal(inner, -bits)
    ceiling = (bits + inner.max()) / 2

    def cost(inner: np.ndarray, i: int) -> np.ndarray:
        costs = np.exp(REPULSION * inner / bits) / REPULSION**2 - cosines[i] * inner / bits
        return np.where(np.arange(len(words)) == i, 0, costs + 1e6 * (inner > ceiling))

    for i in np.tile(np.arange(len(words)), RELAXING_SWEEPS):
        for _ in range(max(bits // 4, 1)):
            own = (words @ words[i]).astype(np.float64)
            # A flip moves word i away from the words that share that bit, and towards the rest.
            apart = cost(own - 2, i)
            nearer = cost(own + 2, i)
            after = ((apart + nearer).sum() + (apart - nearer) @ words * words[i]) / 2
            if after.min() >= cost(own, i).sum() - 1e-6:
                break
            words[i, after.argmin()] *= -1
    return words


def _cosines(means: np.ndarray) -> np.ndarray:
    """Return the cosines between the centred means, with zeros on the diagonal."""
    centred = means - means.mean(0)
    directions = centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-12)
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    return cosines
