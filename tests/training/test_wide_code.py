"""The head that learns a wide code, and mixes it into short codewords."""

import numpy as np
import pytest

import hhf_jax
from hhf_jax.models.mixer import Mixer
from hhf_jax.runs import checkpoints
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.run import Run
from tests import samples

SMALL = {"bits": 12, "wide_bits": 32, "hidden": (16,), "epochs": 60}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    vectors = samples.embeddings(folder / "e.npz")
    return folder / "run", vectors, samples.train(vectors, folder / "run", **SMALL)


def test_a_clear_item_gets_its_codeword_and_a_doubtful_one_lies_between():
    codewords = np.array([[1, 1, 1, 1], [-0.5, -2, 1, 1], [1, -1, -1, -1]], np.float32)
    mixer = Mixer(np.eye(3, dtype=np.float32), codewords, 8.0, 2.0)
    codes = np.asarray(mixer(np.array([[5, 0, 0], [0, 5, 0], [1, 1, 0]], np.float32)))
    assert np.sign(codes).tolist() == [[1, 1, 1, 1], [-1, -1, 1, 1], [1, -1, 1, 1]]
    np.testing.assert_allclose(np.linalg.norm(codes, axis=1), 2, rtol=1e-5)


def test_the_loss_sees_the_wide_code_and_the_encoder_gives_the_short_one(trained):
    run, vectors, scores = trained
    stored = checkpoints.read(run / "checkpoints")
    assert stored["params"]["head"]["output"]["kernel"].shape == (16, 32)
    assert hhf_jax.load(run).encode(np.load(vectors)["embeddings"]).shape == (240, 12)
    assert scores["map"] > 0.95
    assert hhf_jax.evaluate(run) == scores


def test_the_logged_accuracy_rises_from_chance(trained):
    log = Run.open(trained[0]).log()
    assert log[0]["accuracy"] < 0.4 and log[-1]["accuracy"] > 0.9


def test_another_length_needs_no_training(trained, tmp_path):
    run, vectors, _ = trained
    scores = samples.train(vectors, tmp_path, weights=run, bits=24, epochs=0)
    assert (scores["bits"], scores["step"]) == (24, 0)
    assert scores["map"] > 0.95


def test_a_named_loss_trains_at_the_asked_length_even_after_a_wide_run(trained):
    run, vectors, _ = trained
    assert make_config({"dataset": vectors, "weights": run, "loss": "dhn"}).wide_bits == 0
    assert make_config({"config": run, "loss": "dhn"}).wide_bits == 0
    assert make_config({"dataset": vectors, "centers": "class-means"}).wide_bits == 0
    with pytest.raises(hhf_jax.InputError, match="Leave out --wide-bits"):
        make_config({"dataset": vectors, "loss": "dhn", "wide_bits": 64})


def test_the_mixer_follows_proxies_that_move(trained, tmp_path):
    samples.train(trained[1], tmp_path, **SMALL | {"epochs": 5}, proxy_learning_rate=0.05)
    stored = checkpoints.read(tmp_path / "checkpoints")
    mixed_by = stored["batch_stats"]["head"]["mixer"]["proxies"]
    np.testing.assert_array_equal(mixed_by, checkpoints.proxies_in(stored))
    assert np.abs(np.abs(mixed_by) - 1).max() > 0.05


def test_an_item_with_two_labels_is_found_by_both(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.eye(5, dtype=bool)[rng.integers(0, 5, (2, 400))].any(0)
    vectors = labels @ rng.normal(size=(5, 20)) + rng.normal(size=(400, 20)) / 10
    scores = samples.train((vectors, labels), tmp_path, **SMALL | {"epochs": 300, "hidden": (32,)})
    assert scores["map_tie_aware"] > 0.97  # the codeword of one of its labels would give about 0.85


def test_the_exported_model_gives_the_same_codes(trained, tmp_path):
    import onnxruntime

    run, vectors, _ = trained
    assert samples.hhf("export", run, "--out", tmp_path / "model.onnx").status == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    inputs = np.load(vectors)["embeddings"].astype(np.float32)
    (found,) = session.run(["search_code"], {session.get_inputs()[0].name: inputs})
    np.testing.assert_allclose(found[:, :12], hhf_jax.load(run).encode(inputs), atol=1e-4)
