"""The search behind `--preset finetune`, on validation queries, with Lite0 at 64 px and 12 bits.

    python experiments/tune_finetune.py

Each trial changes an earlier one. They run for three epochs on 100 images of each CIFAR-100 class.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs
from experiments.jobs import Grid, Settings
from experiments.subsets import cifar100_subset
from experiments.tables import Table

COMMON = {"protocol": "validation", "image_size": 64, "bits": 12}
START: Settings = {
    "preset": "finetune", "epochs": 3, "min_steps": 0, "batch_size": 64, "head_steps": 1500,
    "refit_head": False, "statistics": "rebased", "crop": 0.6, "dropout": 0.2,
    "learning_rate": 0.003, "backbone_rate": 0.2, "clip_norm": 1.0,
}  # fmt: skip
# name: (the trial that it changes, the change)
TRIALS: dict[str, tuple[str | None, Settings]] = {
    "frozen": (None, {"preset": "tuned"}),
    "A": (None, START),
    "B": ("A", {"statistics": "batch"}),
    "C": ("A", {"crop": 1.0}),
    "D": ("A", {"crop": 0.8, "refit_head": True}),
    "E": ("D", {"backbone_rate": 0.4}),
    "F": ("D", {"loss": "hhf-proxy-anchor"}),
    "G": ("D", {"loss": "proxy-anchor"}),
}


def settings_of(name: str) -> Settings:
    parent, change = TRIALS[name]
    return (settings_of(parent) if parent else COMMON) | change


def describe(name: str) -> str:
    parent, change = TRIALS[name]
    return f"{parent} with " * bool(parent) + ", ".join(f"{k} {v}" for k, v in change.items())


def tune(args: argparse.Namespace, grid: Grid) -> list[str]:
    data = {"dataset": cifar100_subset(grid, 100, 100, args.dry_run)}
    runs = {name: data | settings_of(name) for name in TRIALS}
    own = [runs[name] for name in args.trials][args.shard[0] :: args.shard[1]]
    if args.dry_run:
        grid.list_jobs(own)
        return []
    failures = grid.run_all(own)
    table = Table(
        "Tie-aware mAP of 1,000 validation queries among the 9,000 training images, one seed.",
        ["Trial", "Settings", "mAP"],
        [[name, describe(name), grid.cell(run, "map_tie_aware")] for name, run in runs.items()],
    )
    grid.publish(table, runs.values(), "finetune-search")
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=TRIALS, metavar="NAME")
    jobs.main(parser, tune, backbones_train=True)
