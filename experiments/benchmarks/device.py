"""Time a train step, encoding, search and mAP on whichever device JAX finds.

    python -m experiments.benchmarks.device

It needs no data and no download: the images, weights and codes are random. Where PyTorch is
installed, it does the same work on the same kind of device, in turn with ours. Its networks run
both eagerly and through `torch.compile`. Times leave out compiling.
"""

import argparse
import importlib.util
import statistics
import sys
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
from hhf_jax.models.precision import PRECISIONS
from hhf_jax.models.variables import without_backbone
from hhf_jax.system import processes, runtime
from hhf_jax.training import devices
from hhf_jax.training.shuffling import Batch

Row = tuple[str, Work, dict[str, Work]]  # a name, our work, and PyTorch's in each of its modes
MODES = ("eager", "compiled")
rng = np.random.default_rng(0)


def network_rows(args: argparse.Namespace, peer: Any) -> Iterator[Row]:
    """Yield steps and encoding as a run does them: several steps a call, and many images."""
    count = args.batch_size
    size = args.image_size
    images = rng.integers(0, 256, (args.steps * count, size, size, 3), np.uint8)
    labels = rng.integers(0, CLASSES, len(images), np.int32)
    numbers = np.arange(len(images))
    rows = devices.local_share(numbers.reshape(args.steps, 1, count))
    where = devices.local_share(np.ones((args.steps, 1, count), bool), padding=False)
    batches = Batch(images[rows], labels[rows], where, rows.astype(np.uint32))

    for precision in args.precisions:
        config = paper_config(args.backbone, size, count, precision=precision)
        variables = random_variables(config, images)
        what = f"{args.backbone}, {size} px, {precision}"
        modes = args.modes if peer and args.backbone in peer.BACKBONES else ()

        ours = partial(OurTrainer(config, variables), batches, args.steps)
        theirs = {mode: peer.steps(config, variables, images, labels, mode) for mode in modes}
        yield f"{args.steps} train steps of {count}, {what}", ours, theirs

        body = without_backbone(variables)[1]
        forward = Extractor.for_scores(config.architecture(), body, config).forward
        theirs = {mode: peer.encoding(config, variables, images, mode) for mode in modes}
        yield f"Encoding {len(images):,}, {what}", partial(_encode, forward, images), theirs


def _encode(forward: Any, images: np.ndarray) -> list[Any]:
    return list(forward.over(Pixels(images), np.arange(len(images)), None))


def code_rows(args: argparse.Namespace, peer: Any) -> Iterator[Row]:
    queries, database = (rng.random((n, 64), np.float32) - 0.5 for n in (args.queries, args.items))
    ours = partial(hamming.search, hamming.pack(queries), hamming.pack(database), 10)
    name = f"Top-10, {args.queries:,} × {args.items:,}, 64 bits"
    yield name, ours, {"eager": peer.search(queries, database, 10)} if peer else {}
    inputs = ranking.problem(args.queries, min(args.items, 50_000), 48)
    name = f"mAP, {args.queries:,} × {len(inputs[1]):,}, 48 bits"
    theirs = {"eager": peer.mean_ap(*inputs)} if peer else {}
    yield name, partial(metrics.mean_average_precision, *inputs), theirs


def line(name: str, ours: Work, theirs: dict[str, Work], turns: int) -> str:
    """Time the sides in turn. Two more turns come first, to compile and to grow the heap."""
    sides = {"ours": ours} | theirs
    times: dict[str, list[float]] = {side: [] for side in sides}
    for _ in range(2 + turns):
        for side, work in list(sides.items()):
            try:
                times[side].append(seconds(work))
            except Exception as error:  # torch.compile needs a compiler, which may be missing
                if side != "compiled":
                    raise
                print(f"torch.compile failed: {error!r:.200}", file=sys.stderr)
                del sides[side]
    medians = {side: statistics.median(times[side][2:]) for side in sides}
    cells = [name, duration(medians["ours"])]
    for mode in MODES:
        if mode in medians:
            cells += [duration(medians[mode]), f"{medians[mode] / medians['ours']:.2f}×"]
        else:
            cells += ["–", "–"]
    return f"| {' | '.join(cells)} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--backbone", default="resnet50", help="PyTorch has resnet50, inception_v3 and Lite0")
    for flag, usual in {"image-size": 224, "batch-size": 64, "queries": 1000, "turns": 3}.items():
        add(f"--{flag}", type=int, default=usual, metavar="N")
    add("--steps", type=int, default=8, metavar="N", help="in each timed call")
    add("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    add("--modes", nargs="+", choices=MODES, default=MODES, help="PyTorch's")
    add("--items", type=int, default=1 << 20, metavar="N", help="in the database")
    args = parser.parse_args(argv)
    runtime.prepare(share_gpu=True)
    runtime.keep_large_scratch()
    peer = None
    if importlib.util.find_spec("torch"):
        from experiments.benchmarks.torch_peer import Peer

        peer = Peer.beside(jax.default_backend())
    print(f"{processes.describe()}, {dispatch.cores()} cores, JAX {jax.__version__}\n")
    print("| Work | Our time | Eager PyTorch | Speed-up | Compiled PyTorch | Speed-up |")
    print("|---|---|---|---|---|---|", flush=True)
    for rows in (code_rows, network_rows):
        for row in rows(args, peer):
            print(line(*row, args.turns), flush=True)


if __name__ == "__main__":
    main()
