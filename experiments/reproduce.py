"""Make one of the paper's tables or figures (arXiv:2112.02225), with `hhf_jax.compare`.

    python experiments/reproduce.py cifar --dry-run
    python experiments/reproduce.py cifar --preset best --datasets cifar100 --seeds 3
    python experiments/reproduce.py tsne --dataset photos --freeze --image-size 75 --epochs 20

It takes every flag of `hhf train`, so anything can be tried small. The preset is `paper` unless
another is given. A table has our scores beside the published ones, and says what was really run.
"""

import argparse
import csv
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hhf_jax
from experiments import command, paper_figures
from hhf_jax.api import Comparison
from hhf_jax.cli.run_commands import add_settings, given_settings
from hhf_jax.config.settings import KEYWORDS, Source
from hhf_jax.data import sources
from hhf_jax.data.sources import named
from hhf_jax.report.grid_table import scores_of
from hhf_jax.report.table import Table, spread
from hhf_jax.runs.grid import Cell

TABLES = ("cifar", "imagenet-coco", "geometry", "delta")  # Tables I to IV, in published.csv
HEADER = ["Data", "Their backbone", "Loss", "Bits", "Measure", "Published", "Ours", "What we ran"]
PAIRS = ["dhn", "proxy-nca", "proxy-anchor", "hhf-dhn", "hhf-proxy-nca", "hhf-proxy-anchor"]
Published = dict[str, str]  # a row of published.csv


class Experiment(NamedTuple):
    """One grid of the paper's runs."""

    dataset: str
    backbone: str
    losses: list[str]
    lengths: list[int]
    deltas: list[float] | None = None


# The paper does not give the length for its last two figures, nor the backbone for the last.
FIGURES = {
    "hinge": [],
    "curves": [Experiment(x, "resnet50", PAIRS, [16, 32, 48, 64]) for x in ("imagenet100", "coco")],
    "retrieval": [Experiment("imagenet100", "resnet50", PAIRS, [48])],
    "tsne": [Experiment("cifar100", "inception_v3", PAIRS, [48])],
}


