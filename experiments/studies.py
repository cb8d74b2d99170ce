"""The comparisons behind the presets, and the manual's figures for cuts of CIFAR-100.

    python experiments/studies.py head
    python experiments/studies.py losses --dataset scenes.csv

Each study is one call of `hhf_jax.compare`, and each of its rows changes a preset in a way or two.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

import hhf_jax
from experiments import command
from hhf_jax.config.methods import METHODS
from hhf_jax.config.presets import Settings
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset

RESERVED = 30  # the first training images of each class, which serve as validation queries


class Study(NamedTuple):
    rows: list[Settings]
    shared: Settings
    per_class: int | None = None  # None takes all of CIFAR-100
    queries: int = RESERVED
    validation: bool = True  # a study that scores test queries decides nothing


def each(base: Settings, **values: list[Any]) -> list[Settings]:
    """Return `base`, and a row for each of these values."""
    return [base, *(base | {name: x} for name, listed in values.items() for x in listed)]


BEST = {"preset": "best", "bits": [12, 48]}
SEEDED = BEST | {"seeds": 3}
SHORT_CODE = SEEDED | {"wide_bits": 0}
WIDE_PROXY_ANCHOR: Settings = {"loss": "hhf-proxy-anchor", "wide_bits": 256}
FINETUNE = {"preset": "finetune", "bits": 12, "image_size": 64}
METHOD_SEARCH = {"preset": "best", "bits": 48, "search": {"learning_rate": [0.001, 0.008]}}
REGULARISED = each({}, wide_bits=[0], delta=[0.2, 0.35], dropout=[0.2, 0.4], epochs=[25])
RATES = (0.002, 0.004, 0.006, 0.008, 0.015)
STUDIES = {
    "headline": Study(
        each({}, freeze_early=[False], backbone_rate=[0.25])
        + each({"freeze_early": False, "first_image_size": 0, "epochs": 5}, image_size=[128, 224]),
        {"preset": "finetune", "bits": 12, "precision": "bfloat16"},
    ),
    "features": Study(each({}, image_size=[168], resampling=["lanczos"]), BEST, 20),
    "head": Study(
        [*each({}, wide_bits=[0], hidden=[[], [512]]), WIDE_PROXY_ANCHOR | {"alpha": 8}], SEEDED, 20
    ),
    "few-items": Study(REGULARISED, SEEDED | {"bits": 12}, 20),
    "many-items": Study(REGULARISED, BEST | {"bits": 12}),
    "rate": Study([{"learning_rate": x} for x in RATES], SHORT_CODE | {"dropout": 0.1}, 20),
    "dropout": Study(
        [{"dropout": x} for x in (0.1, 0.2, 0.3)], SHORT_CODE | {"bits": [12, 24, 48]}, 20
    ),
    "losses": Study(
        each({"loss": "hhf-proxy-nca"}, delta=[0.05, 0.2], beta=[0.001],
             proxy_init=["codebook"], proxy_learning_rate=[0.01], min_zeta=[0.333])
        + each({"loss": "hhf-proxy-anchor"}, delta=[0.05, 0.2], alpha=[4, 16],
               learning_rate=[0.015], proxy_learning_rate=[0.01], min_zeta=[-1])
        + each({"loss": "proxy-anchor"}, alpha=[8, 16, 32, 64], beta=[0], learning_rate=[0.005],
               proxy_learning_rate=[0]),
        BEST, 100,
    ),
    "finetune": Study(
        [
            *each({}, freeze_early=[False], backbone_rate=[0.25, 1.0]),
            WIDE_PROXY_ANCHOR | {"hidden": []},
        ],
        FINETUNE | {"epochs": 1}, 100,
    ),
    "finetune-test": Study([{}], FINETUNE | {"epochs": 2}, 100, 30, validation=False),
    "best-test": Study(each({}, wide_bits=[0]), SEEDED, 20, 10, validation=False),
    "backbones": Study(each({}, backbone=["dinov2_base"]), SEEDED, 20, 10, validation=False),
    "unseen": Study(
        [{"loss": name} for name in METHODS], METHOD_SEARCH | {"protocol": "unseen"},
        50, 30, validation=False,
    ),
}  # fmt: skip


def cifar100_cut(study: Study, data_dir: str | None) -> Dataset:
    """Return images and labels to train on and to score, the same number of each class."""
    dataset = sources.load(Source("cifar100", data_dir))
    assert dataset.split is not None

    def of_each_class(rows: np.ndarray, start: int, count: int | None) -> np.ndarray:
        return np.concatenate([rows[dataset.labels[rows] == c][start:][:count] for c in range(100)])

    train = dataset.split.train
    test = dataset.split.query
    first = RESERVED if study.validation else 0
    parts = {
        "train": np.sort(of_each_class(train, first, study.per_class)),
        "test": np.sort(of_each_class(train if study.validation else test, 0, study.queries)),
    }
    arrays = {k: (dataset.items.read(rows, 32), dataset.labels[rows]) for k, rows in parts.items()}
    name = f"{study.per_class} CIFAR-100 images a class"
    if study.validation:
        name += ", with other training images in place of the test part"
    return replace(sources.from_python(arrays), split_name=name)


def name_of(row: Settings) -> str:
    words = (x if name == "loss" else f"{name} {x}" for name, x in row.items())
    return ", ".join(words) or "the preset"


def run(args: argparse.Namespace) -> int:
    study = STUDIES[args.study]
    chosen = study.rows if args.row is None else study.rows[args.row :][:1]
    rows = {name_of(row): row for row in chosen}
    given = dict(study.shared)
    dataset = args.dataset or (None if study.per_class else "cifar100")
    if dataset:
        given |= {"dataset": dataset, "label_column": args.label_column}
        given["data_dir"] = args.data_dir
        given |= {"protocol": "validation"} if study.validation else {}
    else:
        given["dataset"] = cifar100_cut(study, args.data_dir)
    out = args.out / f"{args.study}-{Path(dataset or 'cifar100-cut').stem}"
    print(found := hhf_jax.compare(out=out, losses=rows, **given))
    return int(bool(found.failures))


parser = command.parser(__doc__, "runs/studies")
parser.add_argument("study", choices=STUDIES)
parser.add_argument("--dataset", metavar="D", help="other data, as for hhf train")
parser.add_argument("--label-column", metavar="C", help="as for hhf train")
parser.add_argument("--row", type=int, metavar="N", help="run only this row, counting from 0")

if __name__ == "__main__":
    command.main(parser, run)
