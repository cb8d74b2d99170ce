"""Process-wide settings that the commands make. Importing the package makes none of them."""

import ctypes
import functools
import gc
import logging
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hhf_jax.system import storage

M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8
USUAL_MMAP_MAX, USUAL_TRIM_THRESHOLD = 65536, 128 << 10
GC_THRESHOLDS = (100_000, 20, 100)  # imports and tracing make many objects, and few cycles


def prepare(*, keep_memory: bool = True, share_gpu: bool = False) -> None:
    """Call before the first computation. Unless told to share, JAX takes 75% of a GPU's memory."""
    gc.set_threshold(*GC_THRESHOLDS)
    if share_gpu:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if keep_memory:
        keep_freed_memory()

    import jax
    from PIL import Image

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(storage.cache_folder("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    logging.getLogger("absl").setLevel(logging.ERROR)  # for TFDS; `checkpoints` quietens orbax
    warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # `data.images` has a limit


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc reuse large blocks.

    XLA allocates its scratch space anew for each call on a CPU. By default glibc hands such blocks
    back to the kernel, and every step then pays a page fault for each 4 KB that it touches.
    """
    if libc := _glibc():
        _stop_returning_memory(libc)


def keep_large_scratch() -> None:
    """The same for a train step's blocks, after `keep_freed_memory` and before JAX starts.

    A thread's own arena holds no block over 64 MB, so all threads must share the first. That is for
    training a backbone alone. Encoding makes many small allocations, and takes up to twice as long
    if they queue for one arena that compiling has left in pieces.
    """
    if keep_freed_memory.cache_info().currsize and (libc := _glibc()):
        libc.mallopt(M_ARENA_MAX, 1)


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """The same for a while, in a process that is somebody else's. Its memory then goes back."""
    if keep_freed_memory.cache_info().currsize or not (libc := _glibc()):
        yield
        return
    _stop_returning_memory(libc)
    try:
        yield
    finally:
        libc.mallopt(M_MMAP_MAX, USUAL_MMAP_MAX)
        libc.mallopt(M_TRIM_THRESHOLD, USUAL_TRIM_THRESHOLD)
        libc.malloc_trim(0)


def _stop_returning_memory(libc: ctypes.CDLL) -> None:
    libc.mallopt(M_MMAP_MAX, 0)
    libc.mallopt(M_TRIM_THRESHOLD, -1)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
