"""Opening a run: finding its folder, reading its data, and making sure that it may resume there.

One process, the writer, looks at the folder and locks it, and tells the others what it holds.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.rules import RULES
from hhf_jax.errors import InputError
from hhf_jax.evaluation.scores import cutoff
from hhf_jax.python_parts import is_own, name_of
from hhf_jax.runs import checkpoints, identity
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.folder import Run
from hhf_jax.runs.origin import origin_of
from hhf_jax.runs.splits import describe, split_for
from hhf_jax.system import processes, progress, storage
from hhf_jax.training import methods
from hhf_jax.training.examples import Examples
from hhf_jax.training.start import Origin, blank_state
from hhf_jax.training.step import State


@contextmanager
def opened(
    config: Config, out: Path | None, options: Options
) -> Iterator[tuple[Run, Dataset, Split, Origin]]:
    """Give the run, its data, its split and what it starts from, while its folder is locked."""
    folder, dataset, earlier = _located(config, out)
    split = _agreed_split(config, dataset, options, earlier)
    origin = origin_of(config, dataset, split)
    facts = identity.facts_of(config, dataset, split, origin, identity.own_parts(config, dataset))
    _check_classes(config, facts.num_classes)
    run = Run(folder, config, facts)
    with ExitStack() as lock:
        with processes.writer_may_refuse():
            if processes.is_writer():
                lock.enter_context(storage.sole_writer(folder))
                _claim(run, dataset, split, origin)
                _announce(run, split)
        yield run, dataset, split, origin


def _located(config: Config, out: Path | None) -> tuple[Path, Dataset, Run | None]:
    """Return the folder, the data as the run there reads it, and in the writer that run."""
    load = cache(partial(sources.load, config))
    named_by_code = out is None and (is_own(config.loss) or is_own(config.backbone))
    parts = identity.own_parts(config, load(RULES)) if named_by_code else {}
    folder, earlier = out or identity.default_folder(config, parts), None
    with processes.writer_may_refuse():
        if processes.is_writer():
            earlier = identity.existing_run(folder, config)
    rules = processes.json_from_writer(earlier.facts.rules if earlier else RULES)
    return folder, load(rules), earlier


def _claim(run: Run, dataset: Dataset, split: Split, origin: Origin) -> None:
    """Make the locked folder this run's, unless another has begun there, even just now."""
    digests = dataset.items.digests()
    if earlier := identity.existing_run(run.folder, run.config):
        identity.require_same_facts(earlier, run.facts)
        identity.require_same_files(earlier, dataset, split)
        if earlier.is_finished:
            digests = earlier.file_digests()
    frozen = origin.backbone if run.config.freeze else None
    run.write(_used_settings(run, dataset, split), split, frozen, digests)


def resumed(run: Run, examples: Examples) -> State | None:
    """Return the latest checkpoint, in every process, or None if there is none yet."""
    if not processes.json_from_writer(processes.is_writer() and run.has_checkpoint):
        return None
    state = blank_state(run.config, examples)
    with processes.writer_may_refuse():
        if processes.is_writer():
            state = checkpoints.restore(run.checkpoints, state)
            progress.note(f"Resuming from step {state.step:,} of {run.facts.steps:,}.")
    return processes.from_writer(state)


def _agreed_split(config: Config, dataset: Dataset, options: Options, earlier: Run | None) -> Split:
    rows = {}
    with processes.writer_may_refuse():
        if processes.is_writer():
            split = split_for(config, dataset, options, earlier)
            rows = {role: part.tolist() for role, part in vars(split).items()}
    rows = processes.json_from_writer(rows)
    return Split(**{role: np.array(part, np.int64) for role, part in rows.items()})


def _check_classes(config: Config, count: int) -> None:
    most = getattr(config.method, "most_classes", None)
    if most and count > most:
        raise InputError(f"--loss {config.loss} takes at most {most:,} classes. Choose another.")


def _used_settings(run: Run, dataset: Dataset, split: Split) -> dict[str, Any]:
    config = run.config
    return {
        "loss_options": config.options(run.facts.num_classes),
        "centers": config.center_rule,
        "epochs": run.facts.epochs,
        "batch_size": config.batches(split.train).size,
        "top_n": cutoff(dataset, split, config.top_n),
    }


def _announce(run: Run, split: Split) -> None:
    config, facts = run.config, run.facts
    model = "a head on embeddings"
    if config.backbone is not None:
        size = f" at {config.image_size} px" if config.image_size else ""
        model = f"{'frozen ' * config.freeze}{name_of(config.backbone)}{size}"
    fixed = config.center_rule == "learned" and config.proxy_learning_rate == 0
    loss = methods.label(name_of(config.loss)) + " to fixed centres" * fixed
    progress.note(
        f"Run:    {run.folder}\n"
        f"Data:   {describe(split, facts.num_classes)}\n"
        f"Model:  {model}, {config.bits} bits\n"
        f"Recipe: preset {config.preset}, {loss}, beta {config.beta:g}, {facts.steps:,} steps\n"
        f"Device: {processes.describe()}"
    )
