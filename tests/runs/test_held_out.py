"""The score among items that training never saw."""

import numpy as np
import pytest

import hhf_jax
from tests import samples


def searching_the_others(codes, labels):
    scores = []
    for query in range(len(codes)):
        others = np.arange(len(codes)) != query
        ranking = codes[[query]], codes[others], labels[[query]], labels[others]
        if labels[query] in labels[others]:
            scores.append(hhf_jax.metrics.mean_average_precision(*ranking, ties="average"))
    return np.mean(scores)


def noisy(count, seed):
    rng, labels = np.random.default_rng(seed), np.arange(count) % 4
    return np.eye(4, 20)[labels] * 3 + rng.normal(size=(count, 20)), labels


def test_each_query_searches_the_other_queries_unless_none_is_relevant(tmp_path):
    vectors, labels = noisy(24, seed=1)
    labels[labels == 3] = [3, 0, 0, 0, 0, 0]  # the one query of class 3 has nothing to find
    data = {"train": noisy(200, seed=0), "test": (vectors, labels)}
    scores = samples.train(data, tmp_path, **samples.HEAD)
    expected = searching_the_others(np.asarray(hhf_jax.load(tmp_path).encode(vectors)), labels)
    assert scores["map_held_out"] == pytest.approx(expected, abs=1e-5)
    assert abs(scores["map_held_out"] - scores["map_tie_aware"]) > 0.01


def test_a_database_that_was_not_trained_on_needs_no_such_score(tmp_path):
    data = {"train": noisy(200, 0), "test": noisy(24, 1), "database": noisy(50, 2)}
    assert samples.train(data, tmp_path, **samples.HEAD)["map_held_out"] is None


def test_the_command_and_the_table_show_it(tmp_path, no_reports):
    flags = ["--dataset", samples.embeddings(tmp_path / "e.npz"), "--bits", 12]
    said = samples.hhf("train", *flags, "--loss", "lsh", "--out", tmp_path / "run").out
    score = hhf_jax.evaluate(tmp_path / "run")["map_held_out"]
    assert f"held-out mAP {score:.4f}: each query searches the other queries" in said
    table = samples.hhf("compare", *flags, "--losses", "lsh", "--out", tmp_path / "grid").out
    assert "Held out, 12 bits" in table and f"| {score:.3f} |" in table
