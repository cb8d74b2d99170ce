"""The subcommands that make and read indexes."""

import argparse
import io
import json
import os
import sys
from pathlib import Path

import hhf_jax
from hhf_jax.cli import embedding_commands
from hhf_jax.encoding.encoder import model_of
from hhf_jax.errors import InputError, a_few, needing
from hhf_jax.index import index_files, search_codes
from hhf_jax.index.export import write as write_export
from hhf_jax.models.precision import PRECISIONS
from hhf_jax.photos import sheet
from hhf_jax.photos.duplicates import THRESHOLD, finder, listing
from hhf_jax.photos.gallery import Gallery
from hhf_jax.photos.ranking import ORDERS
from hhf_jax.system import cache as cache_folder
from hhf_jax.system.progress import note, printable, warn

ORDER = "by both codes (similar, the default), or by the distance of the main code alone"
ID_COLUMN = "for embeddings: the column or array of ids, or none to number the rows (id)"
SHEET = "also save a contact sheet, as .png or .jpg"


def index_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, nargs="?", metavar="RUN", help="without one, an index needs no labels")
    add("items", type=Path, metavar="ITEMS", help="a folder of pictures, or a file of embeddings")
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
    add("--refit", action="store_true", help="fit the codes anew, which makes exports stale")
    add("--precision", choices=PRECISIONS, help="bfloat16 is faster, with slightly other codes")
    add("--bits", type=int, metavar="K", help="for embeddings: up to 1,024 bits an item (256)")
    add("--id-column", metavar="NAME", help=ID_COLUMN)
    add("--workers", type=int, metavar="N", help="threads that read images (about one a core)")


def index(args: argparse.Namespace) -> None:
    if embedding_commands.could_hold_embeddings(args.items):
        return embedding_commands.index(args)
    embedding_commands.refuse_flags(args, ("bits", "id_column"), "pictures")
    names = "backbone", "weights", "precision", "exclude", "workers", "refit"
    encoder = args.run and hhf_jax.load(args.run)
    options = {x: getattr(args, x) for x in names}
    gallery = Gallery.build(args.items, args.out, encoder, **options)
    assert gallery.changes is not None
    counts = ", ".join(f"{count:,} {name}" for name, count in gallery.changes._asdict().items())
    print(f"{args.out} holds {len(gallery):,} images: {counts}.")


