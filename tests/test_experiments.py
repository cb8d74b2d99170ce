import argparse
import csv
import json
import re
import shutil

import pytest

from experiments import compare, compare_presets, reproduce, tune_best
from experiments.benchmarks import device
from experiments.jobs import Grid
from hhf_jax.config.methods import METHODS
from hhf_jax.runs.configuring import resolve
from tests import samples


@pytest.mark.parametrize(
    ("table", "count"), [("cifar", 24), ("imagenet-coco", 96), ("geometry", 16), ("delta", 15)]
)
def test_a_dry_run_lists_each_of_the_paper_s_jobs_once(tmp_path, capsys, table, count):
    args = argparse.Namespace(
        table=table,
        preset="paper",
        datasets=None,
        losses=reproduce.LOSSES,
        seeds=2,
        shard=(0, 1),
        dry_run=True,
    )
    reproduce.reproduce(args, Grid(tmp_path, None, tmp_path))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(set(lines)) == 2 * count


def test_another_recipe_s_figure_stands_beside_a_published_one_only_with_a_warning(tmp_path):
    grid = Grid(tmp_path, None, tmp_path)
    scores = {0: {"map": 0.4}, 1: {"map": 0.5}}
    object.__setattr__(grid, "scores", lambda settings: scores.get(settings["seed"]))
    table = reproduce.tabulate("delta", "best", reproduce.plan("delta", "best"), grid)
    ours, theirs = list(csv.reader(table.csv().splitlines()))[1:3]
    assert (ours[4:6], theirs[5]) == (["2", "0.450 ± 0.071"], "0.818")
    assert "other recipe" in theirs[3]
    assert "recipes differ" in table.markdown()
    assert r"dinov2\_small & 2 & 0.450 $\pm$ 0.071" in table.latex()


def test_a_comparison_runs_and_resumes(tmp_path):
    dataset = str(samples.embeddings(tmp_path / "e.npz"))
    args = argparse.Namespace(
        dataset=dataset, methods=["lsh"], shard=(0, 1), dry_run=False, results=tmp_path
    )
    grid = Grid(tmp_path / "runs", None, tmp_path)
    assert compare.compare(args, grid) == []
    stamps = {path: path.stat().st_mtime_ns for path in grid.root.rglob("metrics.json")}
    compare.compare(args, grid)
    assert [path.stat().st_mtime_ns for path in stamps] == list(stamps.values())
    assert len(stamps) == len((tmp_path / "methods.jsonl").read_text().splitlines()) == 4


def test_records_stand_in_for_runs_and_a_diverged_run_is_reported_as_failed(tmp_path):
    good = {"dataset": str(samples.embeddings(tmp_path / "e.npz")), "loss": "lsh", "bits": 12}
    bad = good | {"loss": "dpsh", "preset": "paper", "epochs": 3, "learning_rate": 1e20}
    grid = Grid(tmp_path / "runs", None, tmp_path)
    assert grid.run_all([good, bad]) == []
    grid.write_records([good, bad], tmp_path / "records.jsonl")
    elsewhere = Grid(tmp_path / "none", None, tmp_path)
    assert [elsewhere.cell(job) for job in (good, bad)] == [grid.cell(good), "failed"]
    assert elsewhere.cell(good | {"bits": 16}) == "–"


def test_every_method_gets_five_trials_on_validation_queries_and_a_failed_one_never_wins():
    def measure(settings):
        rate = settings["learning_rate"]
        return {"failure": "NaN"} if rate == 0.5 else {"scores": {"map_tie_aware": rate - 1}}

    for method in compare.ALTERNATIVES:
        trials = []
        assert compare.search({}, method, measure, trials)["learning_rate"] == 0.1
        assert [trial["protocol"] for trial in trials] == ["validation"] * 5
    assert set(METHODS) <= {*compare.ALTERNATIVES, *compare.UNSEARCHED}


def test_best_s_table_runs_each_loss_with_the_settings_that_its_search_chose():
    cells = [cell for cell in reproduce.plan("cifar", "best") if cell.dataset == "cifar100"]
    assert {cell.loss for cell in cells} == set(tune_best.SEARCHES)
    for cell in cells:
        config = resolve(cell.settings("best", seed=0))
        assert (config.loss, config.bits) == (cell.loss, cell.bits)
        if cell.loss == "hhf-proxy-anchor" and cell.bits > 12:
            continue  # the preset keeps its 12-bit settings at every length
        searched = tune_best.chosen(cell.loss, cell.bits)
        chosen = resolve({"dataset": "cifar100", "preset": "best"} | searched | {"bits": cell.bits})
        assert config.options(100) == pytest.approx(chosen.options(100))
        assert (config.hidden, config.learning_rate) == (chosen.hidden, chosen.learning_rate)


def test_a_preset_is_scored_once_and_its_row_is_kept(tmp_path, monkeypatch, capsys):
    spec = f"{samples.embeddings(tmp_path / 'e.npz')},epochs=30,hidden=16"
    args, grid = (
        argparse.Namespace(datasets=[spec], results=tmp_path),
        Grid(tmp_path, None, tmp_path),
    )
    compare_presets.compare_presets(args, grid)
    monkeypatch.delattr(compare_presets, "trained_scores")
    compare_presets.compare_presets(args, grid)
    record = json.loads((tmp_path / "trials" / "presets.jsonl").read_text())
    assert record["map"] > 0.9 and record["settings"] == {"epochs": 30, "hidden": 16}
    assert capsys.readouterr().out == 2 * f"{record['map']:.3f} {spec}\n"


def test_the_published_tables_are_those_that_their_commands_give(tmp_path, capsys):
    results = shutil.copytree(samples.ROOT / "experiments" / "results", tmp_path / "results")
    grid, cells = Grid(tmp_path, None, results), reproduce.plan("cifar", "best")
    cells = {ours: theirs for ours, theirs in cells.items() if ours.dataset == "cifar100"}
    table = reproduce.tabulate("cifar", "best", cells, grid)
    assert table.markdown().strip() == (results / "cifar-best.md").read_text().strip()
    args = argparse.Namespace(
        dataset="cifar100", methods=[], shard=(0, 1), dry_run=False, results=results
    )
    published = (results / "methods.md").read_text()
    compare.compare(args, grid)
    assert capsys.readouterr().out.strip() == published.strip()


def test_the_device_benchmark_needs_no_data(capsys):
    flags = "--backbone small_cnn --image-size 8 --batch-size 6 --queries 4 --items 99 --turns 1"
    device.main(flags.split())
    rows = re.findall(r"\| ([\w -]+),.* m?s \|", capsys.readouterr().out)
    assert rows == ["Train step", "Encoding", "Top-10", "mAP"]
