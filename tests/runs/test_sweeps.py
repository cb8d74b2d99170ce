"""Varying a setting, and what a table says of the differences between its rows."""

import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.report import grid_table
from tests import samples

SMALL = {"bits": 12, "epochs": 2, "hidden": ()}


@pytest.fixture
def vectors(tmp_path):
    return samples.embeddings(tmp_path / "e.npz")


def test_a_sweep_has_a_row_for_each_value_and_a_plot_that_marks_the_table_s_zeta(vectors, tmp_path):
    flags = "--losses proxy-nca hhf-proxy-nca --vary zeta -1 0.25 --bits 12 --epochs 2 --seeds 2"
    flags += " --hidden none --also hpe"
    result = samples.hhf("compare", "--dataset", vectors, "--out", tmp_path / "g", *flags.split())
    names = [line.split("|")[1].strip() for line in result.out.splitlines()[2:5]]
    assert names == ["proxy-nca", "hhf-proxy-nca, zeta -1", "hhf-proxy-nca, zeta 0.25"]
    assert "HPE, 12 bits" in result.out
    assert "alone: loss, zeta (none; -1; 0.25), delta (none; 0.02)." in result.out
    plot = (tmp_path / "g" / "report_plots" / "sweep_zeta_12.svg").read_text()
    assert "the table's ζ, 0<" in plot.replace("&apos;", "'")


def test_a_sweep_needs_no_loss_and_takes_any_setting(vectors, tmp_path):
    found = hhf_jax.compare(vectors, tmp_path / "g", vary={"optimizer": ["sgd", "adamw"]}, **SMALL)
    assert [name for name, _ in found.scores] == [
        "hhf-proxy-nca, optimizer sgd",
        "hhf-proxy-nca, optimizer adamw",
    ]
    assert "alone: optimizer (sgd; adamw)." in found.table.caption
    assert not found.table.best  # one seed shows no noise


def test_the_caption_names_what_the_preset_changes_behind_a_loss_s_name(vectors, tmp_path):
    losses = ["proxy-anchor", "hhf-proxy-anchor"]
    caption = hhf_jax.compare(vectors, tmp_path / "g", losses=losses, **SMALL).table.caption
    for difference in ("alpha (16; 8)", "beta (0.001; 0)", "learning_rate (0.008; 0.005)"):
        assert difference in caption


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"vary": {"gamma": [1]}}, "has a setting gamma"),
        ({"vary": {"bits": [8]}}, "cannot be searched or varied"),
        ({"vary": {"delta": [0], "beta": [0]}}, "one setting"),
        ({"vary": {"delta": [0]}, "search": {"delta": [0, 1]}}, "out of --search"),
        ({"vary": {"delta": [0, 7]}}, "from 0 to 1"),
        ({"also": ["speed"]}, "Choose from"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_training(vectors, tmp_path, axes, message):
    with pytest.raises(InputError, match=message):
        hhf_jax.compare(vectors, tmp_path / "g", **axes, **SMALL)
    assert not (tmp_path / "g").exists()


def test_a_lead_must_exceed_two_standard_errors():
    assert grid_table._leads([0.52, 0.53, 0.54], [0.50, 0.51, 0.52])
    assert not grid_table._leads([0.515, 0.525, 0.535], [0.50, 0.51, 0.52])
    assert not grid_table._leads([0.9], [0.1])