def _add_index(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    parser.add_argument("--images", type=Path, help="where the indexed folder is, if it has moved")


def search_flags(parser: argparse.ArgumentParser) -> None:
    _add_index(parser)
    add = parser.add_argument
    add("queries", type=Path, nargs="+", metavar="QUERY", help="pictures, folders or embeddings")
    add("--id-column", metavar="NAME", help=ID_COLUMN)
    add("-k", type=int, metavar="N", help="results for each query (10)")
    add("--radius", type=int, metavar="R", help="only results within this distance: all, or -k")
    add("--among", action="append", metavar="FOLDER", help="search only here. It can be repeated")
    add("--order", choices=ORDERS, help=ORDER)
    add("--json", action="store_true", help="print a list for each query, as JSON")
    add("--sheet", type=Path, metavar="FILE", help=SHEET)


def search(args: argparse.Namespace) -> None:
    if not index_files.takes_images(args.index):
        return embedding_commands.search(args)
    embedding_commands.refuse_flags(args, ["id_column"], "pictures")
    if args.sheet:
        sheet.check_target(args.sheet)
    k = 10 if args.k is None and args.radius is None else args.k
    gallery = Gallery(args.index, args.images)
    options = {name: getattr(args, name) for name in ("order", "radius", "among")}
    results = gallery.search_files(args.queries, k, **options)
    if gone := [str(m.path) for _, row in results for m in row if not os.path.exists(m.path)]:
        warn(f"Cannot find {a_few(gone)}. Give --images DIR, or run hhf index again.")
    if args.sheet:
        sheet.write_matches(args.sheet, results)
    if args.json:
        listed = [[{"path": m.path, **m.scores(), "query": x} for m in row] for x, row in results]
        return print(json.dumps(listed, indent=2, default=str))
    for query, row in results:
        print(f"{printable(str(query))}\n  rank  likeness  distance  path")
        for rank, match in enumerate(row, 1):
            path = printable(str(match.path))
            print(f"  {rank:4}  {match.likeness:8.3f}  {match.distance:8}  {path}")


def duplicates_flags(parser: argparse.ArgumentParser) -> None:
    _add_index(parser)
    add = parser.add_argument
    output = parser.add_mutually_exclusive_group().add_argument
    keep = "make this folder's files the keepers, and never extras. It may be repeated"
    add("--keep", type=Path, action="append", default=[], metavar="FOLDER", help=keep)
    add("--threshold", type=float, help=f"0.3 is strict, and 0.8 loose ({THRESHOLD})")
    add("--sheet", type=Path, metavar="FILE", help=SHEET)
    output("--json", action="store_true", help="print each file's path and kind, by group, as JSON")
    output("--extras", action="store_true", help="print the files that can go, for xargs -0")


def duplicates(args: argparse.Namespace) -> None:
    if args.sheet:
        sheet.check_target(args.sheet)
    found = finder.find(Gallery(args.index, args.images), args.threshold, args.keep)
    if args.sheet:
        sheet.write_groups(args.sheet, found.groups)
    if args.extras:  # they are absolute, so that none is mistaken for a flag
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(
                encoding=sys.getfilesystemencoding(), errors="surrogateescape", newline=""
            )
        print(end="".join(f"{file.path.absolute()}\0" for file in found.extras()), flush=True)
    elif args.json:
        listed = [
            [{"path": str(x.file.path), "kind": x.kind, "extra": x.is_extra} for x in group]
            for group in found.groups
        ]
        print(json.dumps(listed, indent=2))
    elif found.groups:
        _print_table(found.groups)
    (note if args.extras or args.json or not found.groups else print)(found.summary())


def _print_table(groups: list[listing.Group]) -> None:
    rows: list[tuple[str, ...]] = [("group", "kind", "extra", "pixels", "bytes", "date", "path")]
    for number, group in enumerate(groups, 1):
        for member in group:
            path = printable(str(member.file.path))
            extra = "yes" if member.is_extra else ""
            rows.append((str(number), member.label, extra, *member.sizes, member.file.date, path))
        rows.append(("",) * len(rows[0]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, path in rows:
        padded = (f"{x:{side}{n}}" for x, side, n in zip(cells, "><<>><", widths, strict=False))
        print("  ".join([*padded, path]) if path else "")


def export_flags(parser: argparse.ArgumentParser) -> None:
    _add_index(parser)
    kinds = ".parquet, .tsv (for Postgres), .csv or .npz. The encoder, also a run's, goes to .onnx"
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help=kinds)


def export(args: argparse.Namespace) -> None:
    is_model = args.out.suffix.lower() == ".onnx"
    is_run = (args.index / "config.json").exists()
    if is_run and not is_model:
        raise InputError(
            f"{args.index} is a run, which holds a model and no codes. For the model, give --out a "
            ".onnx file. For codes, export an index: hhf index makes one."
        )
    if not is_model:
        pieces = index_files.streamed(args.index, args.images)
    elif is_run:
        pieces = index_files.empty(model_of(hhf_jax.load(args.index))).pieces
    else:
        pieces = index_files.read(args.index).pieces
    facts = search_codes.description(write_export(pieces, args.out))
    what = "the encoder of codes" if is_model else "codes"
    maker = f", from the model {facts['model_id']}" if facts["model_id"] else ""
    print(f"{args.out} holds {what} of {facts['search_bits']} bits{maker}.")


def serve_flags(parser: argparse.ArgumentParser) -> None:
    _add_index(parser)
    parser.add_argument("--order", choices=ORDERS, help=ORDER)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (127.0.0.1)")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port (8000)")


def serve(args: argparse.Namespace) -> None:
    with needing("serve", "The server"):
        from hhf_jax.photos.server import app
    app.serve(Gallery(args.index, args.images), args.host, args.port, args.order)


def cache_flags(parser: argparse.ArgumentParser) -> None:
    about = "what to delete (features and compiled)"
    parser.add_argument("--clear", nargs="*", choices=(*cache_folder.KINDS, "all"), help=about)


def cache(args: argparse.Namespace) -> None:
    asked = [] if args.clear is None else args.clear or cache_folder.RECOMPUTED
    print(cache_folder.folder())
    for kind in cache_folder.KINDS:
        if kind in asked or "all" in asked:
            cache_folder.clear(kind)
        print(f"  {kind:9}{sum(x.size for x in cache_folder.entries(kind)) / 1e6:12,.1f} MB")
    print(f"Features and programs stay within {cache_folder.limit() / 1e9:g} GB (HHF_CACHE_GB).")
