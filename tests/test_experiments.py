import csv
import importlib.util
import json
import re

import numpy as np
import pytest

import hhf_jax
from experiments import hinge, reproduce, sharpness, studies
from experiments.benchmarks import device
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.runs.comparing import plan_comparison
from hhf_jax.runs.configuring import make_config
from tests import samples


def reproduced(line):
    return reproduce.reproduce(reproduce.parser.parse_args(line.split()))


@pytest.mark.parametrize("table", reproduce.TABLES)
def test_every_published_score_has_a_run_that_can_be_planned(tmp_path, table):
    args = reproduce.parser.parse_args([table, "--out", str(tmp_path)])
    planned = set()
    for experiment in reproduce.experiments_for(args):
        given = reproduce.arguments_for(experiment, args)
        axes = [given.pop(x) for x in ("dataset", "out", "losses", "bits", "seeds")]
        grid = plan_comparison(*axes, None, given.pop("vary"), given).grid
        planned |= {(*experiment[:2], x.name.partition(",")[0], str(x.bits)) for x in grid.cells}
    rows = reproduce.published(args)
    assert {(x["dataset"], x["backbone"], x["loss"], x["bits"]) for x in rows} <= planned
    assert len(rows) == {"cifar": 84, "imagenet-coco": 167, "geometry": 48, "delta": 15}[table]


def test_our_means_stand_beside_the_published_figures_with_what_really_ran(tmp_path, capsys):
    data = samples.embeddings(tmp_path / "e.npz")
    small = f"--preset best --dataset {data} --epochs 1 --hidden none --out {tmp_path}"
    assert reproduced(f"delta --datasets cifar100 {small}") == 0
    _, *rows = csv.reader((tmp_path / "delta-best.csv").read_text("utf-8-sig").splitlines())
    ours = {
        json.loads((run / "config.json").read_text())["loss_options"]["delta"]: run
        for run in tmp_path.glob("best/e/*seed0")
    }
    assert rows[0][2:6] == ["hhf-proxy-anchor, delta 0", "48", "map", "0.818"]
    scores = [json.loads((ours[x] / "metrics.json").read_text())["map"] for x in sorted(ours)]
    assert [row[6] for row in rows] == [f"{x:.3f}" for x in scores]
    assert rows[0][7] == "e.npz, a head on embeddings, 1 epochs, mAP@216, 24 queries in 216 items"
    assert "were changed: dataset, epochs, hidden." in capsys.readouterr().out
    assert (tmp_path / "delta-best.png").exists()
    with pytest.raises(hhf_jax.InputError, match="no --data-dir"):
        reproduced(f"delta --dry-run --data-dir {tmp_path / 'absent'}")
    with pytest.raises(hhf_jax.InputError, match="has no row with"):
        reproduced("delta --datasets digits")


def test_every_figure_is_drawn_from_the_same_small_runs(tmp_path, photo_run):
    small = f"--dataset {photo_run[1]} --preset digits --epochs 1 --bits 12 --out {tmp_path}"
    for figure in reproduce.FIGURES:
        assert reproduced(f"{figure} --losses hhf-proxy-anchor {small}") == 0
        assert np.asarray(samples.Image.open(tmp_path / f"{figure}-digits.png")).std() > 5
    assert len(list(tmp_path.glob("digits/*/*seed0"))) == 1


@pytest.mark.parametrize("name", ["paper", "preset"])
def test_the_pairs_of_the_controlled_experiment_differ_in_the_hinge_alone(name):
    rows = hinge.EXPERIMENTS[name]["losses"].values()
    configs = [make_config({"dataset": "cifar100"} | hinge.SHARED | row).to_json() for row in rows]
    for plain, hinged in zip(configs[::2], configs[1::2], strict=True):
        differing = {key for key in plain if plain[key] != hinged[key]}
        assert differing <= {"loss", "loss_options", "min_zeta"}
        assert plain["loss_options"].get("alpha") == hinged["loss_options"].get("alpha")


@pytest.mark.parametrize("name", studies.STUDIES)
def test_a_study_s_rows_are_valid_and_differ(name):
    study = studies.STUDIES[name]
    shared = {k: x for k, x in study.shared.items() if k not in ("bits", "search", "seeds")}
    rows = [row for row in study.rows if "weights" not in row]  # which would ask the hub
    configs = {
        str(
            [
                make_config({"dataset": "cifar100", "bits": x} | shared | row).to_json()
                for x in (12, 48)
            ]
        )
        for row in rows
    }
    assert len(configs) == len(set(map(studies.name_of, rows))) == len(rows)


def test_a_search_s_queries_are_training_images_that_it_does_not_train_on(monkeypatch):
    numbers = np.arange(6000)
    images = np.zeros((6000, 32, 32, 3), np.uint8)
    images[..., 0], images[..., 1] = (x[:, None, None] for x in divmod(numbers, 100))
    parts = {"train": np.s_[:5000], "test": np.s_[5000:]}
    whole = sources.load(
        Source(sources.from_python({k: (images[x], numbers[x] % 100) for k, x in parts.items()}))
    )
    monkeypatch.setattr(sources, "load", lambda _: whole)
    for validation, wanted in ((True, [{30, 31, 32}, {0, 1}]), (False, [{0, 1, 2}, {50, 51}])):
        cut = studies.cifar100_cut(studies.Study([], {}, 3, 2, validation), None)
        found = [set(cut.items.read(x, 32)[:, 0, 0, 0]) for x in (cut.split.train, cut.split.query)]
        assert found == wanted
        assert ("other training images" in cut.split_name) == validation


def test_the_search_for_the_sharpness_repeats_the_run_s_score_at_its_own(tmp_path):
    given = {"dataset": samples.embeddings(tmp_path / "e.npz"), "bits": 12, "epochs": 20}
    given |= {"protocol": "validation", "hidden": (16,), "batch_size": 32}
    own, flat = sharpness.scores_by_sharpness(given, tmp_path / "run", [7.0, 0.0])
    scores = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert own.tolist() == [scores["map"], scores["map_held_out"]]
    assert flat[0] < own[0] - 0.2


def test_every_module_of_ours_that_a_script_imports_exists():
    texts = (path.read_text() for path in (samples.ROOT / "experiments").rglob("*.py"))
    names = set(re.findall(r"from ((?:experiments|hhf_jax)\S*) import", "".join(texts)))
    assert "experiments.search_quality" in names
    assert [name for name in names if not importlib.util.find_spec(name)] == []


def test_the_device_benchmark_needs_no_data(capsys):
    flags = "--backbone small_cnn --image-size 8 --batch-size 6 --queries 4 --items 99 --turns 1"
    flags += " --steps 2 --precisions float32"
    device.main(flags.split())
    rows = re.findall(r"\| ([\w -]+),[^|]*\| [\d.e+]+ m?s \|", capsys.readouterr().out)
    assert rows == ["Top-10", "mAP", "2 train steps of 6", "Encoding 12"]
