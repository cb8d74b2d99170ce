from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from hhf_jax import InputError, metrics
from hhf_jax.metrics import all_items, counting, ranking, relevant_items
from tests import oracles

pytestmark = pytest.mark.usefixtures("strict_shapes")
DENOMINATORS = ["retrieved", "capped", "relevant"]


def problem(queries, size, bits, multi_label=False, classes=4):
    rng = np.random.default_rng(size)
    codes = rng.normal(size=(queries + size, bits)).round(1)
    count = queries + size
    labels = rng.random((count, 40)) < 0.05 if multi_label else rng.integers(0, classes, count)
    return codes[:queries], codes[queries:], labels[:queries], labels[queries:]


@pytest.mark.parametrize(("bits", "multi_label"), [(1, False), (3, True), (63, False), (256, True)])
@pytest.mark.device
def test_stable_ap_equals_the_oracle(formulation, bits, multi_label):
    inputs = problem(70, 1100, bits, multi_label)
    for top_n in (None, 1, 50, 5000):
        for denominator in DENOMINATORS:
            options = {"top_n": top_n, "denominator": denominator}
            expected = oracles.average_precision(*inputs, **options)
            np.testing.assert_allclose(
                metrics.average_precision(*inputs, **options), expected, 1e-5
            )


@pytest.mark.parametrize("denominator", DENOMINATORS)
@pytest.mark.parametrize("top_n", [None, 1, 4, 9])
@pytest.mark.device
def test_tie_aware_ap_equals_enumeration(formulation, top_n, denominator):
    inputs, options = problem(8, 12, 3, classes=3), {"top_n": top_n, "denominator": denominator}
    found = metrics.average_precision(*inputs, ties="average", **options)
    np.testing.assert_allclose(found, oracles.enumerated_ap(*inputs, **options), atol=1e-6)


@pytest.mark.parametrize("top_n", [5000, 1_003_000])
def test_tie_aware_ap_keeps_its_precision_with_large_groups(top_n):
    groups = [(700, 300), (1_000_000, 900), (40, 30), (9000, 4000)]

    def group_sum(n, r, t, c, c_plus):
        j = np.arange(1, t + 1)
        return r / n * ((c_plus + 1 + (j - 1) * (r - 1) / (n - 1)) / (c + j)).sum()

    total = c = c_plus = 0
    for n, r in groups:
        if c + n >= top_n:
            break
        total, c, c_plus = total + group_sum(n, r, n, c, c_plus), c + n, c_plus + r
    t, x = top_n - c, np.arange(min(r, top_n - c) + 1)
    scores = [(total + group_sum(t, found, t, c, c_plus)) / (c_plus + found) for found in x]
    counts = counting.Counts(*np.array(groups, np.int32).T[:, None])
    found = ranking.scores_from(counts, top_n, 1_009_740, "average")
    assert found[0] == pytest.approx(stats.hypergeom(n, r, t).pmf(x) @ scores, rel=1e-5)


def test_a_query_that_finds_nothing_scores_zero_and_stays_in_the_mean():
    codes = np.array([[1, 1], [-1, -1]])
    assert metrics.mean_average_precision(codes, codes, np.array([0, 9]), np.array([0, 1])) == 0.5


def test_label_forms_agree():
    queries, database, *labels = problem(9, 60, 3)
    score = partial(metrics.mean_average_precision, queries, database)
    assert score(*labels) == score(*(np.eye(4)[x] for x in labels))
    assert score(*labels) == score(*(x << 40 for x in labels))


def test_curves_equal_the_oracle(formulation):
    inputs = problem(8, 12, 3, classes=3)
    distance, relevant = oracles.distances(*inputs[:2]), oracles.relevance(*inputs[2:])
    precision, recall = metrics.precision_recall(*inputs)
    for radius in range(4):
        rows = list(zip(distance <= radius, relevant, strict=True))
        assert precision[radius] == pytest.approx(
            np.mean([r[w].mean() for w, r in rows if w.any()])
        )
        assert recall[radius] == pytest.approx(np.mean([w[r].mean() for w, r in rows if r.any()]))
    tops, ranked = [1, 5, 99], oracles.ranked_relevance(*inputs)
    stable = [ranked[:, :n].mean() for n in tops]
    np.testing.assert_allclose(metrics.precision_at(*inputs, tops), stable, 1e-6)
    orders = [np.mean(oracles.tie_orders(*row), 0) for row in zip(distance, relevant, strict=True)]
    averaged = [np.array(orders)[:, :n].mean() for n in tops]
    np.testing.assert_allclose(metrics.precision_at(*inputs, tops, ties="average"), averaged, 1e-6)


