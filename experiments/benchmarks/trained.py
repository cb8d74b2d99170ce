"""Real codes for the benchmarks, from a finished run."""

from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Options
from hhf_jax.data import sources
from hhf_jax.evaluation.scorer import Scorer
from hhf_jax.runs.run import Run


def run_codes(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the queries' codes, the database's codes, and then the labels of each."""
    run = Run.open(folder)
    dataset = sources.load(run.config).with_quirks(run.model.quirks)
    split = run.split()
    scorer = Scorer(run.config, run.model, dataset, split, run.frozen_backbone(), Options())
    found = scorer.final(run.trained()[0])
    queries = found.query_codes
    database = found.database_codes
    return queries, database, dataset.labels[split.query], dataset.labels[split.database]
