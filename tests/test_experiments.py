import csv
import importlib.util
import json
import re
from unittest import mock

import numpy as np
import pytest

import hhf_jax
from experiments import reproduce, studies
from experiments.benchmarks import device
from hhf_jax import api
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.runs.configuring import make_config
from tests import samples


def reproduced(line):
    return reproduce.reproduce(reproduce.parser.parse_args(line.split()))


@pytest.mark.parametrize(
    ("table", "count"), [("cifar", 24), ("imagenet-coco", 96), ("geometry", 16), ("delta", 15)]
)
def test_each_of_the_paper_s_runs_is_planned_once(tmp_path, monkeypatch, table, count):
    cells = []

    def compare(dataset, out, *, losses, bits, seeds, **given):
        grid, _ = api.planned_grid(dataset, out, losses, bits, seeds, None, given)
        cells.extend((out, x.name, x.bits) for x in grid.cells)
        return api.Comparison(out, None, *[{x[1:]: [] for x in cells}] * 2)

    monkeypatch.setattr(hhf_jax, "compare", compare)
    assert reproduced(f"{table} --out {tmp_path}") == 1
    assert len(cells) == len(set(cells)) == count


def test_our_means_stand_beside_the_published_figures(tmp_path, monkeypatch, capsys):
    data, compare = samples.embeddings(tmp_path / "e.npz"), hhf_jax.compare
    small = {"epochs": 1, "hidden": ()}
    monkeypatch.setattr(hhf_jax, "compare", lambda _, out, **x: compare(data, out, **x | small))
    monkeypatch.setattr("jax.clear_caches", mock.Mock())
    assert reproduced(f"delta --preset best --datasets cifar100 --out {tmp_path}") == 0
    _, *rows = csv.reader((tmp_path / "delta-best.csv").read_text("utf-8-sig").splitlines())
    ours = {
        json.loads((run / "config.json").read_text())["loss_options"]["delta"]: run
        for run in tmp_path.glob("best/cifar100/*seed0")
    }
    assert rows[0][2:6] == ["hhf-proxy-anchor, δ = 0.0", "48", "map", "0.818"]
    scores = [json.loads((ours[x] / "metrics.json").read_text())["map"] for x in sorted(ours)]
    assert [row[6] for row in rows] == [f"{x:.3f}" for x in scores]
    assert rows[0][7] == "a head on embeddings, mAP@216, 24 queries in 216 items"
    with pytest.raises(hhf_jax.InputError, match="no --data-dir"):
        reproduced(f"delta --dry-run --data-dir {tmp_path / 'absent'}")
    assert "not the paper's" in capsys.readouterr().out
    with pytest.raises(hhf_jax.InputError, match="no such"):
        reproduced("delta --datasets digits")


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


def test_every_module_of_ours_that_a_script_imports_exists():
    texts = (path.read_text() for path in (samples.ROOT / "experiments").rglob("*.py"))
    names = set(re.findall(r"from ((?:experiments|hhf_jax)\S*) import", "".join(texts)))
    assert "experiments.search_quality" in names
    assert [name for name in names if not importlib.util.find_spec(name)] == []


def test_the_device_benchmark_needs_no_data(capsys):
    flags = "--backbone small_cnn --image-size 8 --batch-size 6 --queries 4 --items 99 --turns 1"
    device.main(flags.split())
    rows = re.findall(r"\| ([\w -]+),.* m?s \|", capsys.readouterr().out)
    assert rows == ["Train step", "Encoding", "Top-10", "mAP"]
