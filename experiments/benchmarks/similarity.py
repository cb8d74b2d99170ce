"""Does a search find the similar picture? Our orders beside pHash and the float features.

    python -m experiments.benchmarks.similarity labels.csv grocery@2 cifar100

Sets of files get edited copies. Other sets train on three quarters of their classes.
"""

import argparse
from pathlib import Path

import imagehash
import numpy as np
from PIL import Image

from experiments import jobs, likeness
from experiments.benchmarks.edits import EDITS, OTHER_EDITS
from experiments.likeness import Collection, Head, Ranking, Side
from experiments.tables import Table
from hhf_jax.encoding import detail
from hhf_jax.retrieval import duplicates


def phash(side: Side) -> np.ndarray:
    images = (Image.open(x) if isinstance(x, str) else x for x in side.pictures)
    return np.stack([2.0 * imagehash.phash(image).hash.ravel() - 1 for image in images])


def orders(head: Head) -> dict[str, Ranking]:
    return {
        "`hhf search`, with a run": likeness.by_both_codes(head, detail.WITH_CLASSES),
        "`--order code`": likeness.by_code(head),
        "`hhf search`, no labels": likeness.by_both_codes(None, detail.LABEL_FREE),
        "Cosine of 1,280 floats": likeness.BY_FLOATS,
    }


def with_copies(collection: Collection, runs: Path, name: str) -> Table:
    queries, database = collection.sides()
    whole, rows = database + queries, []
    copies = [likeness.edited(whole, edits, seed=0) for edits in (EDITS, OTHER_EDITS)]
    rankings = orders(collection.head(runs)) | {"imagehash's pHash": likeness.by_product(phash)}
    for label, rank in rankings.items():
        firsts = [likeness.original_first(rank, each, whole) for each in copies]
        scores = *firsts, *likeness.class_scores(rank, queries, database)[::-1]
        rows.append([label, *(f"{score:.3f}" for score in scores)])
    found = [
        likeness.duplicate_scores(whole, copies[0], blend, duplicates.THRESHOLD)
        for blend in (detail.LABEL_FREE, detail.WITH_CLASSES)
    ]
    caption = f"{name}, {len(whole.labels):,} photos. " + (
        "With 150 copies added, `hhf duplicates` has a "
        "precision of {:.3f} and a recall of {:.3f}, or with a run {:.3f} and {:.3f}."
    ).format(*found[0], *found[1])
    return Table(caption, ["Order", "Original first", "With other edits", "10 in 10", "mAP"], rows)


def with_unseen_classes(collection: Collection, runs: Path, name: str) -> Table:
    seen, unseen = likeness.seen_and_unseen(collection)
    sides = seen.sides(), unseen.sides()
    rows = [
        [label, *(f"{likeness.class_scores(rank, *each)[0]:.3f}" for each in sides)]
        for label, rank in orders(seen.head(runs)).items()
    ]
    return Table(
        f"{name}, trained on 75% of its classes.", ["Order", "Seen mAP", "Unseen mAP"], rows
    )


def benchmark(args: argparse.Namespace, grid: jobs.Grid) -> list[str]:
    for spec in args.datasets:
        collection, name = Collection.read(spec, grid.data_dir, validation=False), Path(spec).name
        measure = with_copies if collection.has_files else with_unseen_classes
        print(measure(collection, grid.root, name).markdown(), flush=True)
    return []


if __name__ == "__main__":
    parser = jobs.parser(__doc__, grid=False)
    parser.add_argument("datasets", nargs="+", metavar="D", help="each perhaps with @LABEL_COLUMN")
    jobs.main(parser, benchmark)
