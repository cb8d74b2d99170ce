"""`--preset paper` for its whole schedule, with and without HHF, at a size that suits a CPU.

    python experiments/paper_schedule.py

EfficientNet-Lite0 at 32 px and 12 bits, on ten CIFAR-100 classes with 500 images each.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs
from experiments.jobs import Grid
from experiments.subsets import cifar100_subset
from experiments.tables import Table

RECIPE = {"preset": "paper", "backbone": "efficientnet_lite0", "image_size": 32, "bits": 12}
LOSSES = ("hhf-proxy-anchor", "proxy-anchor")
MEASURES = {"map": "mAP", "map_tie_aware": "Tie-aware mAP", "bit_bias": "Bit bias"}


def paper_schedule(args: argparse.Namespace, grid: Grid) -> list[str]:
    dataset = cifar100_subset(grid, 10, 500, args.dry_run)
    runs = [RECIPE | {"dataset": dataset, "loss": loss} for loss in LOSSES]
    if args.dry_run:
        grid.list_jobs(runs)
        return []
    failures = grid.run_all(runs[args.shard[0] :: args.shard[1]])
    table = Table(
        "Scores of the test queries after 100 epochs, one seed.",
        ["Loss", *MEASURES.values()],
        [[str(run["loss"]), *(grid.cell(run, measure) for measure in MEASURES)] for run in runs],
    )
    grid.publish(table, runs, "paper-schedule")
    return failures


if __name__ == "__main__":
    jobs.main(jobs.parser(__doc__), paper_schedule, backbones_train=True)
