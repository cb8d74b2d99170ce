"""Training, evaluating and comparing from Python. The commands only wrap these functions."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config import conversion
from hhf_jax.config.settings import POSITIVE, Options, check_choice, check_range
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.evaluation import code_files
from hhf_jax.report.table import Table
from hhf_jax.runs.comparing import plan_comparison
from hhf_jax.runs.configuring import config_and_reader
from hhf_jax.runs.evaluate import KEYWORDS, score_authors_file, score_code_file, score_run
from hhf_jax.runs.grid import Cell
from hhf_jax.runs.load import load
from hhf_jax.runs.run import Run
from hhf_jax.runs.train import train_run
from hhf_jax.system import processes, progress, runtime

Place = str | os.PathLike[str]
OPTIONS = [declared.name for declared in fields(Options)]
EVALUATING = [*KEYWORDS, *(x for x in OPTIONS if x not in ("eval_every", "tensorboard"))]


@dataclass(frozen=True, repr=False)
class TrainedRun:
    folder: Path
    scores: dict[str, Any]  # what metrics.json holds
    _backbone: Any = None

    @cached_property
    def encoder(self) -> Encoder:
        return load(self.folder, backbone=self._backbone)

    def __repr__(self) -> str:
        key = "neighbours_kept" if self.scores["map"] is None else "map"
        return f"<Run {self.folder}: {key} {self.scores[key]:.4f} at {self.scores['bits']} bits>"


def train(dataset: Any = None, out: Place | None = None, **given: Any) -> TrainedRun:
    """Train a network, score it and write its report. The same call resumes an interrupted run.

    `dataset` is a name, a path, `(inputs, labels)`, or such pairs under "train" and "test". For a
    label-free loss the labels may be None. Any flag of `hhf train` is a keyword, as in
    `image_size=64` or `set={"margin": 0.3}`. `loss` may also be your own function, and `backbone`
    your own Flax module.
    """
    given = conversion.checked(given | {"dataset": dataset})
    config, read = config_and_reader(given)
    if not config.freeze:
        runtime.keep_large_scratch()  # this does nothing outside a command's process
    folder = None if out is None else Path(os.path.expanduser(out))
    run, scores = train_run(config, folder, _start_execution(given), read=read)
    if processes.is_writer():
        from hhf_jax.report import page  # Matplotlib is slow to import

        progress.note(f"Report: {page.write([run.folder], run.folder / 'report.html')}")
    return TrainedRun(run.folder, scores, config.module)


def evaluate(run_folder: Place | TrainedRun, dataset: Any = None, **given: Any) -> dict[str, Any]:
    """Score a run's latest checkpoint, or a .ckpt file of the paper's PyTorch code.

    It also scores another program's codes, from a .npz or .mat file that holds `query_codes`,
    `database_codes`, `query_labels` and `database_labels`.

    With no `dataset`, it scores the run's own data, which must be unchanged. A `dataset` may be
    that data in a new place, or any other, which is split as `train` would split it. Any flag of
    `hhf evaluate` is a keyword, and a list for `top_n` adds each mAP under `map_at`. If the run
    used your own Flax module, pass it as `backbone`.
    """
    if isinstance(run_folder, TrainedRun):
        given = {"backbone": run_folder._backbone} | given
        run_folder = run_folder.folder
    cutoffs = _cutoffs(given.pop("top_n", None))
    if cutoffs:
        given["top_n"] = cutoffs[0]
    if len(cutoffs) == 1:  # `map` is then the only mAP
        cutoffs = []
    given = conversion.checked(given | {"dataset": dataset}, EVALUATING)
    options = _start_execution(given)
    path = Path(os.path.expanduser(run_folder))
    given = {name: value for name, value in given.items() if name not in OPTIONS}
    if code_files.is_code_file(path) and not path.is_dir():
        return score_code_file(path, given, cutoffs)
    if path.is_file():
        return score_authors_file(path, given, options, cutoffs)
    return score_run(Run.open(path), given, options, cutoffs)


def _cutoffs(top_n: Any) -> list[int]:
    """Return `top_n`, which may be None, a number or several, as a checked list."""
    if top_n is None:
        return []
    cutoffs = [conversion.checked({"top_n": n})["top_n"] for n in np.ravel(top_n).tolist()]
    for cutoff in cutoffs:
        check_range("top_n", cutoff, *POSITIVE)
    return cutoffs


@dataclass(frozen=True, repr=False)
class Comparison:
    folder: Path
    table: Table
    scores: dict[tuple[str, int], list[dict[str, Any]]]  # by loss and bits: each seed's metrics
    failures: dict[tuple[str, int], str]
    cells: list[Cell] = field(default_factory=list)  # not public

    def __repr__(self) -> str:
        return self.table.markdown()


def compare(
    dataset: Any = None,
    out: Place = "runs/compare",
    *,
    losses: Iterable[Any] | Mapping[str, Any] | None = None,
    bits: int | Iterable[int] | None = None,
    seeds: int = 1,
    search: Mapping[str, Iterable[Any]] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    also: Iterable[str] = (),
    **given: Any,
) -> Comparison:
    """Train each loss at each code length and seed, and write a table of the means and a report.

    A loss is a name, "module:function" or a function, and the default is the preset's. It may also
    be a .npz or .mat file of another program's codes. A mapping names the rows, and each of its
    values may be a dict of that row's own settings.

    `search` lists values for settings: each loss and length takes the combination that does best on
    validation queries. `vary` lists the values of one setting: each gets a row, and the report
    plots the score against them. `also` names more scores for the table, such as "hpe". Other
    keywords are those of `train`. The same call resumes the grid, and a wider one runs what is new.
    """
    from hhf_jax.report import comparison, grid_table  # Matplotlib is slow to import

    also = [also] if isinstance(also, str) else list(also)
    for measure in also:
        check_choice("also", measure, grid_table.MEASURES)
    plan = plan_comparison(dataset, out, losses, bits, seeds, search, vary, given)
    comparison.require_replaceable(plan.folder)
    cells = plan.run(_start_execution(given))
    table = grid_table.tabulated(cells, also)
    if processes.is_writer():
        comparison.write(cells, table, plan.folder)
        progress.note(f"Report: {plan.folder / 'report.html'}")
    scores = {
        (cell.name, cell.bits): [x.run.metrics() if x.run else x.scores for x in cell.results]
        for cell in cells
    }
    failures = {(cell.name, cell.bits): cell.failure for cell in cells if cell.failure}
    return Comparison(plan.folder, table, scores, failures, cells)


def _start_execution(given: dict[str, Any]) -> Options:
    """Join any cluster, and return the options. Call this before the first use of a device."""
    options = Options(**conversion.checked({name: given.get(name) for name in OPTIONS}))
    cluster = options.coordinator, options.processes, options.process_id
    if options.distributed or cluster != (None,) * 3:
        processes.join(*cluster)
    return options
