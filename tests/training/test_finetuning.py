"""The parts of `--preset finetune`, and the rivals that do more than descend a loss."""

import os
import signal
from dataclasses import replace

import jax
import numpy as np
import pytest

import hhf_jax
from hhf_jax.data.items import DEVICE_FILTERS, Pixels
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import initialise
from hhf_jax.models.weights import load_backbone
from hhf_jax.runs import checkpoints, monitor
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.run import Run
from hhf_jax.training.augmentation import Augmentation
from hhf_jax.training.batch_norm import rebased
from hhf_jax.training.examples import Examples
from hhf_jax.training.loop import Feed
from tests import samples
from tests.samples import HEAD, train

WEIGHTS = samples.ROOT / "tests" / "fixtures" / "v1" / "weights.safetensors"
FINETUNE = {"preset": "finetune", "backbone": "small_cnn", "weights": WEIGHTS, "bits": 8}
FINETUNE |= {"hidden": (8,), "head_steps": 30, "epochs": 3, "batch_size": 7}


def final(folder):
    return checkpoints.read(folder / "checkpoints")


def test_rebasing_takes_the_data_s_statistics_and_keeps_the_function():
    pixels = np.random.default_rng(0).integers(100, 256, (32, 8, 8, 3), np.uint8)
    config = make_config({})
    backbone = config.architecture().body()
    x = backbone.normalise(pixels)
    before = initialise(backbone.module, x, jax.random.key(0))
    after = rebased(config, Examples(Pixels(pixels), np.zeros(32), np.arange(32), 2), before)
    old, new = (backbone.module.apply(variables, x) for variables in (before, after))
    np.testing.assert_allclose(new, old, atol=1e-4)

    def in_training(variables):
        return backbone.module.apply(variables, x, train=True, mutable="batch_stats")[0]

    np.testing.assert_allclose(in_training(after), old, atol=1e-3)
    assert np.abs(in_training(before) - old).max() > 1


def test_a_crop_keeps_at_least_its_share_and_depends_on_the_seed_alone():
    ramp = np.broadcast_to(np.linspace(0, 255, 64).astype(np.uint8)[:, None], (50, 64, 64, 3))
    seeds = np.random.default_rng(0).integers(0, 2**32, 50, np.uint32)
    augment = jax.jit(Augmentation(64, flip=False, crop=0.25))
    cropped = np.asarray(augment(ramp, seeds))
    sides = np.ptp(cropped, (1, 2, 3)) / 255
    assert 0.49 < sides.min() < 0.6 < 0.9 < sides.max()
    assert (np.diff(cropped, axis=2) >= -1e-3).all()  # no crop reaches beyond the image
    np.testing.assert_allclose(augment(ramp[:1], seeds[7:8])[0], cropped[7], atol=1e-3)


@pytest.mark.parametrize("resampling", [*DEVICE_FILTERS, "box"])
def test_training_sees_small_images_as_encoding_does_but_for_the_flip(resampling):
    items = Pixels(np.random.default_rng(0).integers(80, 176, (8, 6, 9, 3), np.uint8))
    config = make_config({"image_size": 20, "resampling": resampling, "flip": True})
    feed = Feed(config, Examples(items, np.arange(8), np.arange(8), 8))
    batch = jax.tree.map(lambda x: x.reshape(8, *x.shape[4:]), next(feed.calls(0))[0])
    assert batch.inputs.shape[1:3] == ((20, 20) if resampling == "box" else (6, 9))
    expected, flipped = items.read(batch.labels, 20, resampling), batch.seeds % 2 == 1
    expected[flipped] = expected[flipped, :, ::-1]
    found = jax.jit(Augmentation(20, resampling=resampling))(batch.inputs, batch.seeds)
    np.testing.assert_allclose(found, expected.astype(float), atol=1.5)


def test_finetuning_resumes_exactly_and_eval_every_changes_nothing(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos")
    assert train(tmp_path / "photos", tmp_path / "whole", **FINETUNE)["map"] > 0.9
    show = monitor.Monitor.show

    def interrupting(self, step, totals):
        if step == 3:
            os.kill(os.getpid(), signal.SIGINT)
        show(self, step, totals)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor.Monitor, "show", interrupting)
        train(tmp_path / "photos", tmp_path / "broken", **FINETUNE)
    assert final(tmp_path / "broken")["step"] == 3
    config, options = make_config(FINETUNE | {"dataset": tmp_path / "photos"}), samples.Options()
    run, scores = samples.train_run(config, tmp_path / "broken", replace(options, eval_every=3))
    np.testing.assert_equal(final(tmp_path / "broken"), final(tmp_path / "whole"))
    assert [entry.get("map") for entry in run.log()] == [None, None, pytest.approx(scores["map"])]


