"""A folder's name never costs any work."""

import errno
import shutil
from unittest import mock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hhf_jax
from hhf_jax import InputError
from hhf_jax.runs import checkpoints
from tests import samples

V1 = samples.ROOT / "tests" / "fixtures" / "v1"
FLAGS = {"preset": "digits", "freeze": True, "loss": "lsh", "bits": 8}


@settings(max_examples=2)
@given(st.text("[]*?{}%#&$~:'\" \\é猫-", min_size=3, max_size=8))
@example("Photos [2024] *?{a,b} 100% #1")
@example("caf\udce9")
def test_runs_indexes_caches_and_data_work_under_any_name(tmp_path_factory, monkeypatch, name):
    folder = tmp_path_factory.mktemp("names") / name
    monkeypatch.setenv("HHF_CACHE", str(folder / "cache"))
    photos = shutil.copytree(V1 / "photos", folder / "photos")
    scores = samples.train(photos, folder / "run", **FLAGS)
    assert hhf_jax.evaluate(folder / "run") == scores
    gallery = hhf_jax.Gallery.build(photos, folder / "index", hhf_jax.load(folder / "run"))
    assert gallery.search(query := next(photos.glob("red/*")))[0][0].path == query


def test_a_checkpoint_that_version_1_left_unmerged_opens(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "PLAIN", mock.Mock())  # as version 1 did: any name will do
        patch.setattr(checkpoints, "read", mock.Mock())
        scores = samples.train(V1 / "photos", tmp_path / "[a]", **FLAGS)
    assert not list((tmp_path / "[a]").glob("checkpoints/*/default/manifest.ocdbt"))
    assert hhf_jax.evaluate(tmp_path / "[a]") == scores


def test_training_fails_if_its_checkpoint_does_not_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(
        checkpoints, "save", lambda folder, _, lean: (folder / "0").mkdir(parents=True)
    )
    with pytest.raises(InputError, match="is damaged"):
        samples.train(V1 / "photos", tmp_path / "run", **FLAGS)
    assert not (tmp_path / "run" / "metrics.json").exists()


def test_a_share_without_locks_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    result = samples.hhf("index", V1 / "run", V1 / "photos", "--out", tmp_path / "index")
    assert (result.status, "index cannot be locked" in result.err) == (2, True)
