"""Index a folder of images. Run again, it encodes only what is new or changed."""

import argparse
from pathlib import Path

from hhf_jax.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN")
    add("images", type=Path, metavar="IMAGES", help="a folder, searched with its subfolders")
    add("--out", type=Path, metavar="INDEX", required=True, help="the index's folder")
    flags.add_workers(add)


def run(args: argparse.Namespace) -> None:
    from hhf_jax.encoding.encoder import model_of
    from hhf_jax.retrieval import indexer
    from hhf_jax.runs.loading import load

    changes = indexer.update(model_of(load(args.run)), args.images, args.out, args.workers)
    counts = ", ".join(f"{count:,} {name}" for name, count in changes._asdict().items())
    print(f"{args.out} holds {changes.encoded + changes.unchanged:,} images: {counts}.")
