"""Does a search find the similar picture? This measures our orders, pHash and the float features.

    python -m experiments.benchmarks.similarity labels.csv grocery@2 cifar100

A set of files is also searched with edited copies. Any other set is used to train on three quarters
of its classes, and the rest are searched unseen.

With --compare, it measures only the search with no labels, for several models on a sample of each
set. The default index's image size was chosen so, with --validation.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import imagehash
import numpy as np
from PIL import Image

from experiments import command, search_quality
from experiments.benchmarks.edits import EDITS, OTHER_EDITS
from experiments.search_quality import Collection, Ranking, Side
from hhf_jax.encoding import detail
from hhf_jax.report.table import Table

CLASSES = 20  # limits on the sample of --compare
DATABASE = 500
QUERIES = 150
ORIGINALS = 50


def phash(side: Side) -> np.ndarray:
    images = (Image.open(x) if isinstance(x, str) else x for x in side.pictures)
    return np.stack([2.0 * imagehash.phash(image).hash.ravel() - 1 for image in images])


def orders(collection: Collection, runs: Path) -> dict[str, Ranking]:
    head = collection.head(runs)
    return {
        "hhf search, with a run": search_quality.by_both_codes(head, detail.WITH_CLASSES),
        "--order code": search_quality.by_code(head),
        "hhf search, no labels": search_quality.by_both_codes(collection.model, detail.LABEL_FREE),
        "Cosine of the floats": search_quality.BY_FLOATS,
    }


def scores(rank: Ranking, queries: Side, database: Side, copies: list[Side]) -> list[str]:
    firsts = [search_quality.original_first(rank, each, database + queries) for each in copies]
    return [
        f"{x:.3f}" for x in (*firsts, *search_quality.class_scores(rank, queries, database)[::-1])
    ]


def with_copies(collection: Collection, runs: Path, name: str) -> Table:
    queries, database = collection.sides()
    whole = database + queries
    copies = [collection.edited(whole, edits, seed=0) for edits in (EDITS, OTHER_EDITS)]
    rankings = orders(collection, runs) | {"imagehash's pHash": search_quality.by_product(phash)}
    rows = [[label, *scores(rank, queries, database, copies)] for label, rank in rankings.items()]
    caption = f"{name}, {len(whole.labels):,} photos."
    return Table(caption, ["Order", "Original first", "With other edits", "10 in 10", "mAP"], rows)


def with_unseen_classes(collection: Collection, runs: Path, name: str) -> Table:
    seen, unseen = search_quality.seen_and_unseen(collection)
    sides = seen.sides(), unseen.sides()
    rows = [
        [label, *(f"{search_quality.class_scores(rank, *each)[0]:.3f}" for each in sides)]
        for label, rank in orders(seen, runs).items()
    ]
    return Table(
        f"{name}, trained on 75% of its classes.", ["Order", "Seen mAP", "Unseen mAP"], rows
    )


def models_compared(
    collections: dict[str, Collection], specs: list[str], validation: bool
) -> Table:
    """Compare models. Validation leaves out the other edits, which take no part in any choice."""
    edits = {"Original first": EDITS} | ({} if validation else {"With other edits": OTHER_EDITS})
    models = {spec: search_quality.pretrained(spec) for spec in specs}
    rows = []
    for name, collection in collections.items():
        for spec, model in models.items():
            sample = replace(collection, model=model).sampled(CLASSES, DATABASE, QUERIES)
            queries, database = sample.sides()
            whole = database + queries
            seed = int(validation)
            copies = [sample.edited(whole, each, seed, ORIGINALS) for each in edits.values()]
            rank = search_quality.by_both_codes(model, detail.LABEL_FREE)
            rows.append([name, spec, *scores(rank, queries, database, copies)])
    caption = (
        f"hhf search with no labels, on {'validation' if validation else 'test'} queries. Each "
        f"sample has at most {CLASSES} classes, {DATABASE} items and {QUERIES} queries, and "
        f"{ORIGINALS} of its photos are edited."
    )
    return Table(caption, ["Data", "Model", *edits, "10 in 10", "mAP"], rows)


def benchmark(args: argparse.Namespace) -> None:
    model = search_quality.pretrained(args.model)
    collections = {
        Path(spec).name: Collection.read(spec, args.data_dir, args.validation, model)
        for spec in args.datasets
    }
    if args.compare:
        table = models_compared(collections, args.compare, args.validation)
        table.save(args.out / f"index-models-{'validation' if args.validation else 'test'}")
        print(table.markdown())
        return
    for name, collection in collections.items():
        measure = with_copies if collection.has_files else with_unseen_classes
        print(measure(collection, args.out, name).markdown(), flush=True)


if __name__ == "__main__":
    parser = command.parser(__doc__, "runs/similarity")
    add = parser.add_argument
    add("datasets", nargs="+", metavar="D", help="each perhaps with @LABEL_COLUMN")
    add("--model", default=search_quality.LITE0, metavar="M", help="a backbone, perhaps with @SIZE")
    add("--compare", nargs="+", metavar="M", help="compare these backbones, on sets of files")
    add("--validation", action="store_true", help="use training items as the queries")
    command.main(parser, benchmark)
