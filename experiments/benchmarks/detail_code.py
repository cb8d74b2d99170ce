"""Compare settings of the detail code and of the ranking.

    python -m experiments.benchmarks.detail_code labels.csv grocery@2 cifar100

Only training items take part. Each row changes one of the chosen values.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments import command, search_quality
from experiments.benchmarks.edits import EDITS
from experiments.search_quality import Collection, Head, Ranking
from hhf_jax.encoding.detail import LABEL_FREE, WITH_CLASSES
from hhf_jax.encoding.model import Model
from hhf_jax.report.table import Table

CAPTION = (
    "On validation queries, one seed. Each trial changes one setting: code_weight is the weight of "
    "the run's code, whitening the power p, turns the ITQ iterations, and advisers the number of "
    "neighbours for query expansion."
)


def trials(head: Head, model: Model) -> Iterator[tuple[str, Ranking]]:
    yield "the run's code alone", search_quality.by_code(head)
    yield "cosine of the features", search_quality.BY_FLOATS
    codes: dict[str, Head | Model] = {"run": head, "no run": model}
    for (name, code), chosen in zip(codes.items(), (WITH_CLASSES, LABEL_FREE), strict=True):
        weight = chosen.code_weight
        others: dict[str, Any] = {"code_weight": (weight / 2, weight * 2), "whitening": (0, 0.5)}
        others["advisers"] = (5 - chosen.advisers,)
        others["turns"] = (2 - chosen.turns,)
        yield f"{name}, as chosen", search_quality.by_both_codes(code, chosen)
        for key, values in others.items():
            for value in values:
                blend = chosen._replace(**{key: value})
                yield f"{name}, {key} {value:g}", search_quality.by_both_codes(code, blend)


def rows_of(collection: Collection, runs: Path) -> Iterator[tuple[str, dict[str, float]]]:
    if not collection.has_files:
        seen, unseen = search_quality.seen_and_unseen(collection)
        sides = {"seen mAP": seen.sides(), "unseen mAP": unseen.sides()}
        for name, rank in trials(seen.head(runs), seen.model):
            yield (
                name,
                {key: search_quality.class_scores(rank, *each)[0] for key, each in sides.items()},
            )
        return
    queries, database = collection.sides()
    copies = collection.edited(whole := database + queries, EDITS, seed=1)
    for name, rank in trials(collection.head(runs), collection.model):
        scores = dict(
            zip(
                ("mAP", "10 in 10"),
                search_quality.class_scores(rank, queries, database),
                strict=True,
            )
        )
        yield name, scores | {"original first": search_quality.original_first(rank, copies, whole)}


def benchmark(args: argparse.Namespace) -> None:
    model = search_quality.pretrained(args.model)
    rows = [
        [Path(spec).name, name, ", ".join(f"{key} {x:.3f}" for key, x in scores.items())]
        for spec in args.datasets
        for name, scores in rows_of(Collection.read(spec, args.data_dir, True, model), args.out)
    ]
    table = Table(CAPTION, ["Data", "Trial", "Scores"], rows)
    table.save(args.out / "detail-search")
    print(table.markdown())


if __name__ == "__main__":
    parser = command.parser(__doc__, "runs/similarity")
    parser.add_argument("datasets", nargs="+", metavar="D", help="each perhaps with @LABEL_COLUMN")
    parser.add_argument(
        "--model", default=search_quality.LITE0, help="a backbone, perhaps with @SIZE"
    )
    command.main(parser, benchmark)
