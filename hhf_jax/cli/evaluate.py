"""Score a run's latest checkpoint, or a .ckpt file of the paper's PyTorch code."""

import argparse
from pathlib import Path

from hhf_jax.cli import aliases, flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN")
    add("--dataset", metavar="D", help="where the data is, if it has moved. A .ckpt file needs it")
    add(
        "--data-dir", metavar="DIR", help="where the data set or its images are, if they have moved"
    )
    add("--on", metavar="D", help="other labelled data to score on, as hhf train would read it")
    add("--image-size", type=int, metavar="N", help="score at this size, not at that of training")
    flags.add_precision(add)
    flags.add_data(parser.add_argument_group("data (all but --top-n only with --on)").add_argument)
    flags.add_execution(parser)


def run(args: argparse.Namespace) -> None:
    import hhf_jax
    from hhf_jax.runs import settings

    given = flags.keywords(args, settings.KINDS.keys() - {"dataset"})
    other, moved = map(aliases.dataset_name, (args.on, args.dataset))
    flags.print_scores(hhf_jax.evaluate(args.run, other, moved_to=moved, **given), args)
