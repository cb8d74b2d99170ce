"""Real codes for the benchmarks, from a finished run."""

from pathlib import Path

import numpy as np

from hhf_jax.data import sources
from hhf_jax.runs.config import Options
from hhf_jax.runs.scoring import Scorer
from hhf_jax.runs.stored_run import Run


def run_codes(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the queries' codes, the database's codes, and then the labels of each."""
    run = Run.open(folder)
    dataset, split = sources.load(run.config, run.facts.rules), run.split()
    scorer = Scorer(run.config, dataset, split, run.frozen_backbone(), run.precision, Options())
    found = scorer.final(run.trained()[0])
    queries, database = found.query_codes, found.database_codes
    return queries, database, dataset.labels[split.query], dataset.labels[split.database]
