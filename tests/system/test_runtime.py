import json
import platform
import subprocess
from unittest import mock

import jax
import pytest

from hhf_jax.system import runtime
from tests import samples

ARENAS = """
import ctypes, threading
from hhf_jax import cli

cli.main("train --backbone efficientnet_lite0 --preset finetune --out /dev/null/run".split())
threading.Thread(target=ctypes.CDLL(None).malloc_stats).start()
"""
needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")


def test_the_library_changes_nothing_in_its_caller_s_process(tmp_path):
    samples.photos(tmp_path / "photos")
    with samples.spawn("-m", "tests.system.host", tmp_path, stdout=subprocess.PIPE) as process:
        assert json.loads(process.stdout.read()) == {}


@needs_glibc
def test_threads_share_an_arena_in_a_command_that_trains_a_backbone():
    with samples.spawn("-c", ARENAS, stderr=subprocess.PIPE) as process:
        printed = process.stderr.read()
    assert "Arena 0:" in printed
    assert "Arena 1:" not in printed


@pytest.fixture
def libc(monkeypatch):
    monkeypatch.setattr(runtime, "_glibc", mock.Mock())
    return runtime._glibc()


def test_a_frozen_backbone_or_a_program_s_own_process_keeps_its_arenas(libc, monkeypatch, tmp_path):
    (tmp_path / "taken").touch()
    command = ["train", "--out", tmp_path]
    assert "is not a run" in samples.hhf(*command, "--freeze").err
    with monkeypatch.context() as patch:
        patch.setattr(runtime.keep_freed_memory, "cache_info", lambda: mock.Mock(currsize=0))
        runtime.keep_large_scratch()
    libc.mallopt.assert_not_called()
    assert "is not a run" in samples.hhf(*command).err
    libc.mallopt.assert_called_once_with(runtime.M_ARENA_MAX, 1)


@pytest.mark.parametrize(
    ("platforms", "plugin", "device", "visible", "shared"),
    [
        (None, True, True, "0", False),
        ("cuda,cpu", False, False, "0", False),
        (None, True, False, "0", True),  # as requirements.txt installs it on a laptop
        (None, False, True, "0", True),
        (None, True, True, "", True),
        ("cpu", True, True, "0", True),
    ],
)
def test_an_accelerator_s_host_keeps_its_arenas(
    libc, monkeypatch, platforms, plugin, device, visible, shared
):
    monkeypatch.setattr(runtime, "ACCELERATOR_PACKAGES", ["jax" if plugin else "no_such_plugin"])
    monkeypatch.setattr(runtime, "ACCELERATOR_FILES", [__file__ if device else "no such device"])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(jax, "config", mock.Mock(values={"jax_platforms": platforms}))
    runtime.keep_large_scratch()
    assert libc.mallopt.called == shared


def test_a_command_compiles_though_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    code = "from hhf_jax.system import runtime; runtime.prepare(); import jax; "
    code += "print(jax.jit(abs)(-2), jax.jit(lambda x: x + 1)(2))"
    with samples.spawn("-c", code, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        assert process.stdout.read() == "2 3\n"
