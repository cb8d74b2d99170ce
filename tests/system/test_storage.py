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
    expected = hhf_jax.evaluate(run, photos)
    for path in run.glob("*.npz"):
        with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as file:
            np.save(file, False)
    assert hhf_jax.evaluate(run, photos) == expected
    shutil.rmtree(run / "checkpoints" / str(expected["step"]))
    scores = samples.train(photos, run, config=run, weights=FIXTURES / "v1/weights.safetensors")
    assert (scores["step"], scores["map"]) == (expected["step"], expected["map"])
