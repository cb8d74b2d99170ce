"""Opening a run to train it: finding its folder, reading its data, and resuming or starting there.

A run that has made progress can be resumed only with the same config, data and weights. One
process, the writer, inspects and locks the folder, and tells the other processes what it holds.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hhf_jax.config import methods
from hhf_jax.config.settings import PARTS, Config, Options
from hhf_jax.custom import PREFIX, is_custom, isclose, name_of
from hhf_jax.data import protocols, sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.history import History, Role
from hhf_jax.data.items import ImageFiles
from hhf_jax.errors import InputError, a_few
from hhf_jax.evaluation.scores import cutoff
from hhf_jax.models.backbones import NAMED_WEIGHTS
from hhf_jax.models.variables import digest_of
from hhf_jax.runs import checkpoints, long_run, record
from hhf_jax.runs.facts import (
    custom_fingerprints,
    facts_of,
    loss_program,
    programs_differ,
    split_digest,
)
from hhf_jax.runs.run import Run
from hhf_jax.runs.warm_start import load_warm_start
from hhf_jax.system import digests, processes, progress, storage
from hhf_jax.training.examples import batch_order
from hhf_jax.training.start import WarmStart

FEW_IMAGES = 32  # on each device
INCIDENTAL = dict.fromkeys(["data_dir", "top_n", "denominator"])  # they change no weights
Reader = Callable[[], Dataset]


class Setup(NamedTuple):
    run: Run
    dataset: Dataset
    split: Split
    warm_start: WarmStart
    inherited: History


def reader(config: Config) -> Reader:
    """Return a function that reads the data once. Runs on the same data may share it."""
    return cache(partial(sources.load, config))


@contextmanager
def open_run(config: Config, out: Path | None, options: Options, read: Reader) -> Iterator[Setup]:
    """Yield what training starts from, while the run's folder is locked.

    Everything is checked before the folder is made, so that a mistake leaves nothing behind.
    """
    setup = planned_run(config, out, options, read)
    with ExitStack() as lock:
        with processes.broadcasting_errors():
            if processes.is_writer():
                lock.enter_context(storage.sole_writer(setup.run.folder))
                _write_starting_files(setup)
                announce(setup)
        yield setup


def planned_run(
    config: Config, out: Path | None, options: Options, read: Reader, *, with_weights: bool = True
) -> Setup:
    """Read the data and the weights, and check that they fit the config. This writes nothing.

    A data set that has its own split keeps it, less any query that has a copy in training.
    """
    folder, dataset, earlier = _locate(config, out, read)
    split, inherited = _agree_on_split(config, dataset, options, earlier)
    warm_start = WarmStart()
    if earlier and has_its_weights(earlier, config):
        warm_start = WarmStart(earlier.frozen_backbone())
        with_weights = False
    elif with_weights:
        warm_start = load_warm_start(config, dataset, split)
    facts = facts_of(config, dataset, split, warm_start)
    if earlier and not with_weights:
        known = earlier.facts
        facts = replace(facts, weights_digest=known.weights_digest, head_digest=known.head_digest)
    if facts.num_classes > (most := getattr(config.method, "most_classes", None) or np.inf):
        raise InputError(f"--loss {config.loss} takes at most {most:,} classes. Choose another.")
    # A label-free code of embeddings is scored by their cosine, which ignores their length.
    unit_length = facts.label_free and config.backbone is None
    model = config.architecture(dataset.items.width)
    model = replace(model, quirks=dataset.items.quirks, unit_length=unit_length)
    run = Run(folder, earlier.model if earlier else model, facts, config)
    return Setup(run, dataset, split, warm_start, inherited)


def has_its_weights(earlier: Run | None, config: Config) -> bool:
    """Tell whether a run resumes without reading its starting weights. A file is checked anew."""
    if not (earlier and earlier.has_checkpoint and jax.process_count() == 1):
        return False
    return config.weights == earlier.config.weights and not os.path.exists(config.weights)


def run_to_resume(setup: Setup) -> Run | None:
    """Return the run that has made progress in this run's folder, which must be the same run."""
    run, dataset, split, *_ = setup
    if (earlier := existing_run(run.folder, run.config)) is None:
        return None
    if earlier.facts != run.facts:
        raise InputError(
            f"{run.folder} holds a run on other data or weights than these. Since it began, the "
            "files have changed, or the way that they are read. Choose another --out. To go on "
            f"from its network there, add --weights {run.folder}."
        )
    for part, value in run.facts.own_parts.items():
        is_edited = part == "loss" and programs_differ(
            earlier.facts.loss_program, run.facts.loss_program
        )
        if is_edited or not isclose(earlier.facts.own_parts.get(part), value):
            raise InputError(
                f"{run.folder} holds a run whose {part} has this name, but computes something "
                "else. Undo the change, or choose another out."
            )
    if len(changed := earlier.changed_files(dataset, split)):
        if np.isin(changed, _used_rows(earlier, split)).any():
            raise InputError(
                f"{run.folder} holds a run on other data: {dataset.describe_changes(changed)}. "
                "Put the originals back, or choose another --out."
            )
        progress.warn(f"Since this run began, {dataset.describe_changes(changed)}, all yet unused.")
    return earlier


