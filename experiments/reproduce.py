"""Run one of the paper's four tables as a resumable grid, and print ours beside its figures.

    python experiments/reproduce.py cifar --preset paper --dry-run
    python experiments/reproduce.py cifar --preset best --datasets cifar100 --seeds 3

The published figures, in published.csv, are from Tables I to IV of arXiv:2112.02225.
"""

import argparse
import csv
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs, tune_best
from experiments.jobs import MOST_SEEDS, Grid, Settings
from hhf_jax.config.presets import PRESETS
from hhf_jax.report.table import Table, spread

TABLES = ("cifar", "imagenet-coco", "geometry", "delta")
PAPER_LOSSES = ("proxy-anchor", "hhf-proxy-anchor", "proxy-nca", "hhf-proxy-nca", "dhn", "hhf-dhn")
LOSSES = (*PAPER_LOSSES, "orthohash")  # the last is a strong rival, for comparison with `best`
METRICS = {"map": "mAP", "hpe": "HPE", "eta_global": "η global", "eta_local": "η local"}


class Cell(NamedTuple):
    dataset: str
    backbone: str
    loss: str
    metric: str
    bits: int
    delta: str  # empty for the default

    def settings(self, preset: str, seed: int) -> Settings:
        chosen = {name: getattr(self, name) for name in ("dataset", "backbone", "loss", "bits")}
        options = {"delta": float(self.delta)} if self.delta else {}
        if preset == "best":
            searched = tune_best.chosen(self.loss, self.bits)
            chosen, options = searched | chosen, searched["loss_options"] | options
        return chosen | {"preset": preset, "seed": seed, "loss_options": options}

    @property
    def column(self) -> str:
        return f"δ = {self.delta}" if self.delta else f"{self.bits} bits"


def published(table: str) -> dict[Cell, float]:
    with Path(__file__).with_name("published.csv").open() as file:
        return {
            Cell(
                r["dataset"], r["backbone"], r["loss"], r["metric"], int(r["bits"]), r["delta"]
            ): float(r["value"])
            for r in csv.DictReader(file)
            if r["table"] == table
        }


def plan(table: str, preset: str) -> dict[Cell, Cell]:
    """Map each of our cells to the paper's cell that it is compared with."""
    theirs = list(published(table))
    if preset == "paper":
        return {cell: cell for cell in theirs}
    if table == "cifar":  # the paper has only the two Proxy-Anchor rows
        losses = LOSSES if preset == "best" else PAPER_LOSSES
        theirs = [cell._replace(loss=loss) for loss, cell in product(losses, theirs)]
    ours = [cell._replace(backbone=PRESETS[preset]["backbone"]) for cell in theirs]
    if table == "geometry":  # the paper's is on ImageNet, which is too large for a CPU
        ours = [cell._replace(dataset="cifar100") for cell in ours]
    return dict(zip(ours, theirs, strict=True))


def tabulate(table: str, preset: str, cells: dict[Cell, Cell], grid: Grid) -> Table:
    figures, columns = published(table), list(dict.fromkeys(cell.column for cell in cells))
    rows = []
    for key in dict.fromkeys(cell[:4] for cell in cells):
        row = [cell for cell in cells if cell[:4] == key]
        found = [[grid.scores(c.settings(preset, seed)) for seed in range(MOST_SEEDS)] for c in row]
        values = [
            [s[row[0].metric] for s in scores if s and s[row[0].metric] is not None]
            for scores in found
        ]
        seeds = "–".join(map(str, sorted({min(map(len, values)), max(map(len, values))})))
        ours, theirs = row[0], cells[row[0]]
        what = [ours.loss, METRICS[ours.metric]]
        rows.append(
            [*what, ours.dataset, f"{preset}, {ours.backbone}", seeds, *map(spread, values)]
        )
        if theirs in figures:
            recipe = "published" if preset == "paper" else "published, other recipe"
            known = [f"{figures[cells[cell]]:.3f}" for cell in row]
            rows.append([*what, theirs.dataset, f"{recipe}, {theirs.backbone}", "", *known])
    caption = (
        "Ours: the last epoch, ties in database order, mean ± standard deviation over seeds. "
        "Published: the best of the last 29 epochs."
    )
    if preset == "best":
        caption += (
            " The recipes differ: ours trains a small head on frozen DINOv2-small features, "
            "and the paper fine-tunes the whole of another network."
        )
    return Table(caption, ["Loss", "Measure", "Data", "Recipe", "Seeds", *columns], rows)


def reproduce(args: argparse.Namespace, grid: Grid) -> list[str]:
    cells = plan(args.table, args.preset)
    known = sorted({cell.dataset for cell in cells})
    if set(args.datasets or ()) - set(known):
        return [f"--datasets for this table are among: {', '.join(known)}."]
    cells = {c: theirs for c, theirs in cells.items() if c.dataset in (args.datasets or known)}
    runs = list(dict.fromkeys(cell._replace(metric="") for cell in cells))
    wanted = [
        c.settings(args.preset, seed)
        for seed in range(args.seeds)
        for c in runs
        if c.loss in args.losses
    ]
    wanted = wanted[args.shard[0] :: args.shard[1]]
    if args.dry_run:
        grid.list_jobs(wanted)
        return []
    failures = grid.run_all(wanted)
    table = tabulate(args.table, args.preset, cells, grid)
    stem = args.results / f"{args.table}-{args.preset}"
    table.save(stem, (".md", ".csv", ".tex"))
    every = [cell.settings(args.preset, seed) for cell in runs for seed in range(MOST_SEEDS)]
    grid.write_records(every, stem.with_suffix(".jsonl"))
    print(getattr(table, args.format)())
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    add = parser.add_argument
    add("table", choices=TABLES)
    add("--preset", choices=("paper", "finetune", "best"), default="paper")
    jobs.add_seeds(parser)
    add("--datasets", nargs="+", metavar="D", help="only these data sets")
    add(
        "--losses", nargs="+", choices=LOSSES, default=LOSSES, metavar="NAME", help="run only these"
    )
    add(
        "--format",
        choices=("markdown", "csv", "latex"),
        default="markdown",
        help="to print; all are saved",
    )
    jobs.main(parser, reproduce)
