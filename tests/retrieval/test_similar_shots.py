import numpy as np

from hhf_jax.hamming.packing import pack_flags
from hhf_jax.retrieval import THRESHOLD
from hhf_jax.retrieval.duplicates import similar_shots

RNG = np.random.default_rng(0)
STRANGERS = RNG.random((300, 448)) < 0.5


def edited(code, share):
    return code ^ (RNG.random(448) < share)


def groups(*more, threshold=THRESHOLD):
    return similar_shots.groups(pack_flags(np.vstack([STRANGERS, *more])), threshold)


def test_copies_and_edits_are_grouped_largest_first_and_strangers_are_not():
    burst = [edited(STRANGERS[9], 0.02) for _ in range(40)]
    more = edited(STRANGERS[1], 0.15), STRANGERS[[2] * 50], burst
    assert groups(*more) == [[2, *range(301, 351)], [9, *range(351, 391)], [1, 300]]
    assert groups(*more, threshold=0) == [[2, *range(301, 351)]]


def test_a_chain_of_similar_pictures_does_not_become_one_group():
    chain = [STRANGERS[0]]
    for _ in range(12):
        chain.append(edited(chain[-1], 0.18))
    sizes = [len(group) for group in groups(chain[1:])]
    assert sum(sizes) > 8
    assert max(sizes) <= 4
