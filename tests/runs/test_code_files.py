"""Codes that another program made get the scores, the plots and the rows of our own."""

import json

import numpy as np
import pytest
import scipy.io

import hhf_jax
from tests import oracles, samples
from tests.samples import hhf


def arrays(bits=12, several=False, queries=15):
    rng = np.random.default_rng(bits)
    labels = np.eye(5, dtype=int)[rng.integers(0, 5, (1 + several, 90))].max(0)
    codes = labels @ rng.normal(size=(5, bits)) + rng.normal(size=(90, bits)) * bits**0.3
    labels = labels if several else labels.argmax(1) + 1
    return {
        "query_codes": codes[:queries],
        "database_codes": codes[queries:],
        "query_labels": labels[:queries],
        "database_labels": labels[queries:],
    }


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("bits", [12, 64, 512])
def test_evaluate_gives_the_oracle_s_map(tmp_path, bits, several):
    given = arrays(bits, several)
    np.savez(tmp_path / "codes.npz", **given)
    scores = json.loads(hhf("evaluate", tmp_path / "codes.npz", "--json").out)
    rng = np.random.default_rng(0)
    orders = [rng.permutation(75) for _ in range(200)]
    queries, database, asked, labels = given.values()
    each = [
        oracles.average_precision(queries, database[x], asked, labels[x]).mean() for x in orders
    ]
    assert scores["map"] == pytest.approx(np.mean(each), abs=2e-3)
    assert (scores["bits"], scores["queries"], scores["database"]) == (bits, 15, 75)
    stable = hhf_jax.metrics.mean_average_precision(*given.values(), top_n=20)
    assert stable == pytest.approx(
        oracles.average_precision(*given.values(), top_n=20).mean(), abs=1e-6
    )


def test_every_usual_way_of_saving_them_gives_the_same_score(tmp_path):
    given = arrays()
    np.savez(tmp_path / "real.npz", **given)
    codes = {k: x for k, x in given.items() if "codes" in k}
    labels = {k: x for k, x in given.items() if "labels" in k}
    forms = {
        "flags.npz": {k.upper(): (x > 0).astype("u1") for k, x in codes.items()} | labels,
        "one-hot.npz": codes | {k: np.eye(6)[x] for k, x in labels.items()},
        "names.npz": codes | {k: np.array(list("xabcde"))[x] for k, x in labels.items()},
        "signs.MAT": {k: np.sign(x) for k, x in codes.items()}
        | {k: x[:, None].astype(float) for k, x in labels.items()},
    }
    expected = hhf_jax.evaluate(tmp_path / "real.npz", top_n=[20, 40])["map_at"]
    for name, saved in forms.items():
        with (tmp_path / name).open("wb") as file:
            scipy.io.savemat(file, saved) if "MAT" in name else np.savez(file, **saved)
        assert hhf_jax.evaluate(tmp_path / name, top_n=[20, 40])["map_at"] == expected


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"query_labels": None}, "lacks query_labels"),
        ({"database_codes": np.ones((12, 75))}, "database_codes float64 [12, 75]"),
        ({"query_labels": np.eye(15)}, "do not fit together"),
        ({"query_codes": np.ones(()), "query_labels": np.ones(())}, "do not fit together"),
        ({k: abs(x) for k, x in arrays().items()}, "signs are not their bits"),
    ],
)
def test_a_wrong_file_gets_one_error_that_shows_what_it_should_hold(tmp_path, change, cause):
    np.savez(tmp_path / "c.npz", **{k: x for k, x in (arrays() | change).items() if x is not None})
    result = hhf("evaluate", tmp_path / "c.npz")
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert cause in result.err and "query_codes [Q, K] and database_codes [N, K]" in result.err


def test_a_file_has_a_report_and_can_be_a_row_of_a_comparison(tmp_path):
    np.savez(path := tmp_path / "theirs.npz", **arrays())
    assert hhf("report", path).out.strip() == str(tmp_path / "theirs.html")
    assert (tmp_path / "theirs_plots" / "precision_recall.pdf").exists()
    vectors = samples.embeddings(tmp_path / "e.npz")
    settings = {"epochs": 20, "hidden": (), "seeds": 2}
    found = hhf_jax.compare(vectors, tmp_path / "grid", losses=["csq", path], **settings)
    assert found.table.header[:2] == ["Loss", "12 bits"]
    assert found.table.rows[1][:2] == ["theirs.npz", f"{hhf_jax.evaluate(path)['map']:.3f}"]
    assert (
        "theirs.npz is another program's codes of 12 bits, with 15 queries" in found.table.caption
    )
    assert not found.table.best  # they were not scored on the same items


def test_the_two_sides_may_write_their_bits_differently(tmp_path):
    given = arrays()
    np.savez(tmp_path / "same.npz", **given)
    np.savez(tmp_path / "mixed.npz", **given | {"database_codes": given["database_codes"] >= 0})
    same, mixed = (hhf("evaluate", tmp_path / x, "--json").out for x in ("same.npz", "mixed.npz"))
    assert json.loads(mixed)["map"] == json.loads(same)["map"]
