"""What a release stored must open in every later one. The fixtures are never regenerated."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import hhf_jax
from hhf_jax import migrate
from hhf_jax.config.conversion import as_asked
from hhf_jax.config.settings import Config
from hhf_jax.index import index_files
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.precision import MIXED, ROUNDED
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.run import Run
from tests import samples

V1 = samples.ROOT / "tests" / "fixtures" / "v1"
ODD = V1.with_name("v3-odd")
EXPECTED = json.loads((ODD / "expected.json").read_text())


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1")


@pytest.fixture
def v2(tmp_path):
    """A run on version 1's photos, from its weights."""
    return shutil.copytree(V1.with_name("v2"), tmp_path / "v2")


@pytest.fixture(params=["v2", "v3", "v4", "v5"])
def later(request, tmp_path):
    """Later runs are like version 2's, but frozen, with their own filter and normalisation."""
    return shutil.copytree(V1.with_name(request.param), tmp_path / request.param)


def assert_scores(found, stored):
    stored = stored | {"map": stored["map_tie_aware"]}  # up to format 4, ties stayed in their order
    stored.pop("map_chance", None)
    for key, value in stored.items():
        assert found[key] == (
            pytest.approx(value, 1e-2, 1e-6) if isinstance(value, float) else value
        )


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


def test_a_version_1_run_s_data_is_read_as_any_is_today(v1):
    stored = json.loads((v1 / "run" / "metrics.json").read_text())
    samples.picture("red").save(v1 / "photos" / "red" / "new.jp2")  # which version 1 passed over
    assert hhf_jax.evaluate(v1 / "run", v1 / "photos")["database"] == stored["database"] + 1


def test_a_version_1_run_in_bfloat16_still_encodes_in_it_and_a_later_one_does_not(v1, v2):
    stored = json.loads((v1 / "run" / "config.json").read_text())
    (v1 / "run" / "config.json").write_text(
        json.dumps(stored | {"freeze": False, "precision": "bfloat16"})
    )
    runs = [Run.open(folder / "run") for folder in (v1, v2)]
    assert [run.config.precision for run in runs] == ["bfloat16", "bfloat16"]
    assert [run.model.precision for run in runs] == ["bfloat16", "float32"]


def test_a_later_run_scores_and_resumes_and_its_index_opens(v1, later):
    stored = json.loads((later / "run" / "metrics.json").read_text())
    assert_scores(hhf_jax.evaluate(later / "run", v1 / "photos"), stored)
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
    assert (scores["step"], scores["map"]) == (
        stored["step"],
        pytest.approx(stored["map_tie_aware"]),
    )


def test_a_later_index_keeps_its_codes_and_its_fit_when_it_is_updated(v1, later):
    before = index_files.read(later / "index", mmap=False)
    assert samples.hhf("index", v1 / "photos", "--out", later / "index").status == 0
    after = index_files.read(later / "index")
    assert (after.model.id, after.fit.size) == (before.model.id, before.fit.size)
    for column in ("ids", "codes", "details"):
        np.testing.assert_array_equal(getattr(after, column), getattr(before, column))
    assert "0 encoded" in samples.hhf("index", v1 / "photos", "--out", later / "index").out


def test_dinov2_keeps_the_filter_and_the_bfloat16_that_it_had_in_version_2(v2):
    def models(rules):
        changes = {"backbone": "dinov2_small", "image_size": 224}
        run, index = (
            json.loads((v2 / x).read_text()) for x in ("run/config.json", "index/index.json")
        )
        run |= changes | {"freeze": True, "facts": run["facts"] | {"rules": rules}}
        entry = {k: x for k, x in index["model"].items() if k not in ("name", "digest")}
        index["model"] = entry | changes | {"precision": MIXED, "rules": rules}
        found = migrate.run_settings(run, v2), migrate.index_manifest(index, v2)
        (model,) = {Architecture.from_json(stored["model"]) for stored in found}
        return model.body().resampling, model.precision

    assert (models(2), models(3)) == (("bilinear", ROUNDED), ("bicubic", MIXED))


@pytest.mark.parametrize(("name", "data"), [("table", "table.csv"), ("shards", "shards")])
def test_a_run_on_data_that_is_now_read_otherwise_keeps_its_codes_and_says_so(
    tmp_path, capsys, name, data
):
    run = shutil.copytree(ODD / f"{name}.run", tmp_path / "run")
    codes = hhf_jax.load(run).encode(sorted(ODD.glob("photos/*"))[:6])
    np.testing.assert_allclose(codes, EXPECTED[name], atol=2e-3)
    assert hhf_jax.evaluate(run, ODD / data)["map"] > 0.8
    assert "This is other data than" in capsys.readouterr().err
    with pytest.raises(hhf_jax.InputError, match=r"the way that they are read.*--weights"):
        samples.train(ODD / data, run, config=run, weights=V1 / "weights.safetensors")


def test_a_run_on_embeddings_that_it_did_not_centre_keeps_its_codes_and_resumes(tmp_path):
    run, data = shutil.copytree(ODD / "vectors.run", tmp_path / "run"), "vectors.npz"
    codes = hhf_jax.load(run).encode(np.load(ODD / data)["x"][:6])
    np.testing.assert_allclose(codes, EXPECTED["vectors"], atol=2e-3)
    stored = json.loads((run / "metrics.json").read_text())
    assert_scores(hhf_jax.evaluate(run, ODD / data), stored)
    shutil.rmtree(run / "checkpoints" / "20")
    resumed = samples.train(ODD / data, run, config=run)["map"]
    assert resumed == pytest.approx(
        stored["map_tie_aware"], abs=0.01
    )  # it was written on one device
    assert json.loads((run / "config.json").read_text())["format_version"] == migrate.FORMAT_VERSION
    assert hhf_jax.evaluate(run)["map"] == resumed


def test_the_last_release_s_indexes_give_their_search_results():
    found = hhf_jax.Gallery(ODD / "photos.index").search(sorted(ODD.glob("photos/*"))[:6], 3)
    rows = [
        [[x.path.name, x.distance, x.detail_distance, x.likeness] for x in row] for row in found
    ]
    assert rows == EXPECTED["search"]
    index, encoder = hhf_jax.Index.open(ODD / "vectors.index"), hhf_jax.load(ODD / "vectors.run")
    assert not index.search(encoder.encode(np.load(ODD / "vectors.npz")["x"]), 1).distances.any()


def test_a_model_of_format_4_keeps_the_id_that_its_users_have_stored():
    (weights,) = V1.with_name("v4").glob("index/model-*")
    assert weights.stem == f"model-{hhf_jax.load(V1.with_name('v4') / 'run').model_id}"


def test_a_run_loads_though_its_loss_is_no_longer_known(v2):
    stored = json.loads((v2 / "run" / "config.json").read_text())
    before = hhf_jax.load(v2 / "run").model_id
    (v2 / "run" / "config.json").write_text(json.dumps(stored | {"loss": "forgotten"}))
    assert hhf_jax.load(v2 / "run").model_id == before


RECIPES = [
    case
    for path in sorted(V1.parent.glob("recipes-*.json"))
    for case in json.loads(path.read_text())
]


@pytest.mark.parametrize("case", RECIPES, ids=lambda case: case["folder"])
def test_config_gives_back_each_recipe_that_a_release_stored(tmp_path, case):
    stored = case["config"] | {"given": list(case["given"]), "format_version": 3}
    stored |= {"facts": {"rules": 3}, "automatic": {}}
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert make_config({"config": tmp_path}) == Config(**as_asked(stored))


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