def test_an_accelerator_s_several_steps_a_call_end_where_single_steps_do(tmp_path, monkeypatch):
    images = np.random.default_rng(0).integers(0, 256, (44, 6, 6, 3), np.uint8)
    data, settings = (images, np.arange(44) % 4), {"preset": "digits", "bits": 8, "epochs": 2}
    settings |= {"batch_size": 8, "hidden": ()}
    train(data, tmp_path / "cpu", **settings)
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    monkeypatch.setattr("hhf_jax.training.loop.MOST_STEPS_PER_CALL", 3)
    counts, show = [], monitor.Monitor.show
    monkeypatch.setattr(monitor.Monitor, "show", lambda *x: counts.append(x[1]) or show(*x))
    train(data, tmp_path / "accelerator", **settings)
    assert counts == [3, 5, 8, 10]
    found, expected = (final(tmp_path / name)["params"] for name in ("accelerator", "cpu"))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-4), found, expected)


def test_stored_statistics_stay_while_the_weights_move(tmp_path):
    samples.photos(tmp_path / "photos")
    train(tmp_path / "photos", tmp_path / "run", **FINETUNE | {"statistics": "stored"})
    start, end = load_backbone("small_cnn", WEIGHTS), final(tmp_path / "run")
    np.testing.assert_equal(end["batch_stats"]["body"], start["batch_stats"])
    assert np.any(end["params"]["body"]["conv1"]["kernel"] != start["params"]["conv1"]["kernel"])


@pytest.mark.parametrize(("loss", "centers"), [("dcwh", "class-means"), ("dcsh", None)])
def test_centres_are_recomputed_from_the_whole_training_set(tmp_path, loss, centers):
    vectors = samples.embeddings(tmp_path / "e.npz")
    train(vectors, tmp_path / "run", **HEAD, loss=loss, centers=centers)
    rows, data = Run.open(tmp_path / "run").split().train, np.load(vectors)
    codes, labels = (
        hhf_jax.load(tmp_path / "run").encode(data["embeddings"][rows]),
        data["labels"][rows],
    )
    means = np.array(
        [(codes if centers else np.tanh(codes))[labels == c].mean(0) for c in range(8)]
    )
    found = checkpoints.proxies_in(final(tmp_path / "run"))
    np.testing.assert_allclose(found, means if centers else np.sign(means), atol=1e-5)


def test_dnnh_s_sliced_head_trains_and_an_index_keeps_it(tmp_path):
    vectors = samples.embeddings(tmp_path / "e.npz")
    options = {"loss": "dnnh", "slice_width": 5, "set": {"threshold_steps": 100}}
    options |= {"code_norm": True, "learning_rate": 0.01}
    untrained = train(vectors, tmp_path / "untrained", **HEAD, **options, epochs=0)["map"]
    trained = train(vectors, tmp_path / "run", **HEAD, **options, epochs=60)["map"]
    lsh = train(vectors, tmp_path / "lsh", bits=12, loss="lsh")["map"]
    assert trained > max(untrained + 0.3, lsh + 0.05)
    encoder, x = hhf_jax.load(tmp_path / "run"), np.load(vectors)["embeddings"]
    assert encoder.variables["params"]["head"]["output"]["kernel"].shape == (12, 5)
    hhf_jax.Index(encoder).save(tmp_path / "index")
    np.testing.assert_array_equal(
        hhf_jax.Index.open(tmp_path / "index").encoder.encode(x), encoder.encode(x)
    )


def test_cnnh_has_a_target_for_each_set_of_labels(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.eye(4, dtype=bool)[rng.integers(0, 4, (2, 400))].any(0)
    vectors = labels @ rng.normal(size=(4, 20)) + rng.normal(size=(400, 20)) / 100
    scores = train((vectors, labels), tmp_path, **HEAD, loss="cnnh")
    assert len(checkpoints.proxies_in(final(tmp_path))) == 10
    assert scores["map"] > 0.8


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (128, 192, [128, 128, 128, 160, 160, 160, 192]),
        (64, 160, [64, 96, 128, 160]),
        (128, 64, [64, 64]),
        (32, 64, [64]),
    ],
)
def test_images_grow_to_their_full_size_in_the_last_epoch(first, last, expected):
    config = make_config({"dataset": "cifar100", "first_image_size": first, "image_size": last})
    epochs = len(expected)
    assert [config.image_size_in(epoch, epochs) for epoch in range(epochs)] == expected


