"""Groups of similar shots, from the detail codes alone. No pixels are compared.

One radius does not suit every picture: two sunsets may lie closer than an unusual picture and its
own crop. So the distance of a pair is divided by their local scale, which is a picture's mean
distance to its 8th to 15th nearest neighbours. Pairs under a threshold are then joined by average
linkage, so that a chain of pictures, each a little like the next, does not become one group.
"""

import numpy as np

from hhf_jax import hamming
from hhf_jax.data.batches import pieces
from hhf_jax.encoding.detail import BITS
from hhf_jax.retrieval import THRESHOLD
from hhf_jax.system import progress

SCALE_RANKS = slice(8, 16)  # the neighbours that give the local scale. The 0th is the picture
LEAST_SCALE = 0.15 * BITS  # for a picture whose near neighbours are all its copies
SLACK = 1.15  # two edits of one picture lie further apart than either from it
# The first 256 bits choose the candidates, whose distances are then measured on all 448.
CANDIDATES, CANDIDATE_WORDS = 24, 8
AT_ONCE = 4096
LINKED_BY = 16  # average linkage looks at no more than this many members of each group


def groups(
    details: np.ndarray, threshold: float = THRESHOLD, shrinkage: float = 1
) -> list[list[int]]:
    """Return each group's rows in ascending order. The largest groups come first."""
    threshold *= shrinkage
    coded = np.flatnonzero(details.any(1))
    if len(coded) < 2:
        return []
    whole = np.ascontiguousarray(details[coded]).view(f"V{4 * details.shape[1]}").ravel()
    distinct, code_of = np.unique(whole, return_inverse=True)
    codes = distinct.view(np.uint32).reshape(len(distinct), -1)
    scales, pairs = _close_pairs(codes, threshold)
    group_of = _average_linkage(codes, scales, pairs, threshold)[code_of]
    shared = np.flatnonzero(np.bincount(group_of)[group_of] > 1)
    found: dict[int, list[int]] = {}
    for group, row in zip(group_of[shared].tolist(), coded[shared].tolist(), strict=True):
        found.setdefault(group, []).append(row)
    return sorted(found.values(), key=lambda rows: -len(rows))


def _distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.bitwise_count(left ^ right).sum(-1, dtype=np.int32)


def _close_pairs(codes: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each code's scale, and the pairs [P, 2] under the threshold, closest first."""
    starts = np.ascontiguousarray(codes[:, :CANDIDATE_WORDS])
    scales, found = np.zeros(len(codes)), []
    with progress.bar("comparing", len(codes), "img") as bar:
        for rows in pieces(np.arange(len(codes), dtype=np.int32), AT_ONCE):
            near = np.asarray(hamming.search(starts[rows], starts, CANDIDATES)[1])
            distances = _distances(codes[rows, None], codes[near])
            # In a very small collection, missing neighbours count as unrelated pictures.
            padded = np.pad(distances, ((0, 0), (0, CANDIDATES)), constant_values=BITS // 2)
            scales[rows] = np.sort(padded, 1)[:, SCALE_RANKS].mean(1).clip(LEAST_SCALE)
            may_pass = 2 * distances <= threshold * (scales[rows, None] + BITS / 2)
            mine, place = np.nonzero(may_pass & (near != rows[:, None]))
            found.append(np.stack([rows[mine], near[mine, place], distances[mine, place]], 1))
            bar.update(len(rows))
    pairs = np.concatenate(found)
    ratios = pairs[:, 2] / scales[pairs[:, :2]].mean(1)
    order = np.argsort(ratios, kind="stable")
    return scales, pairs[order[ratios[order] <= threshold], :2]


def _average_linkage(
    codes: np.ndarray, scales: np.ndarray, pairs: np.ndarray, threshold: float
) -> np.ndarray:
    """Return the number of each code's group. Two groups join only if close on average."""
    group_of, members = np.arange(len(codes)), dict[int, list[int]]()
    for piece in pieces(pairs, AT_ONCE):
        for pair in piece.tolist():
            if group_of[pair[0]] == group_of[pair[1]]:
                continue
            small, large = sorted((members.get(g, [g]) for g in group_of[pair].tolist()), key=len)
            left, right = small[:LINKED_BY], large[:LINKED_BY]
            distance = _distances(codes[left][:, None], codes[right][None]).mean()
            if 2 * distance <= SLACK * threshold * (scales[left].mean() + scales[right].mean()):
                members.pop(small[0], None)
                group_of[small] = large[0]
                large += small
                members[large[0]] = large
    return group_of
