import json
import shlex
from unittest import mock

import jax
import numpy as np
import pytest

from hhf_jax import cli, losses
from hhf_jax.config.methods import METHODS
from hhf_jax.data import sources
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.runs import checkpoints
from tests.samples import embeddings, hhf


@mock.patch("hhf_jax.runs.dry_run.check", mock.Mock())
def resolved(line):
    result = hhf("train", *line.split(), "--dry-run")
    assert result.status == 0, result.err
    config = json.loads(result.out)
    return config | config["loss_options"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "--dataset cifar100 --bits 12",
            {"preset": "finetune", "backbone": "resnet50", "freeze": False, "image_size": 160},
        ),
        ("--preset best --loss hhf-proxy-anchor --delta 0.1", {"alpha": 8, "delta": 0.1}),
        ("--preset best --loss proxy-anchor --bits 24", {"alpha": 32, "proxy_learning_rate": 0.01}),
        (
            "--dataset cifar100 --preset paper",
            {
                "backbone": "inception_v3",
                "weights": "imagenet",
                "freeze": False,
                "image_size": 299,
                "loss": "hhf-proxy-anchor",
                "alpha": 16,
                "beta": 0.001,
                "delta": 0.2,
                "epochs": 100,
                "batch_size": 85,
                "learning_rate": 0.001,
                "proxy_learning_rate": 0.01,
                "flip": True,
            },
        ),
        ("--dataset coco --preset paper", {"backbone": "resnet50", "weights": "imagenet"}),
        ("--dataset coco", {"preset": "finetune", "image_size": 224}),
        ("--dataset cifar10 --preset best --epochs 3", {"epochs": 3, "min_steps": 0}),
        ("--dataset cifar10 --epochs 3", {"epochs": 3, "min_steps": 0}),
        ("--dataset cifar10 --loss itq", {"preset": "best", "freeze": True}),
        ("--dataset cifar10 --preset paper --freeze --loss dhn", {"beta": 1e-5}),
        ("--dataset a --weights none", {"freeze": False}),
        ("--dataset a --backbone small_cnn", {"freeze": False, "optimizer": "adamw"}),
        ("--dataset a --preset finetune", {"freeze": False, "statistics": "rebased"}),
        ("--dataset a --preset finetune --freeze", {"crop": 1, "head_steps": 0, "flip": False}),
        ("--dataset a --preset finetune --weights none", {"statistics": "batch", "head_steps": 0}),
        ("--dataset my_photos", {"preset": "best", "loss": "hhf-proxy-nca", "wide_bits": 256}),
        ("--dataset a --loss hhf-proxy-anchor", {"wide_bits": 0, "code_norm": True}),
        ("--dataset a --wide-bits 0", {"loss": "hhf-proxy-nca", "hidden": [512, 512, 512]}),
        ("--dataset cifar100 --preset paper", {"wide_bits": 0, "first_image_size": 0}),
        ("--dataset cifar100 --weights none", {"freeze_early": False, "first_image_size": 0}),
        ("--dataset e.npz --loss dch --set gamma=5", {"backbone": None, "gamma": 5, "beta": 0}),
        ("--normalisation 0,0,0,1,1,0.5 --hidden none", {"normalisation": [0, 0, 0, 1, 1, 0.5]}),
        ("--loss hhf-proxy-anchor --alpha 8 --set zeta=0.1", {"alpha": 8, "zeta": 0.1}),
    ],
)
def test_command_lines_resolve(line, expected):
    config = resolved(line)
    assert {key: config[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("--preset best --no-freeze", "--preset finetune --backbone dinov2_small"),
        ("--preset finetune --freeze", "--preset best --backbone resnet50"),
        ("--preset paper --no-freeze", "--preset paper"),
    ],
)
def test_two_ways_to_ask_for_a_recipe_give_one_recipe(one, other):
    first, second = (resolved(f"--dataset cifar100 {x}") | {"preset": ""} for x in (one, other))
    assert first == second


