"""The masks and weights of the ONNX model, against the search that they stand for."""

import numpy as np
import pytest

from hhf_jax.encoding.detail import WITH_CLASSES
from hhf_jax.evaluation.neighbours import kept
from hhf_jax.hamming import pack, weighted
from hhf_jax.index import ranking_terms

RNG = np.random.default_rng(0)
VALUES = np.tile(RNG.normal(size=(20, 96)), (20, 1)) + 1.5 * RNG.normal(size=(400, 96))
QUERIES, ITEMS = np.split(VALUES.astype(np.float32), [60])


def by_the_terms(blend):
    terms = ranking_terms.of_two_codes(QUERIES[:, :32], QUERIES[:, 32:], blend)
    stored = ITEMS >= 0
    found = []
    parts = (np.asarray(terms[name]) for name in ("query_bits", "masks", "weights"))
    for bits, masks, weights in zip(*parts, strict=True):
        first, second, third = weights.astype(float) @ masks
        advisers = stored[np.argsort((stored != bits) @ first, kind="stable")[:5]]
        costs = (stored != bits) @ second + sum((stored != x) @ third for x in advisers)
        found.append(np.argsort(costs, kind="stable")[:10])
    return np.array(found)


def by_a_search(blend):
    table = weighted.Table(*(np.asarray(pack(x)) for x in np.split(ITEMS, [32], axis=1)))
    return np.array([table.nearest(x[:32], x[32:], blend, 10)[0] for x in QUERIES])


@pytest.mark.parametrize("code_weight", [0.5, 1.4])
def test_they_are_exact_without_advisers_and_follow_a_search_with_them(code_weight):
    blend = WITH_CLASSES._replace(code_weight=code_weight)
    plain = blend._replace(advisers=0)
    np.testing.assert_array_equal(by_the_terms(plain), by_a_search(plain))
    wanted = by_a_search(blend)
    assert kept(by_the_terms(blend), wanted) > max(0.88, kept(by_the_terms(plain), wanted) + 0.02)
