"""List the groups of near-copies in an index. Nothing is deleted."""

import argparse
import json

from hhf_jax.cli import flags
from hhf_jax.retrieval import THRESHOLD


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_index(add)
    add(
        "--threshold",
        type=float,
        metavar="X",
        help=f"0.4 takes only close copies, and 0.7 similar shots too ({THRESHOLD})",
    )
    add("--json", action="store_true", help="print a list of paths for each group, as JSON")
    flags.add_sheet(add)


def run(args: argparse.Namespace) -> None:
    import hhf_jax
    from hhf_jax.data.images import stamp
    from hhf_jax.retrieval import sheet
    from hhf_jax.system import progress

    if args.sheet:
        sheet.check_target(args.sheet)
    groups = hhf_jax.Gallery(args.index, args.images).duplicates(args.threshold)
    progress.note(f"{len(groups):,} groups, of {sum(map(len, groups)):,} pictures in all.")
    if args.sheet and groups:
        tiles = [[(path, f"{n}: {path.name[-20:]}") for path in x] for n, x in enumerate(groups, 1)]
        sheet.write(args.sheet, shown := sheet.fitting(tiles, args.sheet))
        if (count := sum(map(len, shown))) < sum(map(len, groups)):
            progress.warn(f"{args.sheet} has room for the first {count:,} pictures only.")
    elif args.sheet:
        progress.warn(f"There is nothing to show, so {args.sheet} was not written.")
    if args.json:
        print(json.dumps([list(map(str, group)) for group in groups], indent=2))
    elif groups:
        print("group        bytes  path")
        for number, group in enumerate(groups, 1):
            for path in group:
                size = f"{count:,}" if (count := stamp(path)[0]) >= 0 else "gone"
                print(f"{number:5}  {size:>11}  {progress.printable(str(path))}")
