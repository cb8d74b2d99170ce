"""Training all layers beside a frozen backbone, at 64 px and 12 bits, on any data sets.

    python experiments/compare_finetune.py cifar100 grocery.csv

`--preset best` runs with timm's ResNet-50, and the other presets with EfficientNet-Lite0.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments import jobs
from experiments.jobs import Grid, Settings
from experiments.tables import Table

COMMON = {"image_size": 64, "bits": 12}
RESNET: Settings = {"preset": "best", "weights": "timm/resnet50.a1_in1k"}
RECIPES: dict[str, Settings] = {
    "tuned": {"preset": "tuned"},
    "finetune": {"preset": "finetune"},
    "cpu": {"preset": "cpu"},
    "finetune-hhf": {"preset": "finetune", "loss": "hhf-proxy-anchor"},
    "best-frozen": RESNET,
    "best-unfrozen": RESNET | {"freeze": False, "epochs": 4},
}


def flags(recipe: Settings) -> str:
    return " ".join(f"--no-{k}" if v is False else f"--{k} {v}" for k, v in recipe.items())


def compare_finetune(args: argparse.Namespace, grid: Grid) -> list[str]:
    rows = {
        name: [COMMON | recipe | {"dataset": dataset} for dataset in args.datasets]
        for name, recipe in RECIPES.items()
    }
    own = [run for name in args.recipes for run in rows[name]][args.shard[0] :: args.shard[1]]
    if args.dry_run:
        grid.list_jobs(own)
        return []
    failures = grid.run_all(own)

    def cell(run: Settings) -> str:
        tie_aware = f" ({grid.cell(run, 'map_tie_aware')})" if grid.scores(run) else ""
        return grid.cell(run) + tie_aware

    table = Table(
        "mAP over the whole database, with ties in database order (and tie-aware), one seed.",
        ["Flags", *(Path(dataset).name for dataset in args.datasets)],
        [[flags(RECIPES[name]), *map(cell, runs)] for name, runs in rows.items()],
    )
    grid.publish(table, [run for runs in rows.values() for run in runs], "finetune")
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    parser.add_argument("datasets", nargs="+", metavar="D", help="as for hhf train")
    parser.add_argument("--recipes", nargs="*", choices=RECIPES, default=RECIPES, metavar="NAME")
    jobs.main(parser, compare_finetune, backbones_train=True)
