"""`hhf compare`, on embeddings and a tiny frozen network."""

import contextlib
import csv
import json
import shutil
import sys
from unittest import mock

import filelock
import jax.numpy as jnp
import numpy as np
import pytest

import hhf_jax
from hhf_jax import metrics
from hhf_jax.data import sources
from hhf_jax.models.variables import flatten
from hhf_jax.report import comparison, grid_table
from hhf_jax.report.table import Table
from hhf_jax.runs import checkpoints, grid
from hhf_jax.runs.grid import Cell
from hhf_jax.runs.results import Result
from tests import samples
from tests.samples import hhf

SMALL = ["--preset", "digits", "--hidden", "none", "--epochs", 2]
WEIGHTS = samples.ROOT / "tests" / "fixtures" / "v1" / "weights.safetensors"
MANY = " ".join(map(str, range(300)))
RATES = ["learning-rate", "backbone-rate", "weight-decay", "beta"]
MINE = "from tests.samples import unmasked_loss as soft_hinge\nnumber = 3\n"


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    monkeypatch.setattr("jax.clear_caches", mock.Mock())  # the other tests' programs are kept
    samples.embeddings(tmp_path / "e.npz")
    (tmp_path / "mine.py").write_text(MINE)


def compare(*words):
    return hhf("compare", "--dataset", "e.npz", *SMALL, "--out", "grid", *words)


def stored(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_the_table_has_the_runs_means_and_a_wider_grid_runs_only_what_is_new(tmp_path, monkeypatch):
    assert compare("--losses", "mine:soft_hinge", "--bits", 12).status == 0
    monkeypatch.setattr(grid, "train_run", train := mock.Mock(wraps=grid.train_run))
    monkeypatch.setattr(sources, "load", load := mock.Mock(wraps=sources.load))
    result = compare("--losses", "mine:soft_hinge", "csq", "--bits", 12, "--seeds", 2)
    assert load.call_count == 1
    assert (result.status, train.call_count, "epoch" in result.err) == (0, 3, False)
    assert result.out.strip() == (tmp_path / "grid/table.md").read_text().strip()
    _, *rows = csv.reader((tmp_path / "grid/table.csv").read_text("utf-8-sig").splitlines())
    maps = [[stored(x)["map"] for x in tmp_path.glob(f"grid/{n}*")] for n in ("mine", "csq")]
    expected = [f"{np.mean(x):.3f} ± {np.std(x, ddof=1):.3f}" for x in maps]
    found = [[name, cell.removesuffix(" *")] for name, cell, _ in rows]
    assert found == [["mine:soft_hinge", expected[0]], ["csq", expected[1]]]
    assert all(x in result.out for x in ("mAP@216", "top N", "orders of ties", "test queries"))
    assert (tmp_path / "grid/report_plots/precision_recall_12.pdf").exists()
    assert not list(tmp_path.glob("grid/*/report.html"))

    (tmp_path / "mine.py").write_text("raise SystemExit")
    del sys.modules["mine"]
    run = next(tmp_path.glob("grid/mine*"))
    assert hhf_jax.evaluate(run) == stored(run)
    assert "no code is ever loaded" in hhf("train", "--config", run).err
    assert "another config" in compare("--losses", "csq", "--bits", 12, "--split-seed", 1).err
    assert "mAP@5," in compare("--losses", "csq", "--bits", 12, "--top-n", 5).out


def test_the_time_left_leaves_out_finished_runs_and_the_first_to_train(monkeypatch):
    compare("--losses", "csq")
    now, seconds, train = [0], iter([9_000, 60, 60]), grid.train_run

    def slow(*arguments, **keywords):
        train(*arguments, **keywords)
        now[0] += next(seconds)

    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    monkeypatch.setattr(grid, "train_run", slow)
    said = compare("--losses", "csq", "--seeds", 4).err
    assert "2/4, ? left\n" in said
    assert "3/4, 01:00 left\n" in said


def test_a_search_chooses_on_validation_queries_and_a_failed_trial_never_wins(tmp_path):
    search = ["--search", "learning-rate", "1e30", "1e-9", "0.1", "--search", "gamma", 5]
    result = compare("--losses", "dpsh", "--bits", 12, *search)
    assert "None of these losses has a setting gamma" in result.err
    result = compare("--losses", "dpsh", "--bits", 12, "--epochs", 10, *search[:5])
    assert (result.status, result.out.count("| 3 | learning_rate 0.1 |")) == (0, 1)
    assert {stored(x.parent)["protocol_name"] for x in tmp_path.glob("grid/trials/*/metr*")} == {
        "validation"
    }
    (final,) = tmp_path.glob("grid/dpsh*")
    assert stored(final)["protocol_name"] == "standard"


def test_a_failed_cell_is_shown_and_the_others_go_on(tmp_path):
    def diverging(codes, labels, *, step):
        return (codes**2).mean() * jnp.where(step == 2, jnp.nan, 1)

    losses = {"<b>bad": diverging, "a_b & 5%": {"loss": "lsh", "epochs": 0}}
    found = hhf_jax.compare("e.npz", "grid", losses=losses, bits=8, preset="digits")
    assert list(found.failures) == [("<b>bad", 8)]
    assert found.table.rows[0][1] == "failed" and 0 < float(found.table.rows[1][1]) <= 1
    assert "&lt;b&gt;bad at 8 bits" in (tmp_path / "grid/report.html").read_text()
    assert r"a\_b \& 5\% & " in (tmp_path / "grid/table.tex").read_text()
    assert compare("--losses", "dpsh", "--learning-rate", 1e30).status == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--losses csq nope", "--loss nope is unknown"),
        ("--losses csq mine:nope", "cannot be imported"),
        ("--losses csq mine:number", "cannot be imported"),
        ("--losses csq --bits 12 2", "csq at 2 bits"),
        ("--losses csq --seeds 0", "one or more"),
        ("--losses csq --seeds 20000", "at most 10,000"),
        ("--losses csq" + "".join(f" --search {x} {MANY}" for x in RATES), "at most 10,000"),
        ("--losses csq --search seed 1 2", "cannot be searched"),
        ("--losses csq --search dropout", "a list of values"),
        ("--losses csq --search dropout 0 2", "--dropout must be"),
        ("--losses csq --search dropout 0 0.1 --protocol validation", "its own queries"),
        ("--losses csq --delta 0.1", "None of these losses"),
        ("--losses csq --dataset digits --weights typo.pth", "no weight file"),
        ("--losses csq --out .", "is not a grid"),
    ],
)
def test_a_mistake_anywhere_stops_the_grid_before_any_training(tmp_path, line, message):
    result = compare(*line.split())
    assert (result.status, result.err.count("error:")) == (2, 1)
    assert message in result.err
    assert not (tmp_path / "grid").exists()


