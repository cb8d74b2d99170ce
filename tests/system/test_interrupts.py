"""What an interrupt says."""

import os
import signal

import pytest

import hhf_jax
from hhf_jax import api
from hhf_jax.runs import checkpoints, monitor
from tests import samples


def test_an_interrupt_says_what_is_saved_in_a_notebook(tmp_path, monkeypatch, no_reports):
    vectors, end_epoch = samples.embeddings(tmp_path / "e.npz"), monitor.Monitor.end_epoch
    settings = samples.HEAD | {"epochs": 3}

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        end_epoch(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(monitor.Monitor, "end_epoch", interrupted)
        hhf_jax.train(vectors, tmp_path / "run", **settings)
    assert checkpoints.latest_step(tmp_path / "run" / "checkpoints") == 2
    message = f"Step 2 of 6 is saved in {tmp_path / 'run'}. Run it again to carry on from there."
    assert caught.value._render_traceback_() == [f"Interrupted. {message}"]
    assert hhf_jax.train(vectors, tmp_path / "run", **settings).scores["step"] == 6


def test_a_command_that_is_interrupted_outside_training_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr(api, "config_and_reader", lambda _: signal.default_int_handler(2, None))
    result = samples.hhf("train")
    assert (result.status, "Run it again" in result.err) == (130, True)
