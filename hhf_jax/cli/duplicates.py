"""List the copies in an index, each checked against its group's keeper. Nothing is deleted."""

import argparse
import io
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from hhf_jax.cli import flags
from hhf_jax.errors import InputError
from hhf_jax.retrieval import THRESHOLD

if TYPE_CHECKING:
    from hhf_jax.retrieval.duplicates.listing import Listing, Member


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_index(add)
    add(
        "--keep",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER",
        help="make this folder's files the keepers, and never extras. It may be repeated",
    )
    add(
        "--threshold",
        type=float,
        metavar="X",
        help=f"from 0 to 1: 0.3 takes only close copies, and 0.8 heavier edits too ({THRESHOLD})",
    )
    add("--similar", action="store_true", help="group similar shots by their codes, unchecked")
    output = parser.add_mutually_exclusive_group().add_argument
    output("--json", action="store_true", help="print each file's path and kind, by group, as JSON")
    output(
        "--extras",
        action="store_true",
        help="print the byte-for-byte copies that nothing depends on, for xargs -0",
    )
    flags.add_sheet(add)


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval import sheet
    from hhf_jax.retrieval.duplicates import finder
    from hhf_jax.retrieval.search import Searcher
    from hhf_jax.system import progress

    if args.extras and args.similar:
        raise InputError("Similar shots are no copies, so they have no extras. Drop --similar.")
    if args.sheet:
        sheet.check_target(args.sheet)
    found = finder.find(Searcher(args.index, args.images), args.threshold, args.keep, args.similar)
    if args.extras and not found.is_checked:
        raise InputError("--extras prints only checked copies. Give --images DIR.")
    if args.sheet:
        _write_sheet(found, args.sheet)
    if args.extras:
        _print_extras(found)
    elif args.json:
        print(json.dumps([list(map(_as_json, group)) for group in found.groups], indent=2))
    else:
        _print_table(found)
    (progress.note if args.extras or args.json or not found.groups else print)(found.summary())


def _as_json(member: "Member") -> dict[str, object]:
    return {"path": str(member.file.path), "kind": member.kind, "extra": member.is_extra}


def _print_extras(found: "Listing") -> None:
    """Print the extras' paths as raw bytes. They are absolute, so none is mistaken for a flag."""
    names = b"".join(os.fsencode(file.path.absolute()) + b"\0" for file in found.extras())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.buffer.write(names)
        sys.stdout.flush()
    else:
        sys.stdout.write(os.fsdecode(names))


def _sizes(member: "Member") -> tuple[str, str]:
    """Return a picture's dimensions and file size as text."""
    from hhf_jax.retrieval.duplicates import listing

    _, _, status, header = member.file
    if status is None or header is None:
        return "?", "?"
    return f"{header.width}x{header.height}", listing.size(status.bytes)


def _print_table(found: "Listing") -> None:
    from hhf_jax.system import progress

    rows: list[tuple[str, ...]] = [("group", "kind", "extra", "pixels", "bytes", "date", "path")]
    for number, group in enumerate(found.groups, 1):
        for member in group:
            path, extra = progress.printable(str(member.file.path)), "yes" * member.is_extra
            rows.append((str(number), member.label, extra, *_sizes(member), member.file.date, path))
        rows.append(("",) * len(rows[0]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, path in rows if found.groups else []:
        padded = (f"{x:{side}{n}}" for x, side, n in zip(cells, "><<>><", widths, strict=False))
        print("  ".join([*padded, path]) if path else "")


def _write_sheet(found: "Listing", path: Path) -> None:
    from hhf_jax.retrieval import sheet
    from hhf_jax.retrieval.duplicates import listing
    from hhf_jax.system import progress

    def tile(member: "Member", heading: str) -> sheet.Tile:
        file, kind = member.file, member.label + " (extra)" * member.is_extra
        name = str(Path(*file.path.parts[-2:]))
        return sheet.Tile(file.path, [kind, ", ".join(_sizes(member)), file.date, name], heading)

    def tiles(number: int, group: listing.Group) -> list[sheet.Tile]:
        state = (
            f"frees {listing.size(freed)}" if (freed := listing.freed(group)) else "frees nothing"
        )
        heading = f"{number}: {state if found.is_checked else 'unchecked'}"
        return [tile(group[0], heading), *(tile(member, "") for member in group[1:])]

    if not found.groups:
        progress.warn(f"There is nothing to show, so {path} was not written.")
        return
    rows = sheet.packed((tiles(*each) for each in enumerate(found.groups, 1)), path)
    sheet.write(path, rows)
    if (count := sum(map(len, rows))) < sum(map(len, found.groups)):
        progress.warn(f"{path} has room for the first {count:,} pictures only.")
