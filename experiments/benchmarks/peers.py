"""Time hhf_jax against FAISS, NumPy, PyTorch and OpenVINO, and print a Markdown table.

    pip install ".[benchmarks]" && pip install --no-deps openvino
    python -m experiments.benchmarks.peers --run RUN --photos FOLDER

Both sides run in one process, with the allocator settings that the `hhf` command uses.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks import harness
from experiments.benchmarks.trained import run_codes
from hhf_jax.data import images, walking
from hhf_jax.system import runtime

GROUPS = ("search", "ranking", "training", "encoding", "waits")


def cases(args: argparse.Namespace) -> Iterator[harness.Case]:
    if "search" in args.only:
        from experiments.benchmarks import search

        yield from search.cases(run_codes(args.run)[:2] if args.run else None)
    if "ranking" in args.only:
        from experiments.benchmarks import ranking

        yield from ranking.cases()
    if "training" in args.only:
        from experiments.benchmarks import training

        yield from training.cases()
    if not {"encoding", "waits"} & {*args.only}:
        return
    photos = walking.images_under(args.photos)
    pixels = np.stack([images.read(path, 224) for path in photos[:128]])
    if "encoding" in args.only:
        from experiments.benchmarks import encoding

        yield from encoding.cases(pixels)
    if "waits" in args.only:
        from experiments.benchmarks import waits

        yield from waits.cases(photos, pixels)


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
    runtime.keep_freed_memory()
    print(f"{harness.hardware()}\n\n{harness.HEADER}")
    for case in cases(args):
        print(harness.row(harness.measure(case)), flush=True)


if __name__ == "__main__":
    main()
