import os
import shutil
import zipfile

import numpy as np
import pytest

import hhf_jax
from hhf_jax.system import storage
from tests import samples

FIXTURES = samples.ROOT / "tests" / "fixtures"


def test_a_file_of_arrays_holds_those_arrays_alone_and_no_pickle(tmp_path):
    storage.write_arrays(tmp_path / "a.npz", {"rows": np.arange(3), "names": ["a"]})
    with np.load(tmp_path / "a.npz") as file:
        assert file.files == ["rows", "names"]
    with pytest.raises(TypeError, match="pickled"):
        storage.write_arrays(tmp_path / "a.npz", {"rows": [None]})


def test_a_run_that_was_written_on_numpy_2_1_is_scored_and_resumed(tmp_path):
    run, photos = shutil.copytree(FIXTURES / "v2/run", tmp_path / "run"), FIXTURES / "v1/photos"
    expected = hhf_jax.evaluate(run, moved_to=photos)
    for path in run.glob("*.npz"):
        arrays = storage.read_arrays(path)
        with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as file:
            np.save(file, False)
        np.testing.assert_equal(storage.read_arrays(path), arrays)
    assert hhf_jax.evaluate(run, moved_to=photos) == expected
    shutil.rmtree(run / "checkpoints" / str(expected["step"]))
    scores = samples.train(photos, run, config=run, weights=FIXTURES / "v1/weights.safetensors")
    assert (scores["step"], scores["map"]) == (expected["step"], expected["map"])


@pytest.mark.parametrize("number", storage.NO_LOCKS)
def test_a_killed_job_blocks_nothing_on_a_share_with_no_locks(
    tmp_path, monkeypatch, capsys, number
):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    with storage.sole_writer(tmp_path / "run"):
        shutil.copytree(tmp_path / "run", tmp_path / "killed")
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / ".lock").write_text("4711\nanother-node\n")  # filelock's marker
    for folder in (tmp_path / "killed", tmp_path / "earlier"):
        with storage.sole_writer(folder), storage.waiting_for(folder / ".lock", "works"):
            assert f"{folder} cannot be locked" in capsys.readouterr().err


def test_a_cache_that_cannot_be_written_has_no_lock_and_a_stand_in(tmp_path, monkeypatch):
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "cache"))
    assert storage.writable_cache_folder("data") == tmp_path / "cache" / "data"
    (tmp_path / "cache").touch()
    with storage.waiting_for(storage.cache_folder("data", ".lock"), "works"):
        storage.write_text(storage.writable_cache_folder("data") / "note", "kept")
    assert (storage.writable_cache_folder("data") / "note").read_text() == "kept"


def test_a_user_with_no_home_has_a_cache(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "HHF_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    assert storage.is_writable(storage.cache_folder())
    assert "~" not in storage.cache_folder().parts
