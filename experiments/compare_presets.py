"""Score presets on test queries at 12 bits, and add the rows to one table.

    python experiments/compare_presets.py scenes.csv grocery,label_column=2,preset=finetune

"cifar100,per_class=N,queries=M" takes N training images and M test images of each class, as arrays.
Each row is kept in trials/presets.jsonl, and is not run again.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax

from experiments import jobs
from experiments.jobs import Grid, Settings
from experiments.subsets import cifar100_subset
from experiments.trials import Trials
from hhf_jax.config.settings import Options
from hhf_jax.runs import carry_out
from hhf_jax.runs.configuring import resolve


def trained_scores(settings: Settings) -> Settings:
    """Train at 12 bits in a temporary folder, and return the scores."""
    with tempfile.TemporaryDirectory() as folder:
        _, scores = carry_out.train(resolve({"bits": 12} | settings), Path(folder), Options())
    jax.clear_caches()  # otherwise compiled steps pile up
    return scores


def compare_presets(args: argparse.Namespace, grid: Grid) -> list[str]:
    def measure(name: str, settings: Settings) -> float:
        settings = {"dataset": name} | settings
        if "per_class" in settings:
            counts = settings.pop("per_class"), settings.pop("queries")
            settings["dataset"] = cifar100_subset(grid.data_dir, *counts, validation=False)
        elif name.startswith("cifar"):
            settings["data_dir"] = grid.data_dir
        return trained_scores(settings)["map"]

    trials = Trials(args.results / "trials" / "presets.jsonl", measure)
    for spec in args.datasets:
        settings = jobs.data_settings(spec)
        print(f"{trials(settings.pop('dataset'), settings):.3f} {spec}", flush=True)
    return []


if __name__ == "__main__":
    parser = jobs.parser(__doc__, grid=False)
    parser.add_argument("datasets", nargs="+", metavar="D", help=jobs.DATA_HELP)
    jobs.main(parser, compare_presets, backbones_train=True)
