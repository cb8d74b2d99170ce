"""Real processes: killed, resumed, and in pairs."""

import contextlib
import ipaddress
import json
import os
import signal
import socket
import subprocess
from functools import partial

import jax
import numpy as np
import pytest

from hhf_jax.runs import checkpoints
from hhf_jax.runs.run import Run
from hhf_jax.system import feature_store
from tests import samples

pytestmark = pytest.mark.usefixtures("no_reports")
WITHOUT_REPORT = (
    "import sys; from unittest.mock import Mock; from hhf_jax import cli, report; "
    "report.page = Mock(); sys.exit(cli.main())"
)
SETTINGS = ["--preset", "digits", "--bits", 12, "--hidden", 16, "--dropout", 0.1]


def final(folder):
    return checkpoints.read(folder / "checkpoints")


def log_lines(folder):
    return (
        len((folder / "log.jsonl").read_text().splitlines())
        if (folder / "log.jsonl").exists()
        else 0
    )


def test_a_run_stopped_by_each_signal_ends_as_an_unbroken_one(tmp_path):
    # 53 steps an epoch are two calls, so a stop may fall inside an epoch.
    command = ["--dataset", samples.embeddings(tmp_path / "e.npz", 5000), *SETTINGS, "--epochs", 30]
    assert samples.hhf("train", *command, "--out", tmp_path / "whole").status == 0
    broken = tmp_path / "broken"
    for lines, stop, status in [
        (2, signal.SIGINT, 130),
        (6, signal.SIGTERM, 143),
        (10, signal.SIGKILL, -9),
    ]:
        with samples.spawn("experiments/run.py", *command, "--out", broken) as process:
            samples.wait_for(lambda lines=lines: log_lines(broken) >= lines, process)
            process.send_signal(stop)
            assert process.wait(120) == status
        assert 0 < final(broken)["step"] < final(tmp_path / "whole")["step"]
    assert "Resuming" in samples.hhf("train", *command, "--out", broken).err
    np.testing.assert_equal(final(broken), final(tmp_path / "whole"))
    for name in ("metrics.json", "log.jsonl"):
        assert (broken / name).read_text() == (tmp_path / "whole" / name).read_text()


@contextlib.contextmanager
def pair(*command, caches=(None, None), stderr=None):
    """Two processes of one device each. gloo listens wherever the host's name resolves."""
    addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        meeting = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    start = partial(samples.spawn, "-c", WITHOUT_REPORT, *command, *meeting, "--json")
    env = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=4", "count=1")}
    envs = [env | {"HHF_CACHE": str(x)} if x else env for x in caches]
    with (
        start("--process-id", 0, env=envs[0], stdout=subprocess.PIPE, stderr=stderr) as first,
        start("--process-id", 1, env=envs[1], stdout=subprocess.PIPE, stderr=stderr) as second,
    ):
        yield first, second


def printed_scores(processes):
    first, second = (process.communicate(timeout=300)[0] for process in processes)
    assert [process.returncode for process in processes] == [0, 0]
    assert "map" not in second
    return json.loads(first[first.index("{") :])


def test_sigterm_ends_a_process_that_has_joined_a_cluster():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"from hhf_jax.system import processes; processes.join({address!r}, 1, 0); "
    code += "import os, time; os.kill(os.getpid(), 15); time.sleep(20)"
    with samples.spawn("-c", code) as process:
        assert process.wait(120) == -signal.SIGTERM


def test_two_processes_equal_one_and_resume_after_one_is_killed(tmp_path):
    vectors = samples.embeddings(tmp_path / "e.npz", 601)
    # A smooth loss at a low rate, so that rounding is not amplified over hundreds of steps.
    command = ["train", "--dataset", vectors, *SETTINGS, "--epochs", 30, "--loss", "proxy-anchor"]
    command += ["--beta", 0, "--learning-rate", 1e-4, "--proxy-learning-rate", 1e-4]
    alone = json.loads(samples.hhf(*command, "--out", tmp_path / "one", "--json").out)
    folder = tmp_path / "two"
    with pair(*command, "--out", folder) as (first, second):
        samples.wait_for(lambda: checkpoints.latest_step(folder / "checkpoints"), first)
        second.kill()
    assert final(folder)["step"] < alone["step"]
    with pair(*command, "--out", folder) as processes:
        together = printed_scores(processes)
    assert together["map"] == pytest.approx(alone["map"], abs=2e-3)
    close = partial(np.testing.assert_allclose, atol=1e-3)
    jax.tree.map(close, final(folder)["params"], final(tmp_path / "one")["params"])
    assert [entry["epoch"] for entry in Run.open(folder).log()] == list(range(1, 31))
    with pair(*command, "--out", tmp_path / "again") as processes:  # with the cache warm
        assert printed_scores(processes) == together
    with pair("evaluate", folder) as processes:
        assert printed_scores(processes) == together


@pytest.mark.parametrize("caches", ["ab", "aa"])
def test_two_processes_each_compute_half_of_the_features(tmp_path, photo_run, caches):
    folders = [tmp_path / name for name in caches]
    with pair("evaluate", photo_run[0], caches=folders, stderr=subprocess.PIPE) as processes:
        printed = [process.communicate(timeout=300) for process in processes]
    assert all("Computing features of 12 images" in err for _, err in printed)
    scores = json.loads(printed[0][0][printed[0][0].index("{") :])
    assert scores == pytest.approx(Run.open(photo_run[0]).metrics(), abs=1e-4)
    kept = [sum(x.stat().st_size for x in folder.rglob("*-[0-9][0-9]*.keys")) for folder in folders]
    assert kept == [24 * feature_store.RECORD.itemsize] * 2