def test_rows_cannot_be_scored_in_different_ways():
    with pytest.raises(hhf_jax.InputError, match="All rows share protocol"):
        hhf_jax.compare("e.npz", losses={"seen": "csq", "unseen": {"protocol": "unseen"}})


def test_a_frozen_backbone_is_stored_once_and_a_run_copied_out_opens(tmp_path, photo_run):
    frozen = {"backbone": "small_cnn", "weights": WEIGHTS, "hidden": (), "epochs": 3}
    hhf_jax.compare(photo_run[1], "grid", losses="hhf-proxy-nca", bits=8, seeds=2, **frozen)
    first, second = (tmp_path / "grid").rename("moved").glob("*/backbone.safetensors")
    assert first.samefile(second)
    run = shutil.copytree(second.parent, tmp_path / "alone")
    shutil.rmtree("moved")
    assert hhf_jax.evaluate(run) == stored(run)
    assert len(list(run.glob("checkpoints/*"))) == 1
    assert np.abs(checkpoints.proxies_in(checkpoints.read(run / "checkpoints"))).min() == 1


def test_a_cell_is_the_run_that_train_gives_in_a_fraction_of_the_space(tmp_path):
    given = {"bits": 8, "hidden": (256, 256), "epochs": 2}
    hhf_jax.compare("e.npz", "grid", losses="dch", **given)
    samples.train("e.npz", tmp_path / "run", loss="dch", **given)
    runs = tmp_path / "grid/dch-8bit-seed0", tmp_path / "run"
    cell, alone = (flatten(checkpoints.read(run / "checkpoints")["params"]) for run in runs)
    np.testing.assert_equal(cell, alone)
    size = sum(x.stat().st_size for x in runs[0].glob("checkpoints/**/*") if x.is_file())
    assert size < 0.75 * sum(x.nbytes for x in cell.values())


@pytest.mark.parametrize("lean", [False, True])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.float32])
def test_a_user_s_own_weights_keep_their_type_in_a_checkpoint(tmp_path, lean, dtype):
    state = {"step": np.int32(1), "params": {"body": {"kernel": np.ones(3, dtype)}}}
    checkpoints.save(tmp_path / "saved", state, lean)
    assert checkpoints.read(tmp_path / "saved")["params"]["body"]["kernel"].dtype == dtype


def test_evaluate_takes_a_denominator_and_several_n(tmp_path):
    data = dict(np.load("e.npz"))
    parts = {"train": np.s_[:200], "test": np.s_[200:]}
    samples.embeddings(tmp_path / "e.npz", split=np.repeat(list(parts), [200, 40]))
    samples.train("e.npz", tmp_path / "run", loss="lsh", bits=8)
    codes, labels = hhf_jax.load("run").encode(data["embeddings"]), data["labels"]
    ranking = [x[parts[side]] for x in (codes, labels) for side in ("test", "train")]
    flags = ["--json", "--denominator", "relevant", "--top-n", 5, 50]
    found = json.loads(hhf("evaluate", *flags, "run").out)
    for n in (5, 50):
        expected = metrics.mean_average_precision(
            *ranking, top_n=n, ties="average", denominator="relevant"
        )
        assert found["map_at"][str(n)] == pytest.approx(float(expected))
    assert found["map"] == pytest.approx(found["map_at"]["5"])
    assert "mAP@50 0." in hhf("evaluate", "run", *flags[1:]).out
    assert "whole number" in hhf("evaluate", "run", "--top-n", "x").err


