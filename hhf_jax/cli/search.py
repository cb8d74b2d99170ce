"""Find the indexed images nearest to each query image."""

import argparse
import json
from pathlib import Path

from hhf_jax.cli import flags
from hhf_jax.errors import some


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_index(add)
    add("queries", type=Path, nargs="+", metavar="QUERY", help="image files")
    add("-k", type=flags.positive, default=10, metavar="N", help="results for each query (10)")
    add(
        "--rerank",
        type=flags.positive,
        metavar="N",
        help="reorder N candidates by the real-valued code",
    )
    add("--json", action="store_true", help="print a list for each query, as JSON")
    add("--sheet", type=Path, metavar="FILE", help="also save a contact sheet, as .png or .jpg")


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval import sheet
    from hhf_jax.retrieval.gallery import Gallery
    from hhf_jax.system import progress

    if args.sheet:
        sheet.check_target(args.sheet)
    gallery = Gallery(args.index, args.images)
    codes = gallery.encoder.encode(args.queries)
    own_rows = [gallery.row_of(query.read_bytes()) for query in args.queries]
    found = gallery.nearest(codes, args.k, own_rows, args.rerank)
    results = [[(gallery.path(m["id"]), m["distance"]) for m in matches] for matches in found]
    if gone := [str(path) for row in results for path, _ in row if not path.exists()]:
        progress.warn(f"Cannot find {some(gone)}. Give --images DIR, or run hhf index again.")
    if args.sheet:
        rows = [
            [(query, "query"), *((path, f"distance {distance}") for path, distance in row)]
            for query, row in zip(args.queries, results, strict=True)
        ]
        sheet.write(args.sheet, rows)
    if args.json:
        listed = [[{"path": str(path), "distance": d} for path, d in row] for row in results]
        print(json.dumps(listed, indent=2))
        return
    for query, row in zip(args.queries, results, strict=True):
        print(f"{progress.printable(str(query))}\n  rank  distance  path")
        for rank, (path, distance) in enumerate(row, 1):
            print(f"  {rank:4}  {distance:8}  {progress.printable(str(path))}")