def published(args: argparse.Namespace) -> list[Published]:
    """Return the published scores of the table that is asked for, as far as the flags keep them."""
    with Path(__file__).with_name("published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["table"] == args.item]
    return [
        row
        for row in rows
        if row["dataset"] in (args.datasets or [row["dataset"]])
        and row["loss"] in (args.losses or [row["loss"]])
        and int(row["bits"]) in (args.lengths or [int(row["bits"])])
    ]


def experiments_for(args: argparse.Namespace) -> list[Experiment]:
    if args.item in FIGURES:
        figures = FIGURES[args.item]
        if getattr(args, "dataset", None):  # one set takes the place of them all
            figures = figures[:1]
        return [
            x._replace(losses=args.losses or x.losses, lengths=args.lengths or x.lengths)
            for x in figures
            if x.dataset in (args.datasets or [x.dataset])
        ]
    groups: dict[tuple[str, str], list[Published]] = defaultdict(list)
    for row in published(args):
        groups[row["dataset"], row["backbone"]].append(row)
    return [
        Experiment(
            dataset,
            backbone,
            list(dict.fromkeys(row["loss"] for row in rows)),
            sorted({int(row["bits"]) for row in rows}),
            [float(row["delta"]) for row in rows if row["delta"]],
        )
        for (dataset, backbone), rows in groups.items()
    ]


def arguments_for(experiment: Experiment, args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `compare`. Experiments that come to the same runs share a folder."""
    given = {"dataset": experiment.dataset, "preset": "paper"} | given_settings(args)
    if given["preset"] == "paper" and not given.keys() & {"backbone", "weights"}:
        has_it = experiment.backbone != "alexnet"
        given["backbone"] = experiment.backbone if has_it else "resnet50"
    name = "-".join(filter(None, [Path(given["dataset"]).stem, given.get("backbone")]))
    return given | {
        "out": args.out / given["preset"] / name,
        "losses": experiment.losses,
        "bits": experiment.lengths,
        "seeds": args.seeds,
        "vary": {"delta": experiment.deltas} if experiment.deltas else None,
    }


def check_data(dataset: str, data_dir: str | None) -> None:
    """Refuse data that is neither there nor to be downloaded."""
    if data_dir and not Path(data_dir).exists():
        raise hhf_jax.InputError(f"There is no --data-dir {data_dir}. Give the data's folder.")
    if not named.needs_download(source := Source(dataset, data_dir=data_dir)):
        sources.load(source)


def table_rows(rows: list[Published], found: Comparison) -> Iterator[list[str]]:
    for row in rows:
        name = f"{row['loss']}, delta {float(row['delta']):g}" if row["delta"] else row["loss"]
        (cell,) = (x for x in found.cells if (x.name, x.bits) == (name, int(row["bits"])))
        scores = scores_of(cell, row["metric"])
        ours = "failed" if cell.failure else spread(scores) if scores else "–"
        theirs = [row["dataset"], row["backbone"], name, row["bits"], row["metric"], row["value"]]
        yield [*theirs, ours, what_ran(cell)]


def what_ran(cell: Cell) -> str:
    """Describe a cell's data, model and protocol, which need not be those of the published row."""
    if not cell.results:
        return "–"
    return (
        "{dataset}, {model}, {epoch} epochs, mAP@{top_n}, {queries:,} queries in {database:,} items"
    ).format(**cell.results[0].scores)


def caption(args: argparse.Namespace) -> str:
    given = given_settings(args)
    preset = given.pop("preset", "paper")
    seeds = f"the mean ± standard deviation of {args.seeds} seeds" if args.seeds > 1 else "one seed"
    sentences = [
        "Published: the paper's own rows are the best of their last 29 epochs, and it quotes the "
        "others from their authors.",
        f"Ours: the last epoch, averaged over ties, from {seeds}, with the preset {preset}.",
    ]
    if preset != "paper":
        sentences.append("That preset has its own backbone and recipe, which are not the paper's.")
    if changed := sorted(given.keys() - {"data_dir", "workers"}):
        sentences.append(f"These settings were changed: {', '.join(changed)}.")
    return " ".join(sentences)


def reproduce(args: argparse.Namespace) -> int:
    experiments = experiments_for(args)
    if not experiments and args.item != "hinge":
        raise hhf_jax.InputError(
            f"In the paper, {args.item} has no row with those --datasets, --losses and --bits. "
            "Leave them out, and --dry-run shows its rows."
        )
    if args.dry_run:
        for experiment in experiments:
            arguments = arguments_for(experiment, args)
            check_data(arguments["dataset"], args.data_dir)
            print(
                f"{arguments['out']}: {', '.join(experiment.losses)}, at {experiment.lengths} bits"
            )
        return 0

    results = [hhf_jax.compare(**arguments_for(experiment, args)) for experiment in experiments]
    stem = args.out / f"{args.item}-{args.preset or 'paper'}"
    by_experiment = [
        [row for row in published(args) if (row["dataset"], row["backbone"]) == experiment[:2]]
        for experiment in experiments
    ]
    if args.item in TABLES:
        pairs = zip(by_experiment, results, strict=True)
        table = Table(caption(args), HEADER, [row for x in pairs for row in table_rows(*x)])
        table.save(stem, (".md", ".csv", ".tex"))
        print(table.markdown())
    if args.item == "delta":
        print(paper_figures.save(stem, paper_figures.delta, results, by_experiment))
    elif args.item in FIGURES:
        print(paper_figures.save(stem, getattr(paper_figures, args.item), results))
    return 1 if any(found.failures for found in results) else 0


parser = command.parser(__doc__, "runs/reproduce")
parser.add_argument("item", choices=(*TABLES, *FIGURES))
parser.add_argument("--seeds", type=int, default=1, metavar="N", help="how many to run (1)")
parser.add_argument("--datasets", nargs="+", metavar="D", help="only these of the paper's sets")
parser.add_argument("--losses", nargs="+", metavar="LOSS", help="only these losses")
parser.add_argument("--loss", dest="losses", action="append", help="the same, for one")
parser.add_argument("--bits", nargs="+", type=int, dest="lengths", help="only these lengths")
parser.add_argument("--dry-run", action="store_true", help="list the grids, and stop")
add_settings(parser, KEYWORDS.keys() - {"loss", "bits", "data_dir"})

if __name__ == "__main__":
    command.main(parser, reproduce)
