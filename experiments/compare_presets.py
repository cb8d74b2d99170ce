"""`--preset tuned` beside `--preset cpu`, at 12 and 48 bits, on any data sets.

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
from experiments.jobs import Grid, Settings
from experiments.tables import Table
from hhf_jax.data import sources
from hhf_jax.data.dataset import Source
from hhf_jax.encoding.features import Extractor
from hhf_jax.models import weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.system import storage

COLUMNS = list(product((12, 48), ("cpu", "tuned")))
FEW = 20


def few_of_each_class(name: str, grid: Grid, dry_run: bool) -> str:
    """Lite0's features of the first 20 training images of each class, and of all the queries."""
    path = grid.root / f"{Path(name).stem}-{FEW}-a-class.npz"
    if not (path.exists() or dry_run):
        dataset = sources.load(Source(name, grid.data_dir))
        assert dataset.split is not None, "--few needs a data set with a split"
        train, query, labels = dataset.split.train, dataset.split.query, dataset.labels
        few = np.concatenate([train[labels[train] == c][:FEW] for c in np.unique(labels)])
        lite0 = weights.load_backbone("efficientnet_lite0", "imagenet")
        extractor = Extractor(BACKBONES["efficientnet_lite0"], lite0, 224)
        x = extractor.cached(dataset.items, np.r_[few, query])
        parts = {
            "x_train": x.read(few, 0),
            "y_train": labels[few],
            "x_test": x.read(query, 0),
            "y_test": labels[query],
        }
        storage.write_arrays(path, parts)
    return str(path)


def compare_presets(args: argparse.Namespace, grid: Grid) -> list[str]:
    def settings(spec: str) -> Settings:
        name, _, size = spec.partition("@")
        return {"dataset": name} | ({"image_size": int(size)} if size else {})

    sets = {Path(spec).name: settings(spec) for spec in args.datasets}
    if args.few:
        few = few_of_each_class(args.few, grid, args.dry_run)
        sets[f"{args.few}, {FEW} images a class"] = {"dataset": few}
    rows = {
        name: [base | {"protocol": args.protocol, "bits": k, "preset": p} for k, p in COLUMNS]
        for name, base in sets.items()
    }
    runs = [run for row in rows.values() for run in row]
    if args.dry_run:
        grid.list_jobs(runs)
        return []
    failures = grid.run_all(runs[args.shard[0] :: args.shard[1]])
    table = Table(
        f"mAP over the whole database, ties in database order, {args.protocol} protocol, one seed.",
        ["Data", *(f"{preset}, {bits} bits" for bits, preset in COLUMNS)],
        [[name, *map(grid.cell, row)] for name, row in rows.items()],
    )
    grid.publish(table, runs, f"presets-{args.protocol}")
    return failures


if __name__ == "__main__":
    parser = jobs.parser(__doc__)
    parser.add_argument(
        "datasets",
        nargs="*",
        metavar="D[@SIZE]",
        help="as for hhf train, perhaps with an image size",
    )
    parser.add_argument("--few", metavar="D", help=f"also this set, cut to {FEW} images a class")
    parser.add_argument("--protocol", default="standard")
    jobs.main(parser, compare_presets)
