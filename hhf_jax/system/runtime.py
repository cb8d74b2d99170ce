"""Process-wide settings, for programs that own their process. Library calls change none."""

import atexit
import ctypes
import functools
import gc
import importlib.util
import os
import platform
import sys
import warnings

from hhf_jax.system import cache

MAX_JPEG_PIXELS = 260_000_000  # above any phone's photos, which are decoded at a reduced scale
M_TRIM_THRESHOLD = -1
M_MMAP_MAX = -4
M_ARENA_MAX = -8
# The device files of NVIDIA, of a GPU under WSL, of AMD, and of older and newer TPUs.
ACCELERATOR_FILES = ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd", "/dev/accel0", "/dev/vfio/0")
ACCELERATOR_PACKAGES = ("jax_plugins", "libtpu")


@functools.cache
def collect_garbage_rarely() -> None:
    """Spare the collector the many objects that imports and tracing make, which have few cycles."""
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)  # or Python would spend half a second on them as it exits


def prepare(*, keep_memory: bool = True, share_gpu: bool = False) -> None:
    """Set up a command's process, before its first computation.

    Without `share_gpu`, JAX takes 75% of a GPU's memory.
    """
    collect_garbage_rarely()
    if share_gpu:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if keep_memory:
        keep_freed_memory()

    from PIL import Image

    _keep_compiled_programs()
    Image.MAX_IMAGE_PIXELS = MAX_JPEG_PIXELS // 2  # Pillow refuses twice its setting
    warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # `data.images` has a limit
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _report_unraisable


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """Leave out the traceback that each of orbax's pending writes prints after a failed save."""
    if str(event.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(event)


def _keep_compiled_programs() -> None:
    """Turn on JAX's compilation cache. If it cannot be written, JAX compiles anew each time."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        # On a GPU, XLA would keep its autotuning there too, and abort if it could not write it.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        jax.config.update("jax_compilation_cache_dir", str(cache.folder("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        # JAX would give two such warnings for every program.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc reuse large blocks, for the rest of the process.

    XLA allocates its scratch space anew for each call on a CPU. By default glibc hands such blocks
    back to the kernel, and every step then pays a page fault for each 4 KB that it touches.

    This cannot be undone: once either limit has been set, glibc never again adapts it to the
    program, and NumPy's temporary arrays would fault in the same way.
    """
    if libc := _glibc():
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, -1)


def keep_large_scratch() -> None:
    """Have glibc reuse a train step's blocks too, if `keep_freed_memory` has been called.

    A thread's own arena holds no block over 64 MB, so all threads must share the main arena. That
    pays only while a backbone trains on a CPU. Encoding and decoding make many small allocations,
    and take up to twice as long if they queue for one arena.

    Call this before JAX starts its threads, because a thread keeps the arena that it first gets.
    """
    if keep_freed_memory.cache_info().currsize and (libc := _glibc()) and not _has_accelerator():
        libc.mallopt(M_ARENA_MAX, 1)


def _has_accelerator() -> bool:
    """Return whether JAX will find an accelerator. Asking JAX itself would start its threads."""
    import jax

    if platforms := jax.config.values["jax_platforms"]:
        return not platforms.startswith("cpu")
    return (
        any(map(importlib.util.find_spec, ACCELERATOR_PACKAGES))
        and any(map(os.path.exists, ACCELERATOR_FILES))
        and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")
    )


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
