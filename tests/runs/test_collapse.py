import csv
from dataclasses import replace
from pathlib import Path

import pytest

from hhf_jax.runs import collapse
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.stored_run import Facts, Run

DEAD = [{"bit_bias": 0.99}] * 100


def real_log(name):
    """The log of a run of `--preset paper`, with Lite0 on ten classes or ResNet-50 on CIFAR-100."""
    with Path(__file__).with_name("real_logs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == name]
    return [{key: float(row[key]) for key in ("loss", "bit_bias")} for row in rows]


def run_of_100_epochs(weights="imagenet", **settings):
    config = replace(resolve({"dataset": "cifar100", **settings}), weights=weights)
    return Run(Path(), config, Facts("", 10, 0, None, None, 100, 1))


def remarks(log, capsys, monkeypatch, distinct, **settings):
    """All that a run would say, had it this log."""
    run = run_of_100_epochs(**settings)
    said = {collapse.judge_epoch(run, log[:epochs]) for epochs in range(1, len(log) + 1)}
    monkeypatch.setattr(Run, "log", lambda _: log)
    collapse.judge_end(run, {"bit_bias": log[-1]["bit_bias"], "distinct_codes": distinct})
    return " ".join(filter(None, said)) + capsys.readouterr().err


@pytest.mark.parametrize("name", ["hhf-proxy-anchor", "proxy-anchor"])
def test_the_real_curves_that_recover_count_as_a_passing_phase(name, capsys, monkeypatch):
    said = remarks(real_log(name), capsys, monkeypatch, 50)
    assert "passing phase" in said
    assert "warning" not in said


def test_a_run_that_stops_while_it_recovers_is_told_to_train_longer(capsys, monkeypatch):
    assert "more epochs" in remarks(real_log("hhf-proxy-anchor")[:10], capsys, monkeypatch, 50)


def test_the_real_resnet_s_collapse_gets_a_warning_although_its_loss_falls(capsys, monkeypatch):
    log = real_log("resnet50.a1_in1k")
    assert log[2]["loss"] < log[1]["loss"] < log[0]["loss"]
    assert "warning" in collapse.judge_epoch(run_of_100_epochs(), log[:3])
    said = remarks(log, capsys, monkeypatch, 2, weights="hf-hub:timm/resnet50.a1_in1k")
    assert said.count("--preset best --no-freeze") == 2
    assert not any(hope in said for hope in ("passing phase", "more epochs"))


def test_a_partial_collapse_gets_a_warning_only_after_a_quarter_of_the_run():
    run, log = run_of_100_epochs(), [{"bit_bias": 0.9}] * 26
    assert collapse.judge_epoch(run, log[:25]) is None
    assert "warning" in collapse.judge_epoch(run, log)


def test_a_dead_run_gets_a_warning_whose_advice_stays_within_the_paper_s_recipe(
    capsys, monkeypatch
):
    said = remarks(DEAD, capsys, monkeypatch, 1)
    assert said.count("warning: The codes have collapsed") == 2
    assert not any(flag in said for flag in ("--beta", "--code-norm", "--preset", "passing"))
    assert "a lower --beta" in remarks(DEAD, capsys, monkeypatch, 1, preset="cpu")
