"""Restoring a run's whole state, and going on from it in one's own loop."""

import shutil

import jax
import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError, training
from tests import samples

FIXTURES = samples.ROOT / "tests" / "fixtures"
WEIGHTS = FIXTURES / "v1" / "weights.safetensors"
RUNS = sorted(path.parent for path in FIXTURES.glob("v*/*/config.json"))


@pytest.mark.parametrize("folder", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_run_of_any_release_restores_with_its_codes_and_can_take_a_step(folder):
    run = hhf_jax.restore(folder)
    size = run.config.image_size
    rng = np.random.default_rng(0)
    if size:
        inputs = rng.integers(0, 256, (4, size, size, 3), np.uint8)
    else:
        width = hhf_jax.runs.run.Run.open(folder).model.input_width
        inputs = rng.normal(size=(4, width)).astype(np.float32)
    codes = jax.jit(run.model.apply)(run.state.variables, inputs)
    np.testing.assert_allclose(codes, hhf_jax.load(folder).encode(inputs), atol=0.05)
    if not run.config.method.label_free:
        state, logs = run.train_step(run.state, inputs, np.array([0, 0, 1, 1]))
        assert state.step == run.state.step + 1 and np.isfinite(logs["loss"])


@pytest.mark.parametrize("freeze", [False, True])
def test_going_on_in_one_s_own_loop_ends_where_the_run_did(tmp_path, monkeypatch, freeze):
    monkeypatch.setattr("hhf_jax.runs.supervisor.WORK_PER_SAVE", 0)  # it saves after each epoch
    samples.photos(tmp_path / "photos")
    settings = {"preset": "finetune", "backbone": "small_cnn", "weights": WEIGHTS, "bits": 8}
    settings |= {"hidden": (8,), "wide_bits": 16, "epochs": 3, "batch_size": 6, "freeze": freeze}
    settings |= {} if freeze else {"head_steps": 5, "refit_head": False}
    samples.train(tmp_path / "photos", tmp_path / "run", **settings)
    finished = hhf_jax.restore(tmp_path / "run")
    shutil.rmtree(tmp_path / "run" / "checkpoints" / "9")

    run = hhf_jax.restore(tmp_path / "run")
    images, labels = hhf_jax.load_data(run.config.dataset, image_size=8)["train"]
    state = run.state
    assert state.step == 6
    for batch in training.batches(images, labels, 6, 3, drop_remainder=True, start=state.step):
        state, _ = run.train_step(state, *batch)
    # A frozen run ends by rounding its hidden layer, and computes features in other batches.
    tolerance = 5e-3 if freeze else 1e-5
    for found, expected in zip(*map(jax.tree.leaves, (state, finished.state)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    kernels = [x.params["body"]["conv2"]["kernel"] for x in (run.state, state)]
    assert np.array_equal(*kernels) == freeze


def test_a_run_with_one_s_own_code_needs_it_again(tmp_path):
    own = {"loss": samples.unmasked_loss, "backbone": samples.OwnNet()}
    vectors = samples.embeddings(tmp_path / "e.npz")
    samples.train(vectors, tmp_path / "run", **samples.HEAD, epochs=1, **own)
    assert hhf_jax.restore(tmp_path / "run", **own).proxies.shape == (8, 12)
    with pytest.raises(InputError, match="loss=my_loss"):
        hhf_jax.restore(tmp_path / "run", backbone=own["backbone"])
    with pytest.raises(InputError, match="own backbone"):
        hhf_jax.restore(tmp_path / "run", loss=own["loss"])


def test_load_data_needs_a_size_for_files_and_refuses_too_many_bytes(tmp_path, monkeypatch):
    samples.photos(tmp_path)
    with pytest.raises(InputError, match="image_size=224"):
        hhf_jax.load_data(tmp_path)
    monkeypatch.setattr("hhf_jax.data.as_arrays.MAX_BYTES", 1000)
    with pytest.raises(InputError, match="above the limit"):
        hhf_jax.load_data(tmp_path, image_size=8)


def test_a_label_free_step_ignores_an_embedding_s_length(tmp_path, no_reports):
    vectors = np.random.default_rng(0).normal(size=(200, 16)).astype(np.float32)
    hhf_jax.train(vectors, out=tmp_path, loss="sdc", bits=8, epochs=1)
    run = hhf_jax.restore(tmp_path)
    labels = vectors[:16]  # such a loss compares the codes with these
    lengths = np.arange(1, 17, dtype=np.float32)[:, None]
    _, logs = run.train_step(run.state, vectors[:16], labels)
    _, scaled = run.train_step(run.state, lengths * vectors[:16], labels)
    np.testing.assert_allclose(scaled["loss"], logs["loss"], atol=1e-5)
