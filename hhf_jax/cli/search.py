"""Find the indexed images most like each query image."""

import argparse
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hhf_jax.cli import flags
from hhf_jax.errors import InputError, some

if TYPE_CHECKING:
    from hhf_jax.retrieval.search import Match


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_index(add)
    add("queries", type=Path, nargs="+", metavar="QUERY", help="image files, or folders of them")
    add("-k", type=flags.positive, metavar="N", help="results for each query (10)")
    add(
        "--radius",
        type=flags.whole,
        metavar="R",
        help="only results within this distance: all of them, unless -k is given",
    )
    flags.add_order(add)
    add(
        "--rerank",
        type=flags.positive,
        metavar="N",
        help="go by the main code alone, and reorder N candidates by its real values",
    )
    add("--json", action="store_true", help="print a list for each query, as JSON")
    flags.add_sheet(add)


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval import sheet
    from hhf_jax.retrieval.gallery import Gallery
    from hhf_jax.system import progress

    if args.rerank and args.order == "similar":
        raise InputError("--rerank goes by the main code alone. Leave out --order similar.")
    if args.sheet:
        sheet.check_target(args.sheet)
    k = args.k or (10 if args.radius is None else None)
    results = Gallery(args.index, args.images).search_files(
        args.queries, k, order=args.order or "similar", radius=args.radius, rerank=args.rerank
    )
    if gone := [str(m.path) for _, row in results for m in row if not os.path.exists(m.path)]:
        progress.warn(f"Cannot find {some(gone)}. Give --images DIR, or run hhf index again.")
    if args.sheet:
        rows = [
            [sheet.Tile(query, ["query"]), *(sheet.Tile(x.path, [_caption(x)]) for x in row)]
            for query, row in results
        ]
        sheet.write(args.sheet, rows)
    if args.json:
        named = any(map(os.path.isdir, args.queries))
        listed = [[_entry(m, query if named else None) for m in row] for query, row in results]
        print(json.dumps(listed, indent=2))
        return
    for query, row in results:
        print(f"{progress.printable(str(query))}\n  rank  likeness  distance  path")
        for rank, match in enumerate(row, 1):
            path = progress.printable(str(match.path))
            print(f"  {rank:4}  {match.likeness:8.3f}  {match.distance:8}  {path}")


def _caption(match: "Match") -> str:
    return f"likeness {match.likeness:.2f}, distance {match.distance}"


def _entry(match: "Match", query: Path | None) -> dict[str, Any]:
    return {"path": str(match.path), **match.scores()} | ({"query": str(query)} if query else {})
