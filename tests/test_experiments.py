import argparse
import csv
import json
import shutil

import pytest
from PIL import Image

from experiments import compare, compare_presets, plot_run, reproduce, tune_best
from experiments.jobs import Grid
from hhf_jax import InputError
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.stored_run import Run
from hhf_jax.training.methods import METHODS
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


def test_a_cpu_figure_stands_beside_a_published_one_only_with_a_warning(tmp_path):
    grid = Grid(tmp_path, None, tmp_path)
    scores = {0: {"map": 0.4}, 1: {"map": 0.5}}
    object.__setattr__(grid, "scores", lambda settings: scores.get(settings["seed"]))
    table = reproduce.tabulate("delta", "cpu", reproduce.plan("delta", "cpu"), grid)
    ours, theirs = list(csv.reader(table.csv().splitlines()))[1:3]
    assert (ours[4:6], theirs[5]) == (["2", "0.450 ± 0.050"], "0.818")
    assert "other recipe" in theirs[3]
    assert "recipes differ" in table.markdown()
    assert r"efficientnet\_lite0 & 2 & 0.450 $\pm$ 0.050" in table.latex()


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
    bad = good | {"loss": "dpsh", "preset": "cpu", "epochs": 3, "learning_rate": 1e20}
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


def test_presets_are_compared_over_seeds_on_a_few_images_a_class(tmp_path, monkeypatch):
    def write_few(name, preset, path, grid):
        path.parent.mkdir(parents=True)
        samples.embeddings(path)

    monkeypatch.setattr(compare_presets, "write_few", write_few)
    args = argparse.Namespace(
        datasets=[],
        few="few",
        presets=["cpu"],
        protocol="standard",
        seeds=2,
        shard=(0, 2),
        dry_run=False,
    )
    assert compare_presets.compare_presets(args, Grid(tmp_path / "runs", None, tmp_path)) == []
    row = list(csv.reader((tmp_path / "presets-standard.csv").read_text().splitlines()))[1]
    records = map(json.loads, (tmp_path / "presets-standard.jsonl").read_text().splitlines())
    maps = {record["config"]["seed"]: record["scores"]["map"] for record in records}
    assert min(maps.values()) > 0.4  # chance is 0.14
    mean, half_range = (maps[0] + maps[1]) / 2, abs(maps[0] - maps[1]) / 2
    assert row[1:3] == [f"{mean:.3f} ± {half_range:.3f} (2 seeds)", "–"]


def test_an_unfinished_run_is_plotted_once_it_has_an_epoch(tmp_path, photo_run):
    run = Run.open(shutil.copytree(photo_run[0], tmp_path / "run"))
    (run.folder / "metrics.json").unlink()
    log = run.rewind_log(3 * run.facts.steps_per_epoch)
    plot_run.plot_run(run.folder, tmp_path / "new" / "v1.2")
    rows = list(csv.DictReader((tmp_path / "new" / "v1.2.csv").read_text().splitlines()))
    assert [(row["epoch"], row["map"]) for row in rows] == [("1", ""), ("2", ""), ("3", "")]
    assert float(rows[2]["loss"]) == pytest.approx(log[2]["loss"], abs=1e-4)
    with Image.open(tmp_path / "new" / "v1.2.png") as picture:
        assert picture.width > picture.height
    run.rewind_log(0)
    with pytest.raises(InputError, match="not finished an epoch"):
        plot_run.plot_run(run.folder, tmp_path / "none")