def default_folder(config: Config, data: Dataset | None = None) -> Path:
    """Name a folder after the settings. All that change the weights affect the name.

    A user's own code affects it too, if the `data` to try that code on is given.
    """
    more: list[Any] = []
    if data is not None:
        more += [f"{value:.5g}" for value in custom_fingerprints(config, data).values()]
        more.append(loss_program(config, data))
    if isinstance(dataset := config.dataset, Dataset):
        files = dataset.items.paths if isinstance(dataset.items, ImageFiles) else ()
        more += [dataset.fingerprint, split_digest(dataset), *files]
    more += [] if isinstance(config.weights, str) else [digest_of(dict(config.weights))]
    name = Path(sources.short_name(config.dataset)).stem.replace(":", "-")
    loss = name_of(config.loss).removeprefix(PREFIX).strip("<>")
    tag = digests.digest(config.to_json() | INCIDENTAL, *more)[:6]
    return Path("runs", f"{name}-{loss}-{config.bits}bit-{tag}")


def existing_run(folder: Path, config: Config) -> Run | None:
    """Return the run that has made progress in `folder`, which must have this config."""
    if not (folder / "config.json").exists():
        storage.require_vacant(folder, "a run")
        return None
    run = Run.open(folder)
    if not (run.is_finished or run.has_checkpoint):
        return None
    old = _settings_to_match(run.config)
    new = _settings_to_match(config)
    if changes := [f"{k} is {old[k]}, not {new[k]}" for k in new if old[k] != new[k]]:
        raise InputError(
            f"{folder} holds a run with another config: its {a_few(changes)}. Choose another "
            f"--out, or resume it with --config {folder} and no other settings."
        )
    return run


def _locate(config: Config, out: Path | None, read: Reader) -> tuple[Path, Dataset, Run | None]:
    """Return the folder, the data, and in the writer process any run that is already there.

    The pictures are decoded as that run's model needs them.
    """
    named_by_code = out is None and (is_custom(config.loss) or is_custom(config.backbone))
    folder = out or default_folder(config, read() if named_by_code else None)
    earlier = None
    with processes.broadcasting_errors():
        if processes.is_writer():
            earlier = existing_run(folder, config)
    quirks = processes.json_from_writer(earlier.model.quirks if earlier else ())
    return folder, read().with_quirks(tuple(quirks)), earlier


def _agree_on_split(
    config: Config, dataset: Dataset, options: Options, earlier: Run | None
) -> tuple[Split, History]:
    """Have the writer choose the split, and send it to the other processes.

    The writer also returns the history of the run's starting model.
    """
    rows = {}
    inherited = History()
    with processes.broadcasting_errors():
        if processes.is_writer():
            inherited = record.inheritance(config, dataset, earlier)
            split = _split(config, dataset, options, earlier, inherited)
            rows = {role: part.tolist() for role, part in vars(split).items()}
    rows = processes.json_from_writer(rows)
    return Split(**{role: np.array(part, np.int64) for role, part in rows.items()}), inherited


