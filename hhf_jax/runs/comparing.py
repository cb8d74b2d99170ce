"""The rows of a comparison: a grid of runs to train, and files of other programs' codes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config import conversion
from hhf_jax.config.conversion import Values
from hhf_jax.config.settings import DEFAULTS, Options, Scoring
from hhf_jax.custom import PREFIX, name_of
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset
from hhf_jax.errors import InputError
from hhf_jax.evaluation import code_files
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.grid import Cell, Grid
from hhf_jax.runs.results import Result
from hhf_jax.system import runtime, storage


@dataclass(frozen=True)
class ComparisonPlan:
    folder: Path
    grid: Grid | None  # None if every row is a file
    files: dict[str, tuple[Path, Dataset]]  # by the names of their rows
    given: Values

    def run(self, options: Options) -> list[Cell]:
        """Train the grid, score the files as its runs are scored, and return all the cells."""
        cells = []
        scoring = {name: self.given[name] for name in {"top_n", "denominator"} & self.given.keys()}
        if self.grid:
            self.grid.run(options)
            cells = list(self.grid.cells)
            for result in (result for cell in cells for result in cell.results):
                scoring["denominator"] = result.scores["denominator"]
                if result.scores["top_n"] < result.scores["database"]:  # the data set has its own N
                    scoring["top_n"] = result.scores["top_n"]
        for name, (path, codes) in self.files.items():
            result = Result.of_codes(path, codes, Scoring(**scoring))
            cells.append(Cell(name, result.scores["bits"], [{}], results=[result]))
        return cells


def plan_comparison(
    dataset: Any,
    out: Any,
    losses: Any,
    bits: Any,
    seeds: int,
    search: Any,
    vary: Any,
    given: Values,
) -> ComparisonPlan:
    """Check and convert the arguments of `hhf_jax.compare`."""
    given = conversion.checked(given | {"dataset": dataset})
    folder = Path(os.path.expanduser(out))
    if not isinstance(given.get("dataset", ""), str):
        given["dataset"] = sources.from_python(dataset)
    named = _named(make_config(given).loss if losses is None else losses)
    files = {}
    rows = {}
    for name, own in named.items():
        if code_files.is_code_file(own):
            path = Path(os.path.expanduser(own))
            files[name] = path, code_files.read(path)
        else:
            rows[name] = conversion.checked(own if isinstance(own, Mapping) else {"loss": own})
    if bits is None:  # the files' own lengths, so that the rows meet in a column
        bits = [codes.items.width for _, codes in files.values()] or DEFAULTS["bits"]
    lengths = [conversion.checked({"bits": x})["bits"] for x in dict.fromkeys(np.ravel(bits))]
    if "loss" in given or not (named and lengths and isinstance(seeds, int) and seeds > 0):
        raise InputError("Give one or more each of --losses, --bits and --seeds, and no --loss.")
    if not rows:
        storage.require_writable(folder, "Choose another --out.")
        return ComparisonPlan(folder, None, files, given)
    grid = Grid(folder, rows, lengths, seeds, _lists(search), given, _lists(vary))
    if not grid.is_frozen:
        runtime.keep_large_scratch()
    return ComparisonPlan(folder, grid, files, given)


def _named(losses: Any) -> dict[str, Any]:
    """Return the rows by name, from one loss, from several, or from a mapping."""
    if isinstance(losses, Mapping):
        return {str(name): own for name, own in losses.items()}
    is_one = isinstance(losses, str | os.PathLike) or callable(losses)
    named: dict[str, Any] = {}
    for loss in [losses] if is_one else losses:
        is_file = code_files.is_code_file(loss)
        name = Path(loss).name if is_file else name_of(loss).removeprefix(PREFIX)
        if named.setdefault(name, loss) != loss:
            raise InputError(
                f"Two rows have the name {name}. Rename one, or give them as {{name: loss}}."
            )
    return named


def _lists(values_by_name: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    return {
        name.replace("-", "_"): conversion.listed(name, values)
        for name, values in (values_by_name or {}).items()
    }
