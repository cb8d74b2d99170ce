"""Index a folder of images. Run again, it encodes only what is new or changed."""

import argparse
from pathlib import Path

from hhf_jax.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "run",
        type=Path,
        nargs="?",
        metavar="RUN",
        help="without one, a new index needs no labels, and an existing one keeps its model",
    )
    add("images", type=Path, metavar="IMAGES", help="a folder, searched with its subfolders")
    add("--out", type=Path, metavar="INDEX", required=True, help="the index's folder")
    add(
        "--exclude",
        action="append",
        metavar="PATTERN",
        help="leave out files and folders, as in Screenshots, '*.png' or 2019/scans. It can be "
        "repeated, and the index remembers the list. --exclude '' clears it",
    )
    add("--backbone", metavar="NAME", help="the network of a new index with no run (dinov2_small)")
    add("--weights", metavar="W", help="its weights: a name on the hub, a folder or a file")
    add(
        "--refit",
        action="store_true",
        help="fit the codes anew to the pictures that are there now. Earlier exports become stale",
    )
    flags.add_precision(add)
    flags.add_workers(add)


def run(args: argparse.Namespace) -> None:
    import hhf_jax

    names = "backbone", "weights", "precision", "exclude", "workers", "refit"
    options = flags.keywords(args, names)
    encoder = args.run and hhf_jax.load(args.run)
    gallery = hhf_jax.Gallery.build(args.images, args.out, encoder, **options)
    assert gallery.changes is not None
    counts = ", ".join(f"{count:,} {name}" for name, count in gallery.changes._asdict().items())
    print(f"{args.out} holds {len(gallery):,} images: {counts}.")
