"""Indexing and searching large collections.

python -m experiments.benchmarks.galleries PHOTOS [--only indexing search]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import hhf_jax
from experiments.benchmarks import harness
from hhf_jax.data import walking
from hhf_jax.dispatch import pad_rows
from hhf_jax.index import index_files
from hhf_jax.photos.gallery import Gallery
from hhf_jax.system import runtime

MILLION = 1_000_000
rng = np.random.default_rng(0)


def command(*words: object, cache: Path) -> str:
    """Run a command, and return its time and peak memory as text."""
    line = [sys.executable, "-m", "hhf_jax", *map(str, words)]
    start = time.perf_counter()
    place = os.environ | {"HHF_CACHE": str(cache)}
    with subprocess.Popen(line, env=place, stdout=subprocess.DEVNULL) as process:
        peak = 0
        while process.poll() is None:
            peak = harness.resident("VmHWM", process.pid) or peak
            time.sleep(0.05)
    assert process.returncode == 0
    return f"{harness.duration(time.perf_counter() - start)}, {peak / 2**20:,.0f} MB"


def indexing(photos: Path, scratch: Path) -> None:
    """Time indexing with tiny files and a tiny network, which leaves only the overhead."""
    tiles = [
        Image.open(x).convert("RGB").resize((16, 16)) for x in walking.images_under(photos)[:100]
    ]
    run = partial(command, cache=scratch / "cache")
    run("train", "--dataset", "digits", "--epochs", 1, "--out", scratch / "run")
    for count in (100, 10_000, 100_000, 300_000):  # the first compiles
        for number in range(count):
            (folder := scratch / f"{count}" / f"{number // 1000}").mkdir(
                parents=True, exist_ok=True
            )
            tiles[number % len(tiles)].save(folder / f"{number}.bmp")
        words = "index", scratch / "run", scratch / f"{count}", "--out", scratch / f"{count}.index"
        print(f"Indexing {count:,} files: {run(*words)}. Again: {run(*words)}", flush=True)


def padded_index(photos: Path, folder: Path, encoder: hhf_jax.Encoder | None = None) -> Gallery:
    """Index the photos, and add random codes up to a million."""
    real = len(hhf_jax.Gallery.build(photos, folder, encoder))
    contents = index_files.read(folder, mmap=False).with_rows(partial(pad_rows, count=MILLION))
    assert contents.details is not None
    for words in (contents.codes, contents.details):
        words[real:] = rng.integers(0, 2**32, words[real:].shape, np.uint32)
    contents.ids[real:] = [f"{number}.jpg" for number in range(real, MILLION)]
    index_files.write(folder, contents)
    return Gallery(folder)


def search(photos: Path, scratch: Path) -> None:
    gallery = padded_index(photos, scratch / "index")
    picture = Image.open(walking.images_under(photos)[0])

    def median(work: harness.Work) -> str:
        work()
        return harness.duration(statistics.median(harness.seconds(work) for _ in range(50)))

    def whole(order: str) -> object:
        return gallery.rank(next(gallery.queries.of_pictures([picture]))[1], 10, order)

    _, query = next(gallery.queries.of_pictures([picture]))
    for order in ("code", "similar"):
        times = median(partial(whole, order)), median(partial(gallery.rank, query, 10, order))
        print(f"A million items, order {order}: a search {times[0]}, of which ranking {times[1]}")


MEASURES = {"indexing": indexing, "search": search}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("photos", type=Path)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=MEASURES)
    arguments = parser.parse_args()
    runtime.prepare()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as temporary:
            MEASURES[name](arguments.photos, Path(temporary))
