"""Nothing that a model or its ancestors trained on is ever a query."""

import shutil

import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.runs.run import Run
from tests import samples

RNG = np.random.default_rng(0)
# The labels are noise, so an honest mAP is near chance.
VECTORS, LABELS = RNG.normal(size=(700, 64)).astype(np.float32), RNG.integers(0, 4, 700)
MEMORISING = {"bits": 12, "wide_bits": 32, "hidden": (256,), "dropout": 0.0, "epochs": 60}


def items_in(run, ids):
    """The ids of a run's training items and of its queries."""
    split = Run.open(run).split()
    return set(ids[split.train]), set(ids[split.query])


def test_growing_reordering_and_relabelling_never_make_a_trained_item_a_query(tmp_path):
    rng, start = np.random.default_rng(1), {}
    trained, asked = set(), set()
    for number, count in enumerate((500, 505, 600)):
        ids, run = rng.permutation(count), tmp_path / str(number)
        names = rng.permutation(["a", "b", "c", "d"])
        scores = samples.train((VECTORS[ids], names[LABELS[ids]]), run, **MEMORISING, **start)
        own_trained, own_asked = items_in(run, ids)
        assert trained <= own_trained and asked <= own_asked  # the old items keep their roles
        trained, asked, start = own_trained, own_asked, {"weights": run}
        assert not trained & asked
        assert Run.open(run).log()[-1]["accuracy"] > 0.9  # so a leak would show
        assert scores["map"] < scores["map_chance"] + 0.15

        grown = rng.permutation(count + 30)
        scores = hhf_jax.evaluate(run, (VECTORS[grown], LABELS[grown]))
        assert len(asked) <= scores["queries"] <= len(asked) + 6
        assert scores["map"] < scores["map_chance"] + 0.15


def test_a_run_remembers_what_its_ancestor_saw_after_that_is_deleted(tmp_path):
    first, second = (VECTORS[:100], LABELS[:100]), (VECTORS[100:200], LABELS[100:200])
    samples.train(first, tmp_path / "parent", loss="lsh")
    _, asked = items_in(tmp_path / "parent", np.arange(100))
    samples.train(second, tmp_path / "child", loss="lsh", weights=tmp_path / "parent")
    shutil.rmtree(tmp_path / "parent")
    given = {"train": (VECTORS[200:300], LABELS[200:300]), "test": first}
    assert hhf_jax.evaluate(tmp_path / "child", given)["queries"] == len(asked)


def test_validation_queries_and_unseen_classes_are_new_to_the_ancestor_too(tmp_path):
    data, parent = (VECTORS[:400], np.arange(400) % 8), tmp_path / "parent"
    samples.train(data, parent, loss="lsh")
    with pytest.raises(InputError, match="trained on every query"):
        samples.train(data, tmp_path / "a", loss="lsh", weights=parent, protocol="validation")
    with pytest.raises(InputError, match="trained on these classes"):
        samples.train(data, tmp_path / "a", loss="lsh", weights=parent, protocol="unseen")

    for protocol in ("validation", "unseen"):
        runs = [tmp_path / f"{protocol}{n}" for n in (0, 1)]
        samples.train(data, runs[0], loss="lsh", protocol=protocol)
        samples.train(data, runs[1], loss="lsh", protocol=protocol, weights=runs[0], split_seed=5)
        assert items_in(runs[0], np.arange(400)) == items_in(runs[1], np.arange(400))


def test_the_score_does_not_depend_on_the_order_of_the_database(tmp_path):
    labels = np.arange(600) // 30
    vectors = RNG.normal(size=(20, 16))[labels] + RNG.normal(size=(600, 16)) / 2
    queries, by_class = np.arange(0, 600, 6), np.delete(np.arange(600), np.s_[::6])
    scores = []
    for name, rows in (("sorted", by_class), ("shuffled", RNG.permutation(by_class))):
        data = {"train": (vectors[rows], labels[rows]), "test": (vectors[queries], labels[queries])}
        scores.append(samples.train(data, tmp_path / name, loss="lsh", bits=5)["map"])
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)
