"""Real codes for the benchmarks, from a finished run."""

from pathlib import Path

import numpy as np

from hhf_jax.data import sources
from hhf_jax.runs.config import Options
from hhf_jax.runs.folder import Run
from hhf_jax.runs.scoring import Scorer, network_inputs


def run_codes(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The codes of the queries and of the database, then the labels of each."""
    run = Run.open(folder)
    dataset, split, (variables, _) = sources.load(run.config), run.split(), run.trained()
    sides, options = [split.query, split.database], Options()
    inputs = network_inputs(run.config, dataset.items, sides, run.frozen_backbone(), options)
    coder = Scorer(run.config, dataset, split, inputs, run.precision, options).coder
    queries, database = (coder(variables, rows) for rows in sides)
    return queries, database, dataset.labels[split.query], dataset.labels[split.database]
