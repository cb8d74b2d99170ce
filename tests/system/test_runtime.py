import platform
import subprocess

import pytest

from tests import samples

STEPS = """
import ctypes
from hhf_jax.system import runtime

runtime.keep_freed_memory()
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
places = set()
for step in range(4):
    scratch = libc.malloc(200 << 20)
    places.add(scratch)
    libc.malloc(4 << 20)  # an output, made during the step
    libc.free(ctypes.c_void_p(scratch))
    libc.malloc(4 << 20)  # an input, made between steps
print(len(places))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_every_step_gets_the_same_scratch_space():
    with samples.spawn("-c", STEPS, stdout=subprocess.PIPE) as process:
        assert process.stdout.read() == "1\n"
