"""Time a train step, encoding, search and mAP on whichever device JAX finds.

    python -m experiments.benchmarks.device

It needs no data and no download: the images, weights and codes are random. Where PyTorch is
installed, it does the same work on the same kind of device, in turn with ours.
"""

import argparse
import importlib.util
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import ranking
from experiments.benchmarks.harness import Work, duration, seconds
from experiments.benchmarks.our_steps import CLASSES, OurTrainer, paper_config, random_variables
from hhf_jax import dispatch, hamming, metrics
from hhf_jax.data.items import Pixels
from hhf_jax.encoding.features import Extractor
from hhf_jax.models.variables import without_backbone
from hhf_jax.system import processes, runtime
from hhf_jax.training import devices
from hhf_jax.training.shuffling import Batch

Row = tuple[str, Work, Work | None]  # a name, our work and PyTorch's
rng = np.random.default_rng(0)


def network_rows(args: argparse.Namespace, peer: Any) -> Iterator[Row]:
    count = args.batch_size
    size = args.image_size
    config = paper_config(args.backbone, size, count)
    images = rng.integers(0, 256, (count, size, size, 3), np.uint8)
    labels = rng.integers(0, CLASSES, count, np.int32)
    rows = devices.local_share(np.arange(count)[None, None])
    where = devices.local_share(np.ones((1, 1, count), bool), padding=False)
    batch = Batch(images[rows], labels[rows], where, rows.astype(np.uint32))
    variables = random_variables(config, images)
    what = f"{args.backbone}, {count} × {size} px"

    ours = partial(OurTrainer(config, variables), batch, 1)
    yield f"Train step, {what}", ours, peer and peer.step(config, variables, images, labels)
    forward = Extractor.of(config.architecture(), without_backbone(variables)[1]).forward
    pictures = Pixels(images)
    numbers = np.arange(count)
    theirs = peer and peer.encoding(args.backbone, variables, images)
    yield f"Encoding, {what}", lambda: list(forward.over(pictures, numbers, None)), theirs


def code_rows(args: argparse.Namespace, peer: Any) -> Iterator[Row]:
    queries, database = (rng.random((n, 64), np.float32) - 0.5 for n in (args.queries, args.items))
    ours = partial(hamming.search, hamming.pack(queries), hamming.pack(database), 10)
    name = f"Top-10, {args.queries:,} × {args.items:,}, 64 bits"
    yield name, ours, peer and peer.search(queries, database, 10)
    inputs = ranking.problem(args.queries, min(args.items, 50_000), 48)
    name = f"mAP, {args.queries:,} × {len(inputs[1]):,}, 48 bits"
    yield name, partial(metrics.mean_average_precision, *inputs), peer and peer.mean_ap(*inputs)


def line(name: str, ours: Work, theirs: Work | None, turns: int) -> str:
    """Time the sides in turn. Two more turns come first, to compile and to grow the heap."""
    sides = [ours, theirs] if theirs else [ours]
    times = [[seconds(work) for work in sides] for _ in range(2 + turns)][2:]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    ratio = [f"{medians[1] / medians[0]:.2f}×"] if theirs else ["–", "–"]
    return f"| {' | '.join([name, *map(duration, medians), *ratio])} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--backbone", default="resnet50", help="PyTorch has resnet50, inception_v3 and Lite0")
    for flag, usual in {"image-size": 112, "batch-size": 64, "queries": 1000, "turns": 3}.items():
        add(f"--{flag}", type=int, default=usual, metavar="N")
    add("--items", type=int, default=1 << 20, metavar="N", help="in the database")
    args = parser.parse_args(argv)
    runtime.prepare(share_gpu=True)
    runtime.keep_large_scratch()
    peer = None
    if importlib.util.find_spec("torch"):
        from experiments.benchmarks.torch_peer import Peer

        peer = Peer.beside(jax.default_backend())
    print(f"{processes.describe()}, {dispatch.cores()} cores, JAX {jax.__version__}\n")
    print("| Work | Our time | PyTorch's time | Speed-up |\n|---|---|---|---|", flush=True)
    for rows in (network_rows, code_rows):
        for row in rows(args, peer):
            print(line(*row, args.turns), flush=True)


if __name__ == "__main__":
    main()
