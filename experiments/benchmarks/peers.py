"""Time hhf_jax against FAISS, NumPy, PyTorch and OpenVINO, and print a Markdown table.

    pip install ".[benchmarks]" && pip install --no-deps openvino
    python -m experiments.benchmarks.peers --run RUN --photos FOLDER

Each group has a process for both sides, with the allocator settings that `hhf` uses for such work.
"""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from experiments.benchmarks import harness
from experiments.benchmarks.trained import run_codes
from hhf_jax.data import images, walking
from hhf_jax.system import runtime

GROUPS = ("search", "search-avx2", "ranking", "head", "training", "encoding", "dinov2", "latency")


def cases(group: str, args: argparse.Namespace) -> Iterable[harness.Case]:
    if group == "search":
        from experiments.benchmarks import search

        return search.cases(run_codes(args.run)[:2] if args.run else None)
    if group == "search-avx2":
        from experiments.benchmarks import search

        return search.cases_with_avx2_alone()
    if group == "ranking":
        from experiments.benchmarks import ranking

        return ranking.cases()
    if group in ("head", "training"):
        from experiments.benchmarks import training

        return training.cases() if group == "training" else [training.head_epoch()]
    photos = walking.images_under(args.photos)
    if group == "dinov2":
        from experiments.benchmarks import dinov2

        sets = (np.stack([images.read(path, size) for path in photos[:32]]) for size in (168, 224))
        return chain.from_iterable(map(dinov2.cases, sets))
    from experiments.benchmarks import encoding, latency

    pixels = np.stack([images.read(path, 224) for path in photos[:128]])
    return encoding.cases(pixels) if group == "encoding" else latency.cases(photos, pixels)


def print_rows(group: str, args: argparse.Namespace) -> None:
    if group == "search-avx2":  # XLA reads this when it starts, which it has not yet done
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
    runtime.keep_freed_memory()
    if group == "training":
        runtime.keep_large_scratch()
    for case in cases(group, args):
        print(harness.row(harness.measure(case)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--run", type=Path, help="a finished run, for the row on real codes")
    parser.add_argument(
        "--photos", type=Path, default=Path(), help="a folder of 128 photos or more"
    )
    args = parser.parse_args()
    print(f"{harness.hardware()}\n\n{harness.HEADER}", flush=True)
    for group in args.only:
        process = multiprocessing.get_context("spawn").Process(
            target=print_rows, args=(group, args)
        )
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"The group {group} failed.")


if __name__ == "__main__":
    main()
