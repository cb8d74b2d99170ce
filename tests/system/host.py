"""A program that uses the library, and prints what each call has changed in its process.

`test_runtime.py` runs it in a new process, because the tests' own is set up as a command's is.
"""

import asyncio
import csv
import gc
import json
import locale
import logging
import multiprocessing
import os
import random
import resource
import signal
import socket
import sys
import threading
import warnings
from pathlib import Path

import flax.linen  # noqa: F401 (importing it draws from `random`)
import jax
import matplotlib
import numpy as np
import tqdm
from PIL import Image, ImageFile, PngImagePlugin

import hhf_jax


def numpy_faults_on_every_temporary():
    """glibc learns to keep blocks of this size, unless `mallopt` has ever set one of its limits."""
    np.ones(2_000_000).sum()
    x = np.ones(250_000)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        (x * 2 + x * 3).sum()
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before > 20_000


def state():
    loggers = [logging.root, *map(logging.getLogger, ("absl", "jax", "PIL", "matplotlib"))]
    return {
        "malloc": numpy_faults_on_every_temporary(),
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "logging": [(x.level, x.propagate, [*x.handlers], [*x.filters]) for x in loggers],
        "logger class": logging.getLoggerClass(),
        "warnings": [*warnings.filters],
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "environment": [*os.environ.items()],
        "jax": [*jax.config.values.items()],
        "matplotlib": [*dict.items(matplotlib.rcParams)],  # its own `items` would choose a backend
        "pyplot": "matplotlib.pyplot" in sys.modules,
        "pillow": (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES, "HEIF" in Image.OPEN),
        "png": (PngImagePlugin.MAX_TEXT_CHUNK, PngImagePlugin.MAX_TEXT_MEMORY),
        "random": (hash(random.getstate()), hash(np.random.get_state()[1].tobytes())),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[2]),
        "threads": [thread.name for thread in threading.enumerate()],
        "tqdm": tqdm.tqdm.monitor_interval,
        "asyncio": type(asyncio.get_event_loop_policy()),
        "multiprocessing": multiprocessing.get_start_method(allow_none=True),
        "hooks": (sys.stdout, sys.stderr, sys.excepthook, warnings.showwarning),
        "limits": (sys.getrecursionlimit(), csv.field_size_limit(), socket.getdefaulttimeout()),
        "open files": resource.getrlimit(resource.RLIMIT_NOFILE),
        "place": (os.getcwd(), [*sys.path], locale.setlocale(locale.LC_ALL)),
    }


def main(folder):
    photos, run, index = (folder / name for name in ("photos", "run", "index"))
    files, tiny = sorted(photos.glob("*/*")), {"preset": "digits", "bits": 8, "epochs": 2}
    calls = {
        "train": lambda: hhf_jax.train(photos, run, **tiny, freeze=True),
        "evaluate": lambda: hhf_jax.evaluate(run),
        "load and encode": lambda: hhf_jax.load(run).encode(files),
        "index": lambda: hhf_jax.Gallery.build(photos, index, hhf_jax.load(run)),
        "search": lambda: hhf_jax.Gallery(index).search(files[0]),
    }
    changes, before = {}, state()
    for name, call in calls.items():
        call()
        after = state()
        for key in (key for key in after if after[key] != before[key]):
            new = [x for x in after[key] if x not in before[key]] if type(after[key]) is list else 0
            changes[f"{name}: {key}"] = repr(new or after[key])
        before = after
    print(json.dumps(changes, indent=1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
