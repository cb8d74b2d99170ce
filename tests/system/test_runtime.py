import platform
import subprocess

import pytest

from tests import samples

ARENAS = """
import ctypes, sys, threading
import hhf_jax
from hhf_jax.system import runtime

if sys.argv[1] == "command":
    runtime.prepare()
try:
    hhf_jax.train("digits", "/dev/null/run", backbone="efficientnet_lite0", preset=sys.argv[2])
except (hhf_jax.InputError, OSError):
    threading.Thread(target=ctypes.CDLL(None).malloc_stats).start()
"""
pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")


@pytest.mark.parametrize(
    ("caller", "preset", "shared"),
    [("command", "finetune", True), ("command", "tuned", False), ("program", "finetune", False)],
)
def test_threads_share_an_arena_only_in_a_command_that_trains_a_backbone(caller, preset, shared):
    with samples.spawn("-c", ARENAS, caller, preset, stderr=subprocess.PIPE) as process:
        printed = process.stderr.read()
    assert "Arena 0:" in printed
    assert ("Arena 1:" not in printed) == shared
