"""What a release stored must open in every later one. The fixtures are never regenerated."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import hhf_jax
from hhf_jax.data.sources.in_memory import read_arrays
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.retrieval import index_files
from hhf_jax.runs.config import Config
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.stored_run import Run
from tests import samples

V1 = samples.ROOT / "tests" / "fixtures" / "v1"


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1")


@pytest.fixture
def v2(tmp_path):
    """A run on version 1's photos, from its weights."""
    return shutil.copytree(V1.with_name("v2"), tmp_path / "v2")


@pytest.fixture(params=["v2", "v3"])
def later(request, tmp_path):
    """Version 3's run is like version 2's, but frozen, with its own filter and normalisation."""
    return shutil.copytree(V1.with_name(request.param), tmp_path / request.param)


def assert_scores(found, stored):
    for key, value in stored.items():
        assert found[key] == (pytest.approx(value, 1e-2) if isinstance(value, float) else value)


def test_a_version_1_run_scores_as_it_did_and_reports(v1):
    stored = json.loads((v1 / "run" / "metrics.json").read_text())
    found = json.loads(
        samples.hhf("evaluate", v1 / "run", "--dataset", v1 / "photos", "--json").out
    )
    assert_scores(found, stored)
    assert samples.hhf("report", v1 / "run").status == 0


def test_a_version_1_run_resumes_from_its_earlier_checkpoint(v1, no_reports):
    before = hhf_jax.load(v1 / "run").encode(sorted(v1.glob("photos/*/*")))
    shutil.rmtree(v1 / "run" / "checkpoints" / "20")
    flags = ["--preset", "digits", "--freeze", "--hidden", "none", "--bits", 12]
    flags += ["--weights", v1 / "weights.safetensors"]
    result = samples.hhf("train", "--dataset", v1 / "photos", *flags, "--out", v1 / "run")
    assert "Resuming from step 1 " in result.err
    after = hhf_jax.load(v1 / "run").encode(sorted(v1.glob("photos/*/*")))
    np.testing.assert_allclose(after, before, atol=1e-2)


def test_a_version_1_index_opens_searches_and_updates(v1):
    index = hhf_jax.Index.open(v1 / "index")
    codes = index.encoder.encode([v1 / "photos" / name for name in index.ids], packed=True)
    np.testing.assert_array_equal(index.codes, codes)
    assert index.search(codes[-1], 1).ids[0, 0].startswith("red/")
    assert (
        "holds 12 images"
        in samples.hhf("index", v1 / "run", v1 / "photos", "--out", v1 / "index").out
    )


def test_a_version_1_run_reads_its_data_by_the_rules_of_its_day(v1):
    stored = json.loads((v1 / "run" / "metrics.json").read_text())
    samples.picture("red").save(v1 / "photos" / "red" / "new.jp2")  # which version 1 passed over
    assert_scores(hhf_jax.evaluate(v1 / "run", moved_to=v1 / "photos"), stored)
    assert hhf_jax.evaluate(v1 / "run", v1 / "photos")["database"] == stored["database"] + 1


def test_a_version_1_run_in_bfloat16_still_encodes_in_it_and_a_later_one_does_not(v1, v2):
    stored = json.loads((v1 / "run" / "config.json").read_text())
    (v1 / "run" / "config.json").write_text(
        json.dumps(stored | {"freeze": False, "precision": "bfloat16"})
    )
    runs = [Run.open(folder / "run") for folder in (v1, v2)]
    assert [run.config.precision for run in runs] == ["bfloat16", "bfloat16"]
    assert [run.precision for run in runs] == ["bfloat16", "float32"]


def test_a_later_run_scores_and_resumes_and_its_index_opens(v1, later):
    stored = json.loads((later / "run" / "metrics.json").read_text())
    assert_scores(hhf_jax.evaluate(later / "run", moved_to=v1 / "photos"), stored)
    index = hhf_jax.Index.open(later / "index")
    assert index.encoder.model_id == hhf_jax.load(later / "run").model_id
    gallery = hhf_jax.Gallery(later / "index", v1 / "photos")
    for name in index.ids:
        best = gallery.search(Image.open(v1 / "photos" / name))
        assert (best[0][0].path, best[0][0].detail_distance) == (v1 / "photos" / name, 0)
    codes = index.encoder.encode([v1 / "photos" / name for name in index.ids], packed=True)
    np.testing.assert_array_equal(index.codes, codes)
    shutil.rmtree(later / "run" / "checkpoints" / str(stored["step"]))
    moved = {"config": later / "run", "weights": v1 / "weights.safetensors"}
    config = Run.open(later / "run").config  # other weights would bring their own preprocessing
    moved |= {"resampling": config.resampling, "normalisation": config.normalisation}
    scores = samples.train(v1 / "photos", later / "run", **moved)
    assert (scores["step"], scores["map"]) == (stored["step"], stored["map"])


