"""What tables and reports show of a finished run, or of a file of another program's codes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.codes import bounds
from hhf_jax.config.settings import Scoring
from hhf_jax.data.dataset import Dataset
from hhf_jax.evaluation import code_files, report_data
from hhf_jax.runs.run import Run
from hhf_jax.system import storage


@dataclass(frozen=True)
class Result:
    name: str
    scores: dict[str, Any]
    details: Callable[[], dict[str, np.ndarray]]  # see `report_data`. A large grid never holds all
    run: Run | None = None
    log: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of_run(cls, name: str, run: Run) -> "Result":
        described = {"model": run.config.describe_model(), "denominator": run.config.denominator}
        details = partial(storage.read_arrays, run.folder / "details.npz")
        return cls(name, run.metrics() | described, details, run, run.log())

    @classmethod
    def of_codes(cls, path: Path, codes: Dataset, scoring: Scoring) -> "Result":
        assert codes.split is not None
        evaluation = code_files.score(codes, path.name, scoring, [])
        details = report_data.collect(codes, codes.split, evaluation)
        return cls(path.name, evaluation.scores, lambda: details)

    @property
    def zeta(self) -> float | None:
        """Return the ζ that applies to the code that was scored, if one does."""
        if self.run is None or self.run.facts.label_free:
            return None
        if self.run.config.wide_bits:  # the loss's own ζ says nothing of the short code
            return bounds.zeta(self.run.config.bits, self.run.facts.num_classes)
        return self.run.facts.zeta
