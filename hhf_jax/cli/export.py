"""Write an index's paths and codes to a CSV or npz file."""

import argparse
from pathlib import Path

from hhf_jax.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_index(parser.add_argument)
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help=".csv or .npz")


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval import export, index_files

    contents = index_files.read(args.index)
    export.write(contents, args.images or contents.root, args.out)
    print(f"{args.out} holds the codes of {len(contents.ids):,} items.")
