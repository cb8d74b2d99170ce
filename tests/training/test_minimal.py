"""`experiments/minimal.py` takes the steps of `hhf train --preset paper`."""

import ast

import jax
import numpy as np
import pytest

import hhf_jax
from experiments import minimal
from hhf_jax import models
from hhf_jax.models.backbones.small_cnn import SmallCNN
from tests import samples

WEIGHTS = samples.ROOT / "tests" / "fixtures" / "v1" / "weights.safetensors"
FLAGS = f"--weights {WEIGHTS} --classes 4 --bits 12 --image-size 8 --batch-size 10 --epochs 12"
rng = np.random.default_rng(0)
LABELS = np.arange(39) % 4
IMAGES = (rng.integers(0, 200, (4, 6, 6, 3))[LABELS] + rng.integers(0, 56, (39, 6, 6, 3))).astype(
    "u1"
)
PARTS = {"train": (IMAGES[:27], LABELS[:27]), "test": (IMAGES[27:], LABELS[27:])}


@pytest.mark.parametrize("device_count", [1, 4])
def test_its_steps_are_those_of_the_paper_s_preset(tmp_path, device_count):
    """The 36 steps include padded batches, flips, enlarging, and a halving of the rates."""
    settings = {"backbone": "small_cnn", "weights": WEIGHTS, "batch_size": 10, "epochs": 12}
    args = minimal.parser.parse_args(FLAGS.split())
    with samples.only_devices(device_count):
        state = minimal.train(models.HashNetwork(SmallCNN(), 12), *PARTS["train"], args)
        samples.train(PARTS, tmp_path, preset="paper", bits=12, **settings)
    expected = hhf_jax.restore(tmp_path).state
    assert state.step == expected.step == 36
    for ours, theirs in zip(
        jax.tree.leaves((state.variables, state.proxies)),
        jax.tree.leaves((expected.variables, expected.proxies)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_it_restores_its_checkpoint_and_prints_the_map(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(hhf_jax, "load_data", lambda *_, **__: PARTS, raising=False)
    monkeypatch.setattr(models, "ResNet50", SmallCNN, raising=False)
    score = minimal.main(minimal.parser.parse_args([*FLAGS.split(), "--out", str(tmp_path)]))
    assert f"mAP {score:.3f} at 12 bits" in capsys.readouterr().out
    assert score > 0.6  # chance is about 0.3
    assert (tmp_path / "step-36").is_dir()


def test_it_uses_only_public_names():
    tree = ast.parse((samples.ROOT / "experiments" / "minimal.py").read_text())
    modules = {name: getattr(hhf_jax, name) for name in hhf_jax._MODULES} | {"hhf_jax": hhf_jax}
    used = [
        (node.value.id, node.attr)
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules
    ]
    assert ("training", "make_train_step") in used
    assert [(owner, name) for owner, name in used if name not in modules[owner].__all__] == []
