"""Short trials of a head on frozen features, scored on validation queries and kept in one file.

A trial trains as `hhf train` does, but writes no run, so that a search can afford hundreds.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.jobs import Settings, data_settings
from experiments.subsets import RESERVED, of_each_class
from hhf_jax import metrics
from hhf_jax.config.settings import Options
from hhf_jax.data import sources
from hhf_jax.data.batches import Examples
from hhf_jax.data.items import Embeddings
from hhf_jax.data.protocols import make_split
from hhf_jax.encoding.features import Extractor
from hhf_jax.models import weights
from hhf_jax.runs.configuring import resolve
from hhf_jax.system import progress
from hhf_jax.training.loop import fit
from hhf_jax.training.start import WarmStart, first_state
from hhf_jax.training.step import trained_network


class Sample(NamedTuple):
    """A data set's training items, divided into items to train on and validation queries."""

    features: np.ndarray
    labels: np.ndarray
    train: np.ndarray
    queries: np.ndarray
    num_classes: int


@cache
def sample_of(spec: str, data_dir: str | None) -> Sample:
    """Compute the features of `best` for a data set. No test item takes part.

    "NAME,per_class=N" takes each class's first 30 training items as the queries, and its next N to
    train on. "NAME,queries=N" takes N training items at random as the queries, for a set so small
    that a tenth would be too few. Otherwise the split is that of `--protocol validation`.
    """
    given = data_settings(spec)
    each, count = given.pop("per_class", None), given.pop("queries", None)
    config = resolve(given | {"preset": "best", "data_dir": data_dir if each else None})
    dataset = sources.load(config)
    if each:
        assert dataset.split is not None
        queries = of_each_class(dataset, dataset.split.train, 0, RESERVED)
        train = np.sort(of_each_class(dataset, dataset.split.train, RESERVED, int(each)))
    else:
        split = make_split(dataset, replace(config, protocol="validation"), Options())
        train, queries = split.train, split.query
    rows = np.concatenate([train, queries])
    extractor = Extractor.of(
        config.architecture(), weights.load_backbone(config.backbone, config.weights)
    )
    features = extractor.cached(dataset.items, rows).read(rows, 0)
    train, queries = np.split(np.arange(len(rows)), [len(train)])
    if count:
        queries, rest = np.split(np.random.default_rng(0).permutation(len(rows)), [int(count)])
        train = np.sort(rest)
    return Sample(features, dataset.labels[rows], train, queries, len(dataset.class_names))


def score(sample: Sample, settings: Settings) -> float:
    """Train a head, and return its tie-aware mAP."""
    recipe = resolve({"dataset": "features.npz", **settings})
    items = Embeddings(sample.features)
    recipe = replace(recipe, backbone="dinov2_small", image_size=224)  # features are not centred
    examples = Examples(items, sample.labels, sample.train, sample.num_classes)

    def watch(done: int, state: Any, totals: Any) -> bool:
        return bool(np.isfinite(totals.metric))

    state = fit(recipe, examples, first_state(recipe, examples, WarmStart()), watch)
    codes = np.asarray(
        jax.jit(trained_network(recipe, items.width).apply)(state.variables, sample.features)
    )
    if not np.isfinite(codes).all():
        return 0.0
    sides = sample.queries, sample.train
    both = [values[rows] for values in (codes, sample.labels) for rows in sides]
    return float(metrics.mean_average_precision(*both, ties="average"))


@dataclass
class Trials:
    """Scores by data set and settings. A trial that the file already holds is not run again."""

    path: Path
    measure: Callable[[str, Settings], float]

    def __call__(self, spec: str, settings: Settings) -> float:
        trial = json.loads(json.dumps({"data": Path(spec).name, "settings": settings}))
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        for record in map(json.loads, lines):
            if trial.items() <= record.items():
                return record["map"]
        found = round(self.measure(spec, settings), 4)
        progress.note(f"{found:.4f} {trial}")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(json.dumps(trial | {"map": found}) + "\n")
        return found
