import jax
import numpy as np
import pytest

from hhf_jax import InputError, fitted, hamming
from hhf_jax.evaluation.neighbours import kept
from hhf_jax.fitted import ranking
from hhf_jax.fitted.code import directions
from hhf_jax.training import projections

RNG = np.random.default_rng(0)
VECTORS = directions((0.3 + RNG.normal(size=(2600, 48)) / np.arange(1, 49) ** 0.5).astype("f4"))
SAMPLE, QUERIES, DATABASE = np.split(VECTORS, [1000, 1040])
WANTED = np.argsort(-QUERIES @ DATABASE.T)[:, :10]
BITS = 72


@pytest.fixture(scope="module")
def code():
    return fitted.fit(SAMPLE, BITS)


def test_no_single_flip_brings_a_reconstruction_nearer(code):
    bits = np.sign(fitted.encode(code, QUERIES))
    flipped = bits[:, None] * (1 - 2 * np.eye(BITS))
    error = np.square(np.asarray(fitted.decode(code, bits)) - QUERIES).sum(1)
    others = np.square(code.mean + flipped @ code.decoder - QUERIES[:, None]).sum(2)
    assert (others.min(1) > error - 1e-6).mean() > 0.95  # a few may need more flips than it makes


def test_it_keeps_far_more_neighbours_than_a_projection_of_its_length(code):
    table = fitted.Table(code, hamming.pack(fitted.encode(code, DATABASE)))
    ours = kept(table.search(fitted.encode(code, QUERIES))[1], WANTED)
    planes = projections.lsh(SAMPLE, BITS, np.random.default_rng(0))
    hashed = [hamming.pack((x - SAMPLE.mean(0)) @ planes) for x in (QUERIES, DATABASE)]
    assert ours > kept(np.asarray(hamming.search(*hashed, 10)[1]), WANTED) + 0.25


@pytest.mark.device
@pytest.mark.parametrize(("count", "k"), [(1, 10), (40, 10), (12, 2000)])
def test_a_search_is_exact_for_its_weights_and_ties_go_to_the_earlier_row(
    code, monkeypatch, count, k
):
    monkeypatch.setattr(ranking, "SEGMENT", 1024)
    stored = np.sign(fitted.encode(code, DATABASE))
    stored[1500:] = stored[:60]
    queries = fitted.encode(code, QUERIES[:count])
    cosines, rows = fitted.Table(code, hamming.pack(stored)).search(queries, k)

    reconstructed = code.mean + stored @ code.decoder
    flags, sizes, offset, scale = map(np.asarray, ranking.weights_of(code, queries))
    costs = (((stored > 0)[None] != flags[:, None]) * sizes[:, None]).sum(2)
    expected = scale[:, None] * (offset[:, None] - costs) / np.linalg.norm(reconstructed, axis=1)
    np.testing.assert_allclose(cosines, -np.sort(-expected)[:, :k], atol=1e-5)
    np.testing.assert_allclose(cosines, np.take_along_axis(expected, rows, 1), atol=1e-5)
    np.testing.assert_allclose(expected, QUERIES[:count] @ directions(reconstructed).T, atol=0.06)
    for found in rows.tolist():
        assert all(row - 1500 in found[:n] for n, row in enumerate(found) if row >= 1500)


def test_the_length_and_the_batch_change_nothing_also_under_jit(code):
    expected = np.asarray(fitted.encode(code, QUERIES))
    for scale in (2.0**-60, 2.0**60):
        np.testing.assert_allclose(fitted.encode(code, QUERIES * scale), expected, atol=1e-4)
    np.testing.assert_allclose(jax.jit(fitted.encode)(code, QUERIES[:3]), expected[:3], atol=1e-4)
    assert np.isfinite(fitted.encode(code, np.zeros((1, 48)))).all()


@pytest.mark.parametrize("shape", [(2, 5), (10, 100_000), (50, 1)])
def test_few_wide_or_narrow_items_fit_without_a_square_of_the_longer_side(shape):
    vectors = directions(np.random.default_rng(0).normal(size=shape).astype("f4"))
    code = fitted.fit(vectors, 64)
    found = np.asarray(fitted.decode(code, fitted.encode(code, vectors)))
    assert (directions(found) * vectors).sum(1).min() > 0.95


def test_equal_items_fit_and_bad_input_is_refused(code):
    same = fitted.fit(np.ones((5, 4)), 8)
    np.testing.assert_allclose(fitted.decode(same, fitted.encode(same, np.ones((1, 4)))), 0.5, 1e-3)
    for vectors, bits, message in [
        (SAMPLE, 1025, "1 to 1,024 bits"),
        (SAMPLE[:1], 8, "two or more"),
        (SAMPLE * np.nan, 8, "NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            fitted.fit(vectors, bits)
    with pytest.raises(InputError, match=r"\[N, 48\]"):
        fitted.encode(code, SAMPLE[:, :5])
