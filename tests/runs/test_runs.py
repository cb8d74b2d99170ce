import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import hhf_jax
from hhf_jax import InputError, metrics
from hhf_jax.config.methods import METHODS, Method
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.models.backbones import BACKBONES, vit
from hhf_jax.models.variables import flatten
from hhf_jax.runs import checkpoints
from hhf_jax.runs.run import Run
from hhf_jax.system import storage
from hhf_jax.training import loop
from tests import samples
from tests.golden.seeded_weights import seeded_state_dict
from tests.samples import HEAD, hhf, train

pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.fixture
def vectors(tmp_path):
    return samples.embeddings(tmp_path / "e.npz")


@pytest.mark.parametrize("loss", METHODS)
def test_each_loss_learns_in_the_real_loop(tmp_path, vectors, loss):
    settings = HEAD if isinstance(METHODS[loss], Method) else {"bits": 12}
    scores = train(vectors, tmp_path / "run", **settings, loss=loss)
    assert scores["map"] > 0.4  # chance is 0.14
    log = Run.open(tmp_path / "run").log()
    assert not isinstance(METHODS[loss], Method) or log[-1]["loss"] < log[0]["loss"]


@pytest.mark.parametrize("backbone", [name for name in BACKBONES if not name.endswith("_base")])
def test_each_backbone_goes_through_the_real_loop(tmp_path, monkeypatch, backbone):
    """A backward pass takes a minute to compile, so only three of them train all their layers."""
    photos, frozen = tmp_path / "photos", backbone not in ("resnet50", "small_cnn", "dinov2_small")
    files = [photos / name for name, _ in samples.photos(photos, 2)]
    settings = {"preset": "paper", "bits": 8, "epochs": 1, "backbone": backbone, "freeze": frozen}
    settings["image_size"] = max(BACKBONES[backbone].smallest_image, 16)
    settings["precision"] = "bfloat16" if backbone == "small_cnn" else "float32"
    if backbone in ("resnet50", "resnet18", "inception_v3"):
        settings["weights"] = str(samples.save_pth(tmp_path / "w.pth", seeded_state_dict(backbone)))
    if backbone == "dinov2_small":  # two blocks are enough, since only the last one differs
        monkeypatch.setattr(vit, "SHALLOW", vit.DINOV2_SMALL.clone(depth=2), raising=False)
        shallow = replace(BACKBONES[backbone], architecture="vit:SHALLOW")
        monkeypatch.setitem(BACKBONES, backbone, shallow)
        deeper = tuple(f"encoder.layer.{number}." for number in range(2, 12))
        tensors = {k: x for k, x in seeded_state_dict(backbone).items() if not k.startswith(deeper)}
        safetensors.numpy.save_file(tensors, tmp_path / "w.safetensors")
        settings["weights"] = tmp_path / "w.safetensors"
    scores = train(photos, tmp_path / "run", **settings)
    state = checkpoints.read(tmp_path / "run" / "checkpoints")["opt_state"]["0"]["inner_states"]
    momentum = flatten(state["head" if frozen else "body"])
    assert min(np.abs(x).max() for name, x in momentum.items() if "kernel" in name) > 0
    if backbone == "efficientnet_lite0":  # the encoder joins the frozen backbone and the head
        database = hhf_jax.load(tmp_path / "run").encode(files)[
            Run.open(tmp_path / "run").split().database
        ]
        assert metrics.hash_position_error(database) == pytest.approx(scores["hpe"], 1e-3)


def test_the_default_run_on_digits_is_good(tmp_path):
    result = hhf("train", "--bits", 12, "--out", tmp_path, "--json")
    assert json.loads(result.out)["map"] >= 0.95
    assert "1,618 train, 179 queries" in result.err


def test_evaluation_repeats_the_scores_after_everything_has_moved(tmp_path, photo_run):
    run, photos = (shutil.copytree(folder, tmp_path / folder.name) for folder in photo_run)
    result = hhf("evaluate", run, "--dataset", photos, "--json")
    assert json.loads(result.out) == json.loads((run / "metrics.json").read_text())
    assert "mAP@20 " in (text := hhf("evaluate", run).out)
    assert "protocol: photos, a stratified split with seed 0, test queries" in text
    (photos / "red" / "0.png").unlink()
    assert "other data" in hhf("evaluate", run, "--dataset", photos).err
    assert "where the data is" in hhf("evaluate", run, "--dataset", tmp_path / "gone").err
    assert list((run / "tensorboard").glob("events*"))


def test_nothing_overwrites_a_run(tmp_path, vectors):
    folder = tmp_path / "run"
    scores = train(vectors, folder, **HEAD)
    with pytest.raises(InputError, match="its bits is 12, not 16"):
        train(vectors, folder, **HEAD | {"bits": 16})
    with storage.sole_writer(folder), pytest.raises(InputError, match="Another process"):
        train(vectors, folder, **HEAD)
    with pytest.raises(InputError, match="is not a run"):
        train(vectors, tmp_path, **HEAD)
    assert train(vectors, folder, **HEAD) == scores
    with pytest.raises(InputError, match="other data"):
        train(samples.embeddings(vectors, classes=6), folder, **HEAD)


def test_a_run_that_never_started_does_not_hold_its_folder(tmp_path, vectors):
    flags = ["train", "--dataset", vectors, "--loss", "itq", "--out", tmp_path / "run"]
    assert "Use --bits" in hhf(*flags).err
    assert hhf(*flags, "--bits", 8).status == 0


