"""Training and evaluating from Python. The commands are thin wrappers of these functions."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hhf_jax.custom import is_custom
from hhf_jax.data import sources
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.weights import NAMED_WEIGHTS
from hhf_jax.runs import authors_checkpoint, evaluation, settings, training
from hhf_jax.runs.config import Options
from hhf_jax.runs.load_encoder import load
from hhf_jax.runs.presets import PRESETS
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import flag_spelling, processes, progress, runtime
from hhf_jax.training import methods, recipe

Place = str | os.PathLike[str]
EXECUTION = {*settings.OPTIONS, *settings.CLUSTER}
FOR_TRAINING = {"eval_every", "tensorboard"}  # the options that `evaluate` has no use for
SWITCHES = {name for name, kind in settings.KINDS.items() if kind is bool}
CHOICES = {*PRESETS, *methods.METHODS, *BACKBONES, *NAMED_WEIGHTS, *sources.NAMED, "innermost"}
CHOICES |= {choice for choices in recipe.CHOICES.values() for choice in choices if choice}


@dataclass(frozen=True, repr=False)
class TrainedRun:
    folder: Path
    scores: dict[str, Any]  # what metrics.json holds
    _backbone: Any = None

    @cached_property
    def encoder(self) -> Encoder:
        return load(self.folder, backbone=self._backbone)

    def __repr__(self) -> str:
        name, key = (
            ("neighbours", "neighbours_kept") if self.scores["map"] is None else ("mAP", "map")
        )
        return f"<Run {self.folder}: {name} {self.scores[key]:.4f} at {self.scores['bits']} bits>"


def _train_keywords(*arguments: Any, **given: Any) -> flag_spelling.Keywords:
    names = {name: name for name in (*settings.KINDS, "out")}
    return flag_spelling.Keywords(names, SWITCHES, CHOICES, [*arguments, *given.values()])


def _evaluate_keywords(*arguments: Any, **given: Any) -> flag_spelling.Keywords:
    """In messages, show --on as `dataset`. If none was passed, show --dataset as `moved_to`."""
    names = {name: name for name in evaluation.SETTINGS | EXECUTION} | {"on": "dataset"}
    if given.get("dataset", arguments[1] if len(arguments) > 1 else None) is None:
        names["dataset"] = "moved_to"
    return flag_spelling.Keywords(names, SWITCHES, CHOICES, [*arguments, *given.values()])


@flag_spelling.for_python(_train_keywords)
def train(dataset: Any = None, out: Place | None = None, **given: Any) -> TrainedRun:
    """Train a network, score it and write its report. The same call resumes an interrupted run.

    `dataset` is a name, a path, `(inputs, labels)`, or such pairs under "train" and "test". For a
    label-free loss the labels may be None. Any flag of `hhf train` is a keyword, as in
    `image_size=64` or `set={"margin": 0.3}`. `loss` may also be your own function, and `backbone`
    your own Flax module.
    """
    given = settings.checked(given | {"dataset": dataset})
    config = resolve(given)
    if not config.freeze:
        runtime.keep_large_scratch()  # this does nothing outside a command's process
    folder = None if out is None else Path(os.path.expanduser(out))
    run, scores = training.train(config, folder, _start_execution(given))
    if processes.is_writer():
        from hhf_jax.report import page  # Matplotlib is slow to import

        progress.note(f"Report: {page.write([run.folder], run.folder / 'report.html')}")
    return TrainedRun(run.folder, scores, config.backbone if is_custom(config.backbone) else None)


@flag_spelling.for_python(_evaluate_keywords)
def evaluate(
    run_folder: Place | TrainedRun, dataset: Any = None, *, moved_to: Any = None, **given: Any
) -> dict[str, Any]:
    """Score a run's latest checkpoint, or a .ckpt file of the paper's PyTorch code.

    With no `dataset`, it scores the run's own data, which must be unchanged. If that data has
    moved, pass its new place as `moved_to`. Any other labelled `dataset` is split as `train` would
    split it. Any flag of `hhf evaluate` is a keyword. If the run used your own Flax module, pass
    the module again as `backbone`.
    """
    if dataset is not None and moved_to is not None:
        raise InputError("Name the run's own data or other data, not both.")
    if isinstance(run_folder, TrainedRun):
        given = {"backbone": run_folder._backbone} | given
        run_folder = run_folder.folder
    given["dataset"] = moved_to if dataset is None else dataset
    given = settings.checked(given, evaluation.SETTINGS | EXECUTION - FOR_TRAINING)
    options, path = _start_execution(given), Path(os.path.expanduser(run_folder))
    given = {name: value for name, value in given.items() if name not in EXECUTION}
    if path.is_file():
        return authors_checkpoint.evaluate_checkpoint(path, given, options)
    return evaluation.evaluate_run(Run.open(path), given, options, other=dataset is not None)


def _start_execution(given: dict[str, Any]) -> Options:
    """Join any cluster, and return the options. Call this before the first use of a device."""
    options = Options(**{name: given[name] for name in settings.OPTIONS if name in given})
    cluster = [given.get(name) for name in ("coordinator", "processes", "process_id")]
    if given.get("distributed") or cluster != [None] * 3:
        processes.join(*cluster)
    return options
