"""Training and evaluating from Python. The commands are thin wrappers of these functions."""

import os
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from hhf_jax.config import conversion
from hhf_jax.config.settings import Options
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.runs import carry_out, rescoring
from hhf_jax.runs.configuring import resolve
from hhf_jax.runs.load_encoder import load
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import processes, progress, runtime

Place = str | os.PathLike[str]
OPTIONS = [field.name for field in fields(Options)]
EVALUATING = [*rescoring.KEYWORDS, *(x for x in OPTIONS if x not in ("eval_every", "tensorboard"))]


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
    config = resolve(given)
    if not config.freeze:
        runtime.keep_large_scratch()  # this does nothing outside a command's process
    folder = None if out is None else Path(os.path.expanduser(out))
    run, scores = carry_out.train(config, folder, _start_execution(given))
    if processes.is_writer():
        from hhf_jax.report import page  # Matplotlib is slow to import

        progress.note(f"Report: {page.write([run.folder], run.folder / 'report.html')}")
    return TrainedRun(run.folder, scores, config.module)


def evaluate(run_folder: Place | TrainedRun, dataset: Any = None, **given: Any) -> dict[str, Any]:
    """Score a run's latest checkpoint, or a .ckpt file of the paper's PyTorch code.

    With no `dataset`, it scores the run's own data, which must be unchanged. A `dataset` may be
    that data in a new place, or any other, which is split as `train` would split it. Any flag of
    `hhf evaluate` is a keyword. If the run used your own Flax module, pass it as `backbone`.
    """
    if isinstance(run_folder, TrainedRun):
        given = {"backbone": run_folder._backbone} | given
        run_folder = run_folder.folder
    given = conversion.checked(given | {"dataset": dataset}, EVALUATING)
    options, path = _start_execution(given), Path(os.path.expanduser(run_folder))
    given = {name: value for name, value in given.items() if name not in OPTIONS}
    if path.is_file():
        return rescoring.score_authors_file(path, given, options)
    return rescoring.score_run(Run.open(path), given, options)


def _start_execution(given: dict[str, Any]) -> Options:
    """Join any cluster, and return the options. Call this before the first use of a device."""
    options = Options(**{name: given[name] for name in OPTIONS if name in given})
    cluster = options.coordinator, options.processes, options.process_id
    if options.distributed or cluster != (None,) * 3:
        processes.join(*cluster)
    return options
