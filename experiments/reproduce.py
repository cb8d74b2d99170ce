"""Run one of the paper's four tables with `hhf_jax.compare`, and print ours beside its figures.

    python experiments/reproduce.py cifar --preset paper --dry-run
    python experiments/reproduce.py cifar --preset best --datasets cifar100 --seeds 3

The published figures, in published.csv, are from Tables I to IV of arXiv:2112.02225.
"""

import argparse
import csv
import sys
from collections import defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hhf_jax
from experiments import command
from hhf_jax.api import Comparison
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.sources import named
from hhf_jax.report.table import Table, spread

HEADER = ["Data", "Their backbone", "Loss", "Bits", "Measure", "Published", "Ours", "Our run"]
CAPTION = (
    "Published: the best of the last 29 epochs. Ours: the last epoch, averaged over ties, "
    "as the mean ± standard deviation of {seeds} seed(s), with the preset {preset}."
)
OTHER_RECIPE = " That preset has its own backbone and recipe, which are not the paper's."
Figure = dict[str, str]  # a row of published.csv


def published(args: argparse.Namespace) -> dict[tuple[str, str], list[Figure]]:
    """Return the figures that are asked for, by data set and backbone."""
    groups = defaultdict(list)
    with Path(__file__).with_name("published.csv").open() as file:
        for x in csv.DictReader(file):
            asked = ((x["dataset"], args.datasets), (x["loss"], args.losses))
            if x["table"] == args.table and all(not only or name in only for name, only in asked):
                groups[x["dataset"], x["backbone"]].append(x)
    if not groups:
        raise hhf_jax.InputError("This table has no such --datasets or --losses. Leave them out.")
    return groups


def row_name(figure: Figure) -> str:
    return figure["loss"] + f", δ = {figure['delta']}" * bool(figure["delta"])


def check(dataset: str, data_dir: str | None) -> None:
    """Refuse data that is neither there nor to be downloaded."""
    if data_dir and not Path(data_dir).exists():
        raise hhf_jax.InputError(f"There is no --data-dir {data_dir}. Give the data's folder.")
    if not named.needs_download(source := Source(dataset, data_dir=data_dir)):
        sources.load(source)


def what_ran(found: Comparison, cell: tuple[str, int]) -> str:
    """Describe a cell's model and protocol, which need not be those of the published figure."""
    if not found.scores[cell]:
        return "–"
    scores = found.scores[cell][0]
    sizes = f"{scores['queries']:,} queries in {scores['database']:,} items"
    return f"{scores['model']}, mAP@{scores['top_n']}, {sizes}"


def reproduce(args: argparse.Namespace) -> int:
    is_paper = args.preset == "paper"
    rows = []
    status = 0
    listed = set()  # under another preset, the paper's two backbones share a grid
    for (dataset, backbone), figures in published(args).items():
        losses = {
            row_name(x): {"loss": x["loss"], "delta": float(x["delta"]) if x["delta"] else None}
            for x in figures
        }
        lengths = sorted({int(x["bits"]) for x in figures})
        out = args.out / args.preset / (f"{dataset}-{backbone}" if is_paper else dataset)
        given = {"preset": args.preset, "data_dir": args.data_dir}
        given["backbone"] = backbone if is_paper else None
        if args.dry_run:
            if out not in listed:
                check(dataset, args.data_dir)
                print(f"{out}: {'; '.join(losses)}, at {lengths} bits")
            listed.add(out)
            continue
        found = hhf_jax.compare(
            dataset, out, losses=losses, bits=lengths, seeds=args.seeds, **given
        )
        status |= bool(found.failures)
        for x in figures:
            cell = row_name(x), int(x["bits"])
            ours = [seed[x["metric"]] for seed in found.scores[cell]]
            shown = "failed" if cell in found.failures else spread(ours)
            row = [dataset, backbone, cell[0], x["bits"], x["metric"], x["value"], shown]
            rows.append([*row, what_ran(found, cell)])
    if rows:
        table = Table(CAPTION.format(**vars(args)) + OTHER_RECIPE * (not is_paper), HEADER, rows)
        table.save(args.out / f"{args.table}-{args.preset}", (".md", ".csv", ".tex"))
        print(table.markdown())
    return status


parser = command.parser(__doc__, "runs/reproduce")
parser.add_argument("table", choices=("cifar", "imagenet-coco", "geometry", "delta"))
parser.add_argument("--preset", choices=("paper", "finetune", "best"), default="paper")
parser.add_argument("--seeds", type=int, default=1, metavar="N", help="how many to run (1)")
parser.add_argument("--datasets", nargs="+", metavar="D", help="only these data sets")
parser.add_argument("--losses", nargs="+", metavar="LOSS", help="only these losses")
parser.add_argument("--dry-run", action="store_true", help="list the grids, and stop")

if __name__ == "__main__":
    command.main(parser, reproduce)