def test_a_user_s_text_stays_text_in_every_form_of_a_table():
    table = Table("", ["Loss", "mAP"], [["=a|_b_", "1"], ["[x] \\ ~", "2"]], [(1, 1)])
    assert r"| =a\|\_b\_ | 1 |" in table.markdown() and "| **2** |" in table.markdown()
    assert table.csv().splitlines()[1] == "'=a|_b_,1"
    assert r"{[}x] \textbackslash{} \textasciitilde{} & \textbf{2}" in table.latex()


def test_a_lead_within_the_deviation_is_not_marked(monkeypatch):
    def cell(name, bits, maps):
        scores = [{"map": x, "map_tie_aware": x, "queries": 9, "database": 90} for x in maps]
        return Cell(name, bits, [{}], results=[Result(name, x, dict) for x in scores])

    monkeypatch.setattr(grid_table, "_caption", lambda _: "")
    cells = [cell("a", 12, [0.5, 0.6]), cell("a", 24, [0.5, 0.52])]
    cells += [cell("b", 12, [0.57, 0.58]), cell("b", 24, [0.57, 0.58])]
    assert grid_table.tabulated(cells).best == [(1, 2)]


def test_a_loss_whose_constant_was_edited_does_not_get_the_old_scores():
    def hinge(margin):  # random codes never come near either margin, so no probe tells them apart
        return lambda codes, labels: (codes**2).mean() + jnp.maximum(codes - margin, 0).sum()

    given = {"bits": 8, "preset": "digits", "epochs": 1}
    first = hhf_jax.compare("e.npz", "grid", losses={"mine": hinge(50)}, **given)
    assert (
        hhf_jax.compare("e.npz", "grid", losses={"mine": hinge(50)}, **given).scores == first.scores
    )
    with pytest.raises(hhf_jax.InputError, match="computes something else"):
        hhf_jax.compare("e.npz", "grid", losses={"mine": hinge(60)}, **given)


def test_a_row_that_would_get_other_queries_is_refused(tmp_path):
    samples.photos(tmp_path / "photos", 20, names=("a", "b"))
    whole = (path := tmp_path / "photos/a/0.png").read_bytes()
    path.write_bytes(b"a broken download")
    given = {"backbone": "small_cnn", "weights": WEIGHTS, "bits": 8, "skip_unreadable": True}
    hhf_jax.compare("photos", "grid", losses=["lsh"], **given)
    path.write_bytes(whole)
    with pytest.raises(hhf_jax.InputError, match="not be scored on the same items"):
        hhf_jax.compare("photos", "grid", losses=["lsh", "itq"], **given)


@pytest.mark.parametrize("beside", ["trials/cat", "lsh-8bit-seed0"])
@pytest.mark.parametrize("name", comparison.OUR_FILES)
def test_a_user_s_file_is_never_replaced(tmp_path, beside, name):
    (tmp_path / "grid" / beside).mkdir(parents=True)
    (path := tmp_path / "grid" / name).write_text("file,label")
    assert compare("--losses", "csq").status == 2
    assert path.read_text() == "file,label"


def test_a_grid_says_how_it_read_the_data_and_searches_no_rate_for_lsh():
    search = ["--search", "learning-rate", 0.1, 0.2]
    result = hhf("compare", "--dataset", "e.npz", "--losses", "lsh", *search, "--out", "grid")
    assert "as embeddings" in result.err
    assert (result.status, "learning_rate" in result.out) == (0, False)


def test_a_damaged_backbone_is_not_linked_over_a_good_one(tmp_path, photo_run):
    given = {"losses": "lsh", "bits": 8, "seeds": 2, "backbone": "small_cnn", "weights": WEIGHTS}
    hhf_jax.compare(photo_run[1], "grid", **given)
    shutil.copytree("grid", "copy")
    samples.flip_a_byte(tmp_path / "copy/lsh-8bit-seed0/backbone.safetensors")
    with contextlib.suppress(hhf_jax.InputError):
        hhf_jax.compare(photo_run[1], "copy", **given)
    assert hhf_jax.load("copy/lsh-8bit-seed1").bits == 8


def test_a_trial_that_another_job_holds_fails_its_cell(tmp_path):
    (held := tmp_path / "grid/trials/csq-12bit-dropout=0.5-seed0").mkdir(parents=True)
    with filelock.FileLock(held / ".lock"):
        result = compare("--losses", "csq", "--bits", 12, "--search", "dropout", 0.0, 0.5)
    assert (result.status, "| failed |" in result.out) == (1, True)