def test_a_step_that_is_not_finite_stops_the_run_and_keeps_the_last_checkpoint(
    tmp_path, vectors, monkeypatch
):
    calls = loop.Feed.calls

    def poisoned(*arguments):
        for number, (batch, count) in enumerate(calls(*arguments)):
            yield batch._replace(inputs=batch.inputs * (np.nan if number == 3 else 1)), count

    monkeypatch.setattr(loop.Feed, "calls", poisoned)
    with pytest.raises(InputError, match="no longer finite at step 8"):
        train(vectors, tmp_path / "run", **HEAD)
    assert hhf_jax.evaluate(tmp_path / "run")["step"] in (2, 4, 6)


def test_patience_stops_on_validation_queries_and_stays_stopped(tmp_path, vectors):
    settings = HEAD | {"epochs": 200, "patience": 3, "protocol": "unseen"}
    scores = train(vectors, tmp_path / "run", **settings)
    validation = [entry["validation_map"] for entry in Run.open(tmp_path / "run").log()]
    assert scores["epoch"] == len(validation) == np.argmax(validation) + 4
    assert train(vectors, tmp_path / "run", **settings) == scores


def test_unseen_classes_alone_get_a_map_of_their_own(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.eye(8, dtype=bool)[rng.integers(0, 8, (2, 240))].any(0)
    np.savez(tmp_path / "e.npz", x=labels @ rng.normal(size=(8, 64)), y=labels)
    train(tmp_path / "e.npz", tmp_path / "run", **HEAD | {"epochs": 1, "protocol": "unseen"})
    unseen = Run.open(tmp_path / "run").split().scored_classes
    assert np.load(tmp_path / "run/details.npz")["class_names"].tolist() == list(map(str, unseen))


def test_best_is_the_default_and_learns_several_labels(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.eye(5, dtype=bool)[rng.integers(0, 5, (2, 120))].any(0)
    vectors = labels @ rng.normal(size=(5, 64)) + rng.normal(size=(120, 64)) / 100
    np.savez(tmp_path / "e.npz", x=vectors, y=labels)
    scores = train(tmp_path / "e.npz", tmp_path / "run", bits=16, hidden=(32,))
    assert (scores["preset"], scores["step"]) == ("best", 300)
    assert scores["map"] > 0.9


def test_fixed_centres_stay_where_they_start(tmp_path, vectors):
    train(vectors, tmp_path / "run", **HEAD, proxy_init="codebook", proxy_learning_rate=0.0)
    assert set(np.unique(hhf_jax.restore(tmp_path / "run").proxies)) == {-1, 1}


def test_an_unreadable_image_is_named_or_skipped(tmp_path):
    samples.photos(tmp_path / "photos")
    (tmp_path / "photos" / "red" / "3.png").write_text("no image")
    command = (
        "train",
        "--dataset",
        tmp_path / "photos",
        "--preset",
        "digits",
        "--out",
        tmp_path / "run",
        "--json",
    )
    refused = hhf(*command)
    assert refused.status == 2
    assert all(words in refused.err for words in ("red/3.png", "--skip-unreadable"))
    skipped = hhf(*command, "--skip-unreadable")
    assert "Skipped 1 unreadable" in skipped.err
    assert json.loads(skipped.out)["database"] == 19


def test_damage_and_newer_formats_are_reported(tmp_path, photo_run):
    run = shutil.copytree(photo_run[0], tmp_path / "run")
    latest = run / "checkpoints" / str(checkpoints.latest_step(run / "checkpoints"))
    samples.flip_a_byte(max(latest.rglob("*"), key=lambda path: path.stat().st_size))
    assert "is damaged" in hhf("evaluate", run).err
    (run / "config.json").write_text('{"format_version": 99}')
    assert "Upgrade hhf_jax" in hhf("evaluate", run).err


def test_a_checkpoint_of_the_authors_code_evaluates(tmp_path, photo_run):
    tensors = seeded_state_dict("resnet18")
    tensors |= {"fc.weight": tensors["fc.weight"][:16], "fc.bias": tensors["fc.bias"][:16]}
    path = samples.save_pth(tmp_path / "theirs.ckpt", tensors)
    result = hhf("evaluate", path, "--dataset", photo_run[1], "--image-size", 16, "--json")
    scores = json.loads(result.out)
    assert scores["bits"] == 16
    assert scores["distinct_codes"] > 1
    halved = hhf_jax.evaluate(path, photo_run[1], image_size=16, precision="bfloat16")
    assert 0 < abs(halved["hpe"] - scores["hpe"]) < 0.05 * scores["hpe"]
    assert "Add --dataset" in hhf("evaluate", path).err


def test_skipping_an_unreadable_query_keeps_what_was_trained(tmp_path, photo_run):
    run, photos = (shutil.copytree(folder, tmp_path / folder.name) for folder in photo_run)
    dataset = sources.load(Source(str(photos)))
    Path(dataset.items.name(Run.open(run).split().query[0])).write_text("no image")
    flags = ("--preset", "digits", "--bits", 12, "--epochs", 30, "--skip-unreadable")
    result = hhf("train", "--dataset", photos, "--out", run, *flags, "--json")
    assert "Resuming from step 30" in result.err
    assert json.loads(result.out)["queries"] == 3