def test_a_later_index_keeps_its_codes_and_its_fit_when_it_is_updated(v1, later):
    before = index_files.read(later / "index", mmap=False)
    assert samples.hhf("index", v1 / "photos", "--out", later / "index").status == 0
    after = index_files.read(later / "index")
    assert (after.model.id, after.fit.since) == (before.model.id, before.fit.since)
    for column in ("ids", "codes", "details"):
        np.testing.assert_array_equal(getattr(after, column), getattr(before, column))
    assert "0 encoded" in samples.hhf("index", v1 / "photos", "--out", later / "index").out


def test_versions_1_and_2_resize_bilinearly_whatever_filter_their_backbone_has_now(
    v1, v2, monkeypatch
):
    """DINOv2 was released with the bilinear filter, and has since been given its publisher's."""
    files = sorted(v1.glob("photos/*/*"))
    pictures = [*files, *(np.array(Image.open(file)) for file in files)]

    def results(folder):
        encoders = hhf_jax.load(folder / "run"), hhf_jax.Index.open(folder / "index").encoder
        arrays = np.stack(pictures[len(files) :]), [file.parent.name for file in files]
        scores = [hhf_jax.evaluate(folder / "run", data) for data in (v1 / "photos", arrays)]
        return [x.encode(pictures).tolist() for x in encoders], [x["hpe"] for x in scores]

    before = results(v1), results(v2)
    bicubic = dataclasses.replace(BACKBONES["small_cnn"], resampling="bicubic")
    monkeypatch.setitem(BACKBONES, "small_cnn", bicubic)
    assert (results(v1), results(v2)) == before


RECIPES = [
    case
    for path in sorted(V1.parent.glob("recipes-*.json"))
    for case in json.loads(path.read_text())
]


@pytest.mark.parametrize("case", RECIPES, ids=lambda case: case["folder"])
def test_config_gives_back_each_recipe_that_a_release_stored(tmp_path, case):
    stored = case["config"] | {"given": list(case["given"]), "format_version": 1}
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert resolve({"config": tmp_path}) == Config.from_json(stored)


def test_a_run_resumes_without_the_source_of_its_backbone_s_own_weights(v1):
    stored = json.loads((v1 / "run" / "config.json").read_text())
    renamed = {"weights": "imagenet", "preset": "tuned"}  # small_cnn has no weights to fetch
    (v1 / "run" / "config.json").write_text(json.dumps(stored | renamed))
    shutil.rmtree(v1 / "run" / "checkpoints" / "20")
    scores = samples.train(v1 / "photos", v1 / "run", config=v1 / "run")
    assert (scores["step"], scores["preset"]) == (20, "tuned")


def test_a_run_keeps_the_library_versions_that_trained_it(v1, v2, monkeypatch):
    def again():
        moved = {"config": v2 / "run", "weights": v1 / "weights.safetensors"}
        samples.train(v1 / "photos", v2 / "run", **moved)
        return json.loads((v2 / "run" / "config.json").read_text())

    first = json.loads((v2 / "run" / "config.json").read_text())["versions"]
    monkeypatch.setattr(hhf_jax, "__version__", "99")
    finished = again()
    assert (finished["versions"], "resumed_with" in finished) == (first, False)
    (v2 / "run" / "metrics.json").unlink()
    resumed = again()
    assert (resumed["versions"], resumed["resumed_with"][0]["hhf_jax"]) == (first, "99")


def test_a_run_from_python_resumes_under_the_reader_version_that_it_began_with(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    vectors = np.random.default_rng(0).normal(size=(40, 8))
    data = read_arrays((vectors, np.arange(40) % 2))
    settings = {"bits": 8, "epochs": 1, "hidden": (), "loss": samples.unmasked_loss}
    with monkeypatch.context() as patch:
        patch.setattr("hhf_jax.runs.open_for_training.LATEST_READER", 2)
        scores = samples.train(data, None, **settings)
    assert samples.train(data, None, **settings) == scores
    assert [Run.open(folder).facts.rules for folder in tmp_path.glob("runs/*")] == [2]
    with pytest.raises(hhf_jax.InputError, match="has no labels"):
        samples.train(read_arrays((vectors, None)), None, **settings)