@pytest.mark.parametrize("multi_label", [False, True])
def test_geometry_equals_the_oracle(multi_label):
    _, codes, _, labels = problem(1, 5000, 6, multi_label)
    member = labels if multi_label else np.eye(4, dtype=bool)[labels]
    codes = codes + member[:, :1] - member[:, 1:2] * np.arange(6)
    expected = oracles.distance_ratios(codes, member)
    np.testing.assert_allclose(metrics.distance_ratios(codes, labels), expected, 1e-4)
    jitted = jax.jit(partial(metrics.distance_ratios, num_classes=9))
    np.testing.assert_allclose(jitted(codes, labels), expected, 1e-4)
    signs = oracles.signs(codes)
    assert metrics.hash_position_error(codes) == pytest.approx(
        ((codes - signs) ** 2).sum(1).mean(), 1e-5
    )
    assert metrics.bit_bias(codes) == pytest.approx(np.abs(signs.mean(0)).mean(), 1e-5)
    assert metrics.bit_bias(codes >= 0) == metrics.bit_bias(codes)
    assert metrics.distinct_codes(codes[:50]) == len(np.unique(signs[:50], axis=0))


@pytest.mark.parametrize("ties", ["stable", "average"])
def test_map_runs_under_jit_and_lowers_for_accelerators(formulation, ties):
    inputs = problem(9, 60, 3, multi_label=True)
    score = partial(metrics.mean_average_precision, top_n=20, ties=ties)
    assert jax.jit(score)(*inputs) == pytest.approx(float(score(*inputs)), 1e-5)
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(jax.jit(score), platforms=[platform])(*inputs)
        assert exported.out_avals[0].shape == ()


def test_no_queries_by_database_matrix_is_held(formulation):
    shapes = [((10_000, 48), "f4"), ((500_000, 48), "f4"), ((10_000,), "i4"), ((500_000,), "i4")]
    lowered = jax.jit(metrics.mean_average_precision).lower(
        *(jax.ShapeDtypeStruct(*s) for s in shapes)
    )
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 1 << 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"query_labels": np.ones((9, 4))}, "both as integers"),
        ({"query_labels": np.arange(9)[:, None]}, "could be class numbers"),
        ({"database_labels": np.zeros(59, int)}, "database_labels must be"),
        ({"database_codes": np.ones((60, 4))}, "3 bits"),
        ({"top_n": 0}, "from 1 up"),
        ({"ties": "random"}, "stable, average"),
    ],
)
def test_mismatched_arguments_are_named(change, message):
    names = ("query_codes", "database_codes", "query_labels", "database_labels")
    with pytest.raises(InputError, match=message):
        metrics.mean_average_precision(**dict(zip(names, problem(9, 60, 3), strict=True)) | change)


def test_zero_one_codes_are_refused():
    with pytest.raises(InputError, match="booleans"):
        metrics.mean_average_precision(np.eye(3), np.eye(3), np.arange(3), np.arange(3))


@pytest.mark.parametrize("multi_label", [False, True])
def test_ranking_only_the_relevant_items_equals_ranking_all(monkeypatch, multi_label):
    rng = np.random.default_rng(0)
    codes, labels = rng.normal(size=(2150, 5)), rng.integers(0, 60, 2150)
    labels[:150], labels[[150, -1]] = rng.integers(0, 3, 150), 0
    labels = labels[:, None] == np.arange(60) if multi_label else labels
    queries, database, bits = ranking.prepare(codes[:150], codes[150:], labels[:150], labels[150:])
    found = [relevant_items.count(queries, database, bits, top_n) for top_n in (2000, 300)]
    monkeypatch.setattr(relevant_items, "MOST_RELEVANT", 0)
    for counts, top_n in zip(found, (2000, 300), strict=True):
        for ours, expected in zip(
            counts, counting.count(queries, database, bits, top_n), strict=True
        ):
            np.testing.assert_allclose(ours, expected, 1e-5)


@pytest.mark.parametrize("bits", [2, 126, 127])  # ties beyond the top, and either side of a byte
def test_ranking_only_the_nearest_items_equals_the_oracle(monkeypatch, bits):
    inputs, selected, rank_nearest = (
        problem(40, 1500, bits, multi_label=True),
        [],
        all_items.rank_nearest,
    )

    def noting(*arguments, k, **options):
        selected.append(k)
        return rank_nearest(*arguments, k=k, **options)

    monkeypatch.setattr(all_items, "rank_nearest", noting)
    for top_n, denominator in zip((128, 100, 1), DENOMINATORS, strict=True):
        options = {"top_n": top_n, "denominator": denominator}
        expected = oracles.average_precision(*inputs, **options)
        np.testing.assert_allclose(metrics.average_precision(*inputs, **options), expected, 1e-5)
    assert set(selected) == {128}
