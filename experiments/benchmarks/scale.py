"""Time and memory at large sizes, where there is no peer.

python -m experiments.benchmarks.scale search ranking lists codebook
python -m experiments.benchmarks.scale input --photos FOLDER
python -m experiments.benchmarks.scale rerank --runs RUN...
"""

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

from experiments.benchmarks import harness, ranking
from experiments.benchmarks.trained import run_codes
from hhf_jax import Index, codes, hamming, metrics
from hhf_jax.config.settings import Source
from hhf_jax.data import sources, walking
from hhf_jax.data.items import ImageFiles
from hhf_jax.system import runtime


def report(name: str, work: harness.Work) -> None:
    start = time.perf_counter()
    memory = harness.extra_memory(work)
    print(
        f"{name}: {harness.duration(time.perf_counter() - start)}, {memory / 2**20:,.0f} MB more",
        flush=True,
    )


def search(_: argparse.Namespace) -> None:
    words = np.random.default_rng(0).integers(0, 2**32, (100_000_000, 2), np.uint32)
    rows = np.linspace(0, len(words) - 1, 1000).astype(int)
    queries = words[rows]
    database = jax.device_put(words)
    for count, name in ((1, "1 query"), (1000, "1,000 queries")):
        work = partial(hamming.search, queries[:count], database, 10)
        np.testing.assert_array_equal(work()[1][:, 0], rows[:count])
        report(f"Top-10 of 100 million 64-bit codes, {name}", work)


def ranking_growth(_: argparse.Namespace) -> None:
    for queries, size, top_n in [(10_000, 50_000, None), (5000, 117_000, 5000)]:
        for scale in (1, 10):
            inputs = ranking.problem(queries, size * scale, 48, multi_label=top_n is not None)
            metrics.mean_average_precision(
                inputs[0][:300], inputs[1], inputs[2][:300], inputs[3], top_n=top_n
            )
            work = partial(metrics.mean_average_precision, *inputs, top_n=top_n)
            report(f"mAP@{top_n or 'all'}, {queries:,} × {size * scale:,}", work)


def lists(_: argparse.Namespace) -> None:
    """Time reading a list of 1.3 million rows and 100 label columns, which name 1,000 files."""
    with tempfile.TemporaryDirectory() as folder:
        for number in range(1000):
            Path(folder, f"n{number:08}_0000.JPEG").touch()
        with Path(folder, "all.txt").open("w") as file:
            for n in range(1_300_000):
                file.write(f"n{n % 1000:08}_0000.JPEG{' 0' * (n % 100)} 1{' 0' * (99 - n % 100)}\n")
        report("A list of 1.3 million rows", lambda: sources.load(Source(file.name)).fingerprint)


def codebook(_: argparse.Namespace) -> None:
    for bits in (32, 64, 256):
        report(f"100,000 codewords of {bits} bits", partial(codes.codebook, bits, 100_000))


def input_rate(args: argparse.Namespace) -> None:
    items = ImageFiles(walking.images_under(args.photos)[:1000])
    rows = np.resize(np.arange(len(items)), 1000)
    size = np.mean([os.path.getsize(path) for path in items.paths]) / 1000
    rate = len(rows) / harness.seconds(lambda: items.read(rows, 224))
    print(f"One thread reads {rate:,.0f} images a second at 224 px, from files of {size:.0f} kB")


def rerank(args: argparse.Namespace) -> None:
    for folder in args.runs:
        queries, database, query_labels, labels = run_codes(folder)
        index = Index(database.shape[1])
        index.add(np.arange(len(database)), database)
        for candidates in (None, 1000):
            found = labels[index.search(queries, 10, rerank=candidates).ids]
            own = query_labels[:, None]
            right = found == own if labels.ndim == 1 else (found & own).any(-1)
            print(f"{folder.name}, rerank={candidates}: precision@10 {right.mean():.4f}")


MEASURES = {
    "search": search, "ranking": ranking_growth, "lists": lists,
    "codebook": codebook, "input": input_rate, "rerank": rerank,
}  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measures", nargs="+", choices=MEASURES)
    parser.add_argument("--photos", type=Path, default=Path())
    parser.add_argument("--runs", type=Path, nargs="+", default=[])
    arguments = parser.parse_args()
    runtime.keep_freed_memory()
    for name in arguments.measures:
        MEASURES[name](arguments)
