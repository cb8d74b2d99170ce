"""Does the wide code harm a search among classes that training never saw?

    python -m experiments.benchmarks.unseen_search grocery@2 cifar100

`best` trains on three quarters of a set's classes, with and without the wide code. Then both those
classes and the others are searched, in the order of `hhf search` and by the run's code alone.
"""

import argparse
from itertools import product
from pathlib import Path

from experiments import command, search_quality
from experiments.search_quality import Collection
from hhf_jax.config.presets import BEST
from hhf_jax.encoding import detail
from hhf_jax.report.table import Table

HEADER = ["Data", "Bits", "--wide-bits", "Seen: search", "code", "Unseen: search", "code"]


def rows_of(collection: Collection, name: str, runs: Path) -> list[list[str]]:
    seen, unseen = search_quality.seen_and_unseen(collection)
    rows = []
    for bits, wide_bits in product((12, 48), (BEST["wide_bits"], 0)):
        head = seen.head(runs, {"preset": "best", "bits": bits, "wide_bits": wide_bits})
        by_search = search_quality.by_both_codes(head, detail.WITH_CLASSES)
        scores = [
            search_quality.class_scores(rank, *part.sides())[0]
            for part in (seen, unseen)
            for rank in (by_search, search_quality.by_code(head))
        ]
        rows.append([name, str(bits), str(wide_bits), *(f"{score:.3f}" for score in scores)])
    return rows


def benchmark(args: argparse.Namespace) -> None:
    model = search_quality.pretrained(args.model)
    rows = []
    for spec in args.datasets:
        collection = Collection.read(spec, args.data_dir, args.validation, model)
        rows += rows_of(collection, Path(spec).name, args.out)
    queries = "validation" if args.validation else "test"
    table = Table(f"mAP of {queries} queries, with {args.model} and one seed.", HEADER, rows)
    table.save(args.out / "unseen-search")
    print(table.markdown())


if __name__ == "__main__":
    parser = command.parser(__doc__, "runs/unseen-search")
    add = parser.add_argument
    add("datasets", nargs="+", metavar="D", help="each perhaps with @LABEL_COLUMN")
    add("--model", default="dinov2_small@224", metavar="M", help="a backbone, perhaps with @SIZE")
    add("--validation", action="store_true", help="use training items as the queries")
    command.main(parser, benchmark)
