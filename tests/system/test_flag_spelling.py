"""What a Python program is told: keywords in place of flags, and one line for an interrupt."""

import os
import signal
import traceback

import pytest

import hhf_jax
from hhf_jax import InputError, api
from hhf_jax.errors import some
from hhf_jax.runs import checkpoints, monitor
from hhf_jax.system import progress
from tests import samples

V2 = samples.ROOT / "tests" / "fixtures" / "v2" / "run"


@pytest.mark.parametrize(
    ("given", "words", "flags", "flag"),
    [
        ({"bits": 0}, "`bits` must be from 1", "--bits 0", "--bits must"),
        (
            {"freeze": True, "crop": 0.5},
            "so `crop` needs `freeze=False`.",
            "--freeze --crop 0.5",
            "--crop needs --no-freeze",
        ),
        (
            {"loss": "sdc", "freeze": False},
            '`loss="sdc"` learns from frozen features. Leave out `freeze=False`.',
            "--loss sdc --no-freeze",
            "Leave out --no-freeze",
        ),
        (
            {"processes": 2},
            "`processes` and `process_id` together",
            "--processes 2",
            "--process-id",
        ),
    ],
)
def test_a_program_is_told_of_keywords_and_a_command_of_flags(given, words, flags, flag):
    with pytest.raises(InputError) as caught:
        hhf_jax.train(**given)
    assert words in str(caught.value)
    assert flag in samples.hhf("train", *flags.split()).err


def test_evaluate_is_told_of_its_own_keywords(tmp_path):
    with pytest.raises(InputError, match="where the data is now with `moved_to`"):
        hhf_jax.evaluate(V2, moved_to=tmp_path / "gone")
    with pytest.raises(InputError, match="Leave out `protocol`, or name other data with `dataset`"):
        hhf_jax.evaluate(V2, protocol="unseen")
    with pytest.raises(InputError, match=r"^`dataset` \S+gone is no file"):
        hhf_jax.evaluate(V2, tmp_path / "gone")


@pytest.mark.parametrize("name", ["--bits", "sweep --bits 12", "vol. 2 --seed 3"])
def test_warnings_have_keywords_too_and_a_path_stays_as_it_is(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError) as caught:
        hhf_jax.train(name, loss="csq", alpha=1)
    assert f"`dataset` {tmp_path / name} is no file" in str(caught.value)
    assert "`alpha` has no effect" in capsys.readouterr().err
    progress.warn("--alpha is a flag again.")
    assert "--alpha" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "/photos/cats --seed 3/a --out b, c.png is truncated.",
        "Line 3: a cat --seed 3 --bits 2.JPG is missing.",
        "There is no column '--seed', and no class \"--bits\".",
        f"Ignoring the columns {some(['--seed', 'x --bits'])}.",
        "It gains them with: hhf index photos --out photos.index",
        "The class a--seed has --seeds and --seed-3.",
    ],
)
def test_text_from_the_user_s_files_stays_as_it_is(text):
    respelled = api._train_keywords().respell(f"{text}\nChoose another --out.")
    assert respelled == f"{text}\nChoose another `out`."


def test_an_interrupt_says_what_is_saved_in_a_few_lines(tmp_path, monkeypatch, no_reports):
    vectors, end_epoch = samples.embeddings(tmp_path / "e.npz"), monitor.Monitor.end_epoch
    settings = samples.HEAD | {"epochs": 3}

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        end_epoch(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(monitor.Monitor, "end_epoch", interrupted)
        hhf_jax.train(vectors, tmp_path / "run", **settings)
    assert checkpoints.latest_step(tmp_path / "run" / "checkpoints") == 2
    message = f"Step 2 of 6 is saved in {tmp_path / 'run'}. The same call carries on from there."
    assert caught.value._render_traceback_() == [f"Interrupted. {message}"]
    printed = "".join(traceback.format_exception(caught.value)).splitlines()
    assert len(printed) < 8
    assert printed[-1].endswith(message)
    assert hhf_jax.train(vectors, tmp_path / "run", **settings).scores["step"] == 6


def test_an_interrupt_outside_training_is_as_short(monkeypatch):
    monkeypatch.setattr(api, "resolve", lambda _: signal.default_int_handler(2, None))
    with pytest.raises(KeyboardInterrupt, match="The same call carries on") as caught:
        hhf_jax.train()
    assert (len(caught.traceback), caught.value.__context__) == (2, None)
    result = samples.hhf("train")
    assert (result.status, "The same command carries on" in result.err) == (130, True)
