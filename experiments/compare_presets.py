"""The frozen presets `cpu`, `tuned` and `best`, at 12 and 48 bits, on any data sets.

    python experiments/compare_presets.py cifar100 labels.csv --few cifar100 --protocol validation

Choose recipes on `--protocol validation`, and report on `standard`.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from experiments import jobs
from experiments.jobs import MOST_SEEDS, Grid, Settings
from experiments.tables import Table, spread
from hhf_jax.data import sources
from hhf_jax.data.dataset import Source
from hhf_jax.models import weights
from hhf_jax.runs.resolution import resolve
from hhf_jax.system import storage

PRESETS = ("cpu", "tuned", "best")
COLUMNS = list(product((12, 48), PRESETS))
FEW = 20


def write_few(name: str, preset: str, path: Path, grid: Grid) -> None:
    """Save a preset's features of each class's first 20 training images, and of all the queries."""
    dataset = sources.load(Source(name, grid.data_dir))
    assert dataset.split is not None, "--few needs a data set with a split"
    train, query, labels = dataset.split.train, dataset.split.query, dataset.labels
    few = np.concatenate([train[labels[train] == c][:FEW] for c in np.unique(labels)])
    config = resolve({"dataset": name, "preset": preset})
    extractor = config.extractor(weights.load_backbone(config.backbone, config.weights), None)
    features = extractor.cached(dataset.items, np.r_[few, query])
    parts = {"x_train": features.read(few, 0), "x_test": features.read(query, 0)}
    storage.write_arrays(path, parts | {"y_train": labels[few], "y_test": labels[query]})


def cell(run: Settings, grid: Grid) -> str:
    """Format a run's mAP, as the mean over seeds if several have been run."""
    found = [grid.scores(run | {"seed": seed}) for seed in range(MOST_SEEDS)]
    maps = [scores["map"] for scores in found if scores]
    return f"{spread(maps)} ({len(maps)} seeds)" if len(maps) > 1 else grid.cell(run)


def compare_presets(args: argparse.Namespace, grid: Grid) -> list[str]:
    def row(data: dict[str, Settings]) -> list[Settings]:
        return [data[p] | {"protocol": args.protocol, "bits": k, "preset": p} for k, p in COLUMNS]

    rows = {
        Path(spec).name: row(dict.fromkeys(PRESETS, jobs.data_settings(spec)))
        for spec in args.datasets
    }
    if args.few:
        file = f"{Path(args.few).stem}-{FEW}-a-class.npz"
        paths = {preset: grid.root / "features" / preset / file for preset in PRESETS}
        for preset in () if args.dry_run else args.presets:
            if not paths[preset].exists():
                write_few(args.few, preset, paths[preset], grid)
        few = {preset: {"dataset": str(path)} for preset, path in paths.items()}
        rows[f"{args.few}, {FEW} images a class"] = row(few)
    runs = [run | {"seed": s} for s in range(MOST_SEEDS) for row in rows.values() for run in row]
    wanted = [run for run in runs if run["preset"] in args.presets and run["seed"] < args.seeds]
    own = wanted[args.shard[0] :: args.shard[1]]
    if args.dry_run:
        grid.list_jobs(own)
        return []
    failures = grid.run_all(own)
    table = Table(
        f"mAP over the whole database, ties in database order, {args.protocol} protocol. "
        "A cell with several seeds has their mean ± half their range. The others have one seed.",
        ["Data", *(f"{preset}, {bits} bits" for bits, preset in COLUMNS)],
        [[name, *(cell(run, grid) for run in row)] for name, row in rows.items()],
    )
    grid.publish(table, runs, f"presets-{args.protocol}")
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    parser.add_argument("datasets", nargs="*", metavar="D", help=jobs.DATA_HELP)
    parser.add_argument("--presets", nargs="*", choices=PRESETS, default=PRESETS, help="to run")
    parser.add_argument("--few", metavar="D", help=f"also this set, cut to {FEW} images a class")
    parser.add_argument("--protocol", default="standard")
    jobs.add_seeds(parser)
    jobs.main(parser, compare_presets)