def test_running_out_of_device_memory_names_the_flags_that_save_it(monkeypatch):
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")
    monkeypatch.setattr("hhf_jax.api.train_run", mock.Mock(side_effect=error))
    result = hhf("train")
    assert result.status == 2
    assert all(flag in result.err for flag in ("--batch-size", "--precision"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --bits 300", "--bits must be from 1 to 256"),
        ("train --bits 3", "at least 4 bits"),
        ("train --loss nope", "hhf-proxy-anchor, "),
        ("train --backbone alexnet", "Choose from: resnet50"),
        ("train --set gamma=1", "It has: zeta, delta, alpha"),
        ("train --learning-rate nan", "--learning-rate must be"),
        ("train --loss itq --no-freeze", "is fitted to frozen"),
        ("train --preset tuned", "Choose from: finetune, best, paper"),
        ("train --preset best --crop 0.5", "--crop needs --no-freeze"),
        ("train --loss dpsh --centers class-means", "no centres"),
        ("train --config nowhere.json", "cannot be read"),
        ("train --dataset nowhere", "no file or folder"),
        ("train --dataset imagenet100", "--data-dir"),
        ("train --weights nowhere.pth", "no weight file"),
        ("train --processes 2", "together"),
        ("evaluate nowhere", "is not a run"),
        ("report nowhere", "is not a run"),
        ("search nowhere a.png", "is not an index"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    result = hhf(*line.split())
    assert (result.status, result.out, result.err.count("error:")) == (2, "", 1)
    assert message in result.err
    assert not list(tmp_path.iterdir())


def test_the_help_names_every_choice(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        cli.main(["train", "--help"])
    text = capsys.readouterr().out
    assert all(name in text for name in (*METHODS, *BACKBONES, *sources.NAMED))
    assert all(f"{name} (after the abstract)" in text for name in ("idcwh", "dcch", "dcsh"))


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_the_help_ends_with_examples_that_parse(capsys, command):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    lines = capsys.readouterr().out.partition("examples:")[2].strip().splitlines()
    assert {cli.parse(shlex.split(x, True)[1:]).command.__name__ for x in lines} == {command}


@pytest.mark.parametrize(
    ("flags", "used"),
    [
        ("--min-zeta 0.25", 0.25),
        ("--min-zeta -0.5", losses.zeta(12, 8)),
        ("--min-zeta 0.25 --set zeta=0.1", 0.1),
    ],
)
def test_min_zeta_raises_only_an_automatic_zeta_that_is_below_it(flags, used, tmp_path, no_reports):
    untrained = ["--dataset", embeddings(tmp_path / "e.npz"), "--epochs", 0, "--wide-bits", 0]
    hhf("train", *untrained, "--bits", 12, *flags.split(), "--out", tmp_path / "run")
    stored = json.loads((tmp_path / "run" / "config.json").read_text())
    assert stored["loss_options"]["zeta"] == stored["facts"]["zeta"] == used


@pytest.mark.parametrize(("more_labels", "rate"), [(0, 0.0), (40, 0.01)])
def test_a_short_code_s_proxies_move_only_if_items_have_several_labels(
    more_labels, rate, tmp_path, no_reports
):
    labels = np.eye(8, dtype=bool)[np.arange(240) % 8]
    labels[:more_labels, 0] = True
    data = embeddings(tmp_path / "e.npz", labels=labels)
    flags = ["--dataset", data, "--preset", "best", "--hidden", "none", "--epochs", 3, "--bits", 12]
    flags += ["--wide-bits", 0]
    for _ in range(2):  # the second call finds the same config, and so returns the run
        hhf("train", *flags, "--out", tmp_path / "run")
    stored = json.loads((tmp_path / "run" / "config.json").read_text())
    assert stored["automatic"]["proxy_learning_rate"] == {"asked": None, "used": rate}
    proxies = checkpoints.proxies_in(checkpoints.read(tmp_path / "run" / "checkpoints"))
    assert (np.abs(proxies) == 1).all() == (rate == 0)


@pytest.mark.parametrize(("steps", "rate"), [(200, 0.1), (201, 0.2)])
def test_a_short_code_s_head_drops_more_where_it_repeats_few_items_often(
    steps, rate, tmp_path, no_reports
):
    flags = ["--dataset", embeddings(tmp_path / "e.npz"), "--hidden", "none", "--min-steps", steps]
    flags += ["--wide-bits", 0]
    hhf("train", *flags, "--out", tmp_path / "automatic")
    hhf("train", *flags, "--dropout", rate, "--out", tmp_path / "given")
    stored = json.loads((tmp_path / "automatic" / "config.json").read_text())
    assert stored["automatic"]["dropout"] == {"asked": None, "used": rate}
    found, wanted = (checkpoints.read(tmp_path / x / "checkpoints") for x in ("automatic", "given"))
    np.testing.assert_equal(found["params"], wanted["params"])


def test_a_whole_config_keeps_a_value_that_is_the_default_at_another_length(tmp_path):
    first = resolved("--preset best --loss proxy-anchor --bits 12 --alpha 64")
    whole = {k: x for k, x in first.items() if k not in first["loss_options"]}
    (tmp_path / "c.json").write_text(json.dumps(whole))
    assert resolved(f"--config {tmp_path / 'c.json'}") == first