def _split(
    config: Config, dataset: Dataset, options: Options, earlier: Run | None, inherited: History
) -> Split:
    """Return a new split, or the earlier run's, even if more images have become readable."""
    if earlier is None or earlier.facts.fingerprint != dataset.fingerprint:
        return protocols.make_split(dataset, config, options, inherited)
    split = earlier.split()
    usable = protocols.usable_rows(dataset.items, options)
    if not earlier.has_the_split_of(dataset):
        raise InputError(
            f"{earlier.folder} began on another split of this data. Choose another --out."
        )
    if not usable[split.train].all():
        raise InputError(
            f"{earlier.folder} began with images that are now skipped. Choose another --out."
        )
    was_trained = inherited.had_role(dataset, Role.TRAIN)
    return protocols.without_leaks(dataset, protocols.restricted(split, usable), was_trained)


def _write_starting_files(setup: Setup) -> None:
    """Write into the run's locked folder, which another job may have used while data was read."""
    run, dataset, split, warm_start, inherited = setup
    earlier = run_to_resume(setup)
    config = run.config
    used = {
        "loss_options": config.options(run.facts.num_classes),
        "centers": config.center_rule,
        "proxy_learning_rate": config.proxy_rate(dataset.labels, split.train),
        "dropout": config.dropout_rate(run.facts.epochs),
        "epochs": run.facts.epochs,
        "batch_size": batch_order(config, split.train).size,
        "top_n": cutoff(dataset, split, config.top_n),
    }
    files = earlier.file_digests() if earlier and earlier.is_finished else dataset.items.digests()
    run.write(used, split, warm_start.backbone if config.freeze else None, files)
    record.write(run, dataset, split, inherited)


def _settings_to_match(config: Config) -> dict[str, Any]:
    """Return the settings that must match for a run to resume. Paths and scoring need not."""
    values = config.to_json() | INCIDENTAL
    # These say only how to find the data, which is itself compared.
    values |= dict.fromkeys([*PARTS, "classes", "missing_labels", "label_separator"])
    if sources.is_path(config.dataset):
        values["dataset"] = "a path"
    if values["weights"] not in NAMED_WEIGHTS:
        values["weights"] = "a file"
    return values


def _used_rows(run: Run, split: Split) -> np.ndarray:
    step = checkpoints.latest_step(run.checkpoints) or 0
    if run.is_finished:
        return split.rows
    if run.config.freeze or run.config.head_steps or step >= run.facts.steps_per_epoch:
        return np.concatenate([split.train, split.validation])
    return batch_order(run.config, split.train).epoch(0).rows[:step].ravel()


def announce(setup: Setup) -> None:
    run, dataset, split, *_ = setup
    config = run.config
    facts = run.facts
    fixed = config.center_rule == "learned" and not config.proxy_rate(dataset.labels, split.train)
    loss = methods.label(name_of(config.loss))
    if fixed:
        loss += " to fixed centres"
    if config.wide_bits:
        loss += f" of {config.wide_bits} bits"
    each = config.batch_size // jax.device_count()
    if config.trains_backbone and jax.device_count() > 1 and each < FEW_IMAGES:
        progress.note(
            f"Each device gets only {each} images a step, and waits for the others at every "
            "BatchNorm. Raise --batch-size, or give each run one device."
        )
    classes = f"{facts.num_classes:,} classes" if facts.num_classes else "no labels"
    progress.note(
        f"Run:    {run.folder}\n"
        f"Device: {processes.describe()}\n"
        f"Model:  {config.describe_model()}, {config.bits} bits\n"
        f"Recipe: preset {config.preset}, {loss}, beta {config.beta:g}, {facts.steps:,} steps\n"
        f"Data:   {len(split.train):,} train, {len(split.query):,} queries, "
        f"{len(split.database):,} database, {classes}"
    )
    steps_done = checkpoints.latest_step(run.checkpoints) or 0
    if advice := long_run.advice(config, facts.steps - steps_done):
        progress.note(advice)