def test_the_step_takes_each_size_and_leaves_the_early_layers(tmp_path, monkeypatch):
    monkeypatch.setitem(
        BACKBONES, "small_cnn", replace(BACKBONES["small_cnn"], early_layers=("conv1",))
    )
    sizes, augment = [], Augmentation.__call__

    def noting(self, images, seeds):
        sizes.append(self.size)
        return augment(self, images, seeds)

    monkeypatch.setattr(Augmentation, "__call__", noting)
    samples.photos(tmp_path / "photos")
    growing = {"first_image_size": 9, "image_size": 10, "freeze_early": True}
    train(tmp_path / "photos", tmp_path / "run", **FINETUNE | growing)
    assert sizes == [9, 10]
    start = load_backbone("small_cnn", WEIGHTS)["params"]
    end = final(tmp_path / "run")["params"]["body"]
    np.testing.assert_array_equal(end["conv1"]["kernel"], start["conv1"]["kernel"])
    assert np.any(end["conv2"]["kernel"] != start["conv2"]["kernel"])


def test_a_run_that_trains_in_bfloat16_encodes_and_restores_in_float32(tmp_path, monkeypatch):
    monkeypatch.setattr("hhf_jax.models.cpu.bfloat16.has_instructions", lambda: True)
    monkeypatch.setattr("hhf_jax.models.cpu.bfloat16.WIDE", 1)
    images = np.random.default_rng(0).integers(0, 256, (24, 8, 8, 3), np.uint8)
    kernels = []
    for name in ("float32", "bfloat16"):
        settings = FINETUNE | {"precision": name, "image_size": 8, "epochs": 1}
        train((images, np.arange(24) % 2), tmp_path / name, **settings)
        kernels.append(final(tmp_path / name)["params"]["body"]["conv2"]["kernel"])
    assert 0 < np.abs(kernels[0] - kernels[1]).mean() < 0.01 * np.abs(kernels[0]).mean()

    run = hhf_jax.restore(tmp_path / "bfloat16")
    restored = run.model.apply(run.state.variables, images)
    np.testing.assert_allclose(restored, run.encoder.encode(images), atol=1e-4)


def test_images_cannot_grow_if_the_features_would_too(tmp_path):
    samples.photos(tmp_path / "photos")
    with pytest.raises(hhf_jax.InputError, match="Leave out --first-image-size"):
        train(tmp_path / "photos", tmp_path / "run", **FINETUNE, first_image_size=8, image_size=12)


def test_the_refit_changes_the_head_and_leaves_the_backbone(tmp_path):
    samples.photos(tmp_path / "photos")
    for name, refit in (("refitted", True), ("plain", False)):
        train(tmp_path / "photos", tmp_path / name, **FINETUNE, refit_head=refit)
    refitted, plain = (final(tmp_path / name)["params"] for name in ("refitted", "plain"))
    np.testing.assert_equal(refitted["body"], plain["body"])
    assert (
        np.abs(refitted["head"]["output"]["kernel"] - plain["head"]["output"]["kernel"]).max()
        > 0.01
    )


def test_an_early_stop_ends_with_the_refit_too(tmp_path):
    samples.photos(tmp_path / "photos", per_class=8)
    heads = []
    for name, refit in (("refitted", True), ("plain", False)):
        stopping = {"epochs": 30, "patience": 1, "refit_head": refit}
        assert train(tmp_path / "photos", tmp_path / name, **FINETUNE | stopping)["epoch"] < 30
        heads.append(final(tmp_path / name)["params"]["head"]["output"]["kernel"])
    assert np.abs(heads[0] - heads[1]).max() > 0.01


@pytest.mark.parametrize("during", ["the last step", "the refit"])
def test_a_signal_does_not_wait_for_the_refit_and_the_run_resumes(tmp_path, monkeypatch, during):
    samples.photos(tmp_path / "photos")
    steps = train(tmp_path / "photos", tmp_path / "whole", **FINETUNE)["step"]
    show, refitted = monitor.Monitor.show, []

    def showing(self, step, totals):
        if step == steps and during == "the last step":
            os.kill(os.getpid(), signal.SIGINT)
        show(self, step, totals)

    def refitting(config, examples, weights):
        if during == "the refit":
            os.kill(os.getpid(), signal.SIGINT)
        refitted.append(True)
        return weights

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor.Monitor, "show", showing)
        patch.setattr("hhf_jax.runs.train._fit_head_again", refitting)
        train(tmp_path / "photos", tmp_path / "broken", **FINETUNE)
    assert not refitted
    assert final(tmp_path / "broken")["step"] == steps - 1
    train(tmp_path / "photos", tmp_path / "broken", **FINETUNE)
    np.testing.assert_equal(final(tmp_path / "broken"), final(tmp_path / "whole"))
