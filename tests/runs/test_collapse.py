import csv
from pathlib import Path

import pytest

from hhf_jax.runs import collapse
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.stored_run import Facts, Run

DEAD = [{"loss": 13 + 0.01 * (epoch % 2), "bit_bias": 0.99} for epoch in range(100)]


def remarks(log, capsys, monkeypatch, distinct, **settings):
    """All that a run of 100 epochs would say, had it this log."""
    run = Run(
        Path(), resolve({"dataset": "cifar100", **settings}), Facts("", 10, 0, None, None, 100, 1)
    )
    said = {collapse.judge_epoch(run, log[:epochs]) for epochs in range(1, len(log) + 1)}
    monkeypatch.setattr(Run, "log", lambda _: log)
    collapse.judge_end(run, {"bit_bias": log[-1]["bit_bias"], "distinct_codes": distinct})
    return " ".join(filter(None, said)) + capsys.readouterr().err


@pytest.mark.parametrize("method", ["hhf-proxy-anchor", "proxy-anchor"])
def test_the_real_curves_of_the_paper_s_recipe_count_as_a_passing_phase(
    method, capsys, monkeypatch
):
    with Path(__file__).with_name("recovering_logs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == method]
    log = [{key: float(row[key]) for key in ("loss", "bit_bias")} for row in rows]
    said = remarks(log, capsys, monkeypatch, 50)
    assert "passing phase" in said
    assert "warning" not in said


def test_a_dead_run_gets_a_warning_whose_advice_stays_within_the_paper_s_recipe(
    capsys, monkeypatch
):
    said = remarks(DEAD, capsys, monkeypatch, 1)
    assert said.count("warning: The codes have collapsed") == 2
    assert not any(flag in said for flag in ("--beta", "--code-norm", "--preset", "passing"))
    assert "a lower --beta" in remarks(DEAD, capsys, monkeypatch, 1, preset="cpu")
