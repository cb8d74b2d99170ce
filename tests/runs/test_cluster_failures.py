"""What goes wrong on several machines. `test_processes.py` has real pairs of processes."""

import errno
from unittest import mock

import jax
import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.runs import checkpoints
from hhf_jax.runs.run import Run
from hhf_jax.system import processes
from tests import samples

HEAD = samples.HEAD | {"epochs": 3}
FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("target", "error"),
    [
        ((checkpoints, "save"), FULL),
        ((checkpoints, "save"), RuntimeError("anything else")),
        ((checkpoints, "read"), InputError("It is damaged.")),
        ((Run, "append_log"), FULL),
        ((Run, "rewind_log"), FULL),
    ],
)
def test_the_others_stop_when_the_writer_cannot_write(tmp_path, monkeypatch, target, error):
    """The writer runs first. Another process then gets its broadcasts, and must need no more."""
    vectors, sent = samples.embeddings(tmp_path / "e.npz"), []

    def broadcast(value):
        if processes.is_writer():
            sent.append(value)
            return value
        assert sent, "this process would wait for ever"
        return sent.pop(0)

    monkeypatch.setattr(processes, "from_writer", broadcast)
    monkeypatch.setattr(processes, "json_from_writer", broadcast)
    monkeypatch.setattr(processes, "highest", lambda value, _: broadcast(value))
    monkeypatch.setattr(*target, mock.Mock(side_effect=error))
    with pytest.raises(type(error)):
        samples.train(vectors, tmp_path / "run", **HEAD)
    monkeypatch.setattr(processes, "is_writer", lambda: False)
    with pytest.raises(InputError, match="Process 0 cannot go on"):
        samples.train(vectors, tmp_path / "run", **HEAD)
    assert not sent


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # orbax's threads
def test_a_checkpoint_that_does_not_fit_on_the_disk_is_one_clear_error(tmp_path):
    resource = pytest.importorskip("resource")
    state = {"step": np.int32(1), "params": np.random.default_rng(0).random(200_000)}
    checkpoints.save(tmp_path, state)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(
            InputError, match=r"Step 2 could not be saved.*File too large.*free space"
        ):
            checkpoints.save(tmp_path, state | {"step": np.int32(2)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoints.read(tmp_path)["step"] == 1


def test_joining_after_jax_has_started_says_what_to_do_and_changes_nothing():
    jax.devices()  # JAX now refuses before it opens any connection
    before = dict(jax.config.values)
    with pytest.raises(InputError, match=r"jax\.distributed\.initialize\(\) at the start"):
        hhf_jax.train(coordinator="127.0.0.1:1", processes=1, process_id=0)
    assert jax.config.values == before
