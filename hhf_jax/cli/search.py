"""Find the indexed images most like each query image."""

import argparse
import json
import os
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hhf_jax.cli import flags
from hhf_jax.errors import InputError, some

if TYPE_CHECKING:
    from hhf_jax.retrieval.finder import Match

Results = list[tuple[Path, list["Match"]]]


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
        help="go by the run's code alone, and reorder N candidates by its real values",
    )
    add("--json", action="store_true", help="print a list for each query, as JSON")
    flags.add_sheet(add)


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval import sheet
    from hhf_jax.system import progress

    if args.sheet:
        sheet.check_target(args.sheet)
    results = _search(args)
    if gone := [str(m.path) for _, row in results for m in row if not os.path.exists(m.path)]:
        progress.warn(f"Cannot find {some(gone)}. Give --images DIR, or run hhf index again.")
    if args.sheet:
        rows = [
            [(query, "query"), *((match.path, _caption(match)) for match in row)]
            for query, row in results
        ]
        sheet.write(args.sheet, rows)
    if args.json:
        named = any(map(os.path.isdir, args.queries))
        listed = [[_entry(m, query if named else None) for m in row] for query, row in results]
        print(json.dumps(listed, indent=2))
        return
    for query, row in results:
        print(f"{progress.printable(str(query))}\n  rank  distance  path")
        for rank, match in enumerate(row, 1):
            print(f"  {rank:4}  {match.distance:8}  {progress.printable(str(match.path))}")


def _search(args: argparse.Namespace) -> Results:
    """A file that was named must be readable. One that was found in a folder may be skipped."""
    from hhf_jax.data.walking import images_under
    from hhf_jax.retrieval.finder import Finder

    if args.rerank and args.order == "similar":
        raise InputError("--rerank goes by the run's code alone. Leave out --order similar.")
    finder = Finder(args.index, args.images)
    order = finder.order("code" if args.rerank else args.order)
    k = args.k or (10 if args.radius is None else args.rerank or len(finder))
    results = []
    for is_folder, given in groupby(args.queries, os.path.isdir):
        places = list(given)
        files = (
            [Path(x) for folder in places for x in images_under(folder)] if is_folder else places
        )
        found = [
            (files[place], finder.nearest(probe, k, order, args.radius, args.rerank))
            for place, probe in finder.probes(files, skipping=is_folder)
        ]
        if not found:
            raise InputError(f"No image under {some(places)} could be read. Give other queries.")
        results += found
    return results


def _caption(match: "Match") -> str:
    detail = "" if match.detail_distance is None else f", detail {match.detail_distance}"
    return f"distance {match.distance}{detail}"


def _entry(match: "Match", query: Path | None) -> dict[str, Any]:
    entry = {
        "path": str(match.path),
        "distance": match.distance,
        "detail_distance": match.detail_distance,
        "query": query and str(query),
    }
    return {key: value for key, value in entry.items() if value is not None}
