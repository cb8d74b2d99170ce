"""What a run says of its own progress and result."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from hhf_jax.runs import collapse, long_run, monitor
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.run import Run
from hhf_jax.system import progress
from hhf_jax.training.totals import Totals
from tests import samples

PAPER = make_config({"dataset": "cifar100", "preset": "paper"})


def remarks(name):
    """What `paper` says of its real log, with Lite0 on ten classes or ResNet-50 on CIFAR-100."""
    with Path(__file__).with_name("real_logs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == name]
    log = [{"bit_bias": float(row["bit_bias"])} for row in rows]
    return {collapse.judge_epoch(PAPER, log[:count]) for count in range(1, len(log) + 1)} - {None}


def test_only_the_real_curve_that_stays_collapsed_gets_advice_and_always_the_same():
    assert remarks("hhf-proxy-anchor") == remarks("proxy-anchor") == set()
    (advice,) = remarks("resnet50.a1_in1k")
    assert "--preset finetune" in advice


@pytest.mark.parametrize(
    ("score", "chance", "queries", "expected"),
    [
        (0.029, 0.011, 1000, True),
        (0.47, 0.43, 100, True),
        (0.3, 0.03, 1000, False),
        (0.04, 0.001, 5000, False),
        (1.0, 0.7, 2, False),
    ],
)
def test_near_chance_allows_for_few_queries_and_for_many_classes(score, chance, queries, expected):
    scores = {"map": score, "map_chance": chance, "queries": queries}
    assert collapse.is_near_chance(scores) == expected


def test_a_run_that_only_memorises_its_labels_ends_with_a_warning(tmp_path, capsys):
    noise = np.random.default_rng(1).normal(size=(1000, 64)), np.arange(1000) % 4
    scores = samples.train(noise, tmp_path, hidden=64, epochs=200, dropout=0.0, wide_bits=0)
    assert scores["bit_bias"] < 0.7 and scores["map"] > 0.3  # a class's share is 0.25
    assert re.search("near chance.*Check that the labels", capsys.readouterr().err)


def test_the_advice_names_a_rate_that_was_given(capsys):
    scores = {"map": 0.02, "map_chance": 0.02, "queries": 100}
    collapse.judge_end(make_config({"dataset": "cifar100", "backbone_rate": 9}), scores)
    assert "Leave out --backbone-rate" in capsys.readouterr().err


def test_the_time_left_leaves_out_compiling_and_counts_the_last_encoding(
    photo_run, tmp_path, monkeypatch, capsys
):
    run, now = Run.open(photo_run[0]), [0.0]
    run = Run(tmp_path, run.model, run.facts, make_config({"dataset": "coco"}))
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    watcher = monitor.Monitor(run, 0, False, encoded_last=round(10 * 64 / monitor.ENCODING_COST))
    for step in range(1, run.facts.steps + 1):
        now[0] += 10_000 if step == 1 else 4 * progress.LOG_SECONDS
        watcher.show(step, Totals(*np.ones(5), np.zeros(12), np.float32(0.5)))
    said = capsys.readouterr().err.splitlines()
    assert said[0] == "Compiling the training step."
    assert said[1].startswith("training: 2/30, 1:15:59 left")  # 28 + 10 steps of two minutes
    assert "accuracy 0.500" in said[1]


def test_the_time_left_allows_for_images_that_grow(photo_run, tmp_path, monkeypatch, capsys):
    run, now = Run.open(photo_run[0]), [0.0]
    growing = make_config({"dataset": "cifar100", "first_image_size": 32, "image_size": 64})
    run = Run(tmp_path, run.model, run.facts, growing)
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    watcher = monitor.Monitor(run, 0, False, encoded_last=0)
    for step in range(1, 4):
        now[0] += 60
        watcher.show(step, Totals(*np.ones(5), np.zeros(12), np.float32(1)))
    # 27 more steps of a minute at 32 px, and the last one at four times that.
    assert capsys.readouterr().err.splitlines()[1].startswith("training: 2/30, 31:00 left")


def test_only_a_long_finetuning_on_a_cpu_names_the_short_run(monkeypatch):
    headline = make_config({"dataset": "cifar100"})
    assert long_run.SHORT_FLAGS in long_run.advice(headline, 2343)
    assert long_run.advice(headline, 100) is None
    assert long_run.advice(make_config({"dataset": "cifar100", "preset": "best"}), 10**6) is None
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    assert long_run.advice(headline, 2343) is None


def test_the_short_run_s_score_is_the_one_that_the_manual_gives():
    manual = (samples.ROOT / "docs" / "results.md").read_text()
    (row,) = (line for line in manual.splitlines() if f"| `{long_run.SHORT_FLAGS}`" in line)
    published = float(re.findall(r"0\.\d{3}", row)[0])
    assert f"{published:.2f}" in long_run.SHORT_SCORE
