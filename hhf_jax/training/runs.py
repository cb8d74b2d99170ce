"""Training a run from its config, and evaluating one from its folder."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hhf_jax import losses, progress, storage
from hhf_jax.data import batches, protocols, sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.models import weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.weights import Variables
from hhf_jax.training import checkpoints, details, devices, loop
from hhf_jax.training.config import Config
from hhf_jax.training.evaluation import Task
from hhf_jax.training.head_first import fit_head_first
from hhf_jax.training.objectives import OBJECTIVES
from hhf_jax.training.rebasing import rebased
from hhf_jax.training.run_folder import Facts, Run, existing_run
from hhf_jax.training.start import start

CHANGEABLE = ("dataset", "data_dir", "top_n", "image_size")


@dataclass(frozen=True)
class Options:
    """How a run is carried out, as opposed to what it computes."""

    workers: int | None = None
    skip_unreadable: bool = False
    tensorboard: bool = False
    eval_every: int | None = None  # epochs


def train(config: Config, folder: Path, options: Options) -> dict[str, Any]:
    """Start or resume the run in `folder`, take it to its end, and return its scores."""
    with devices.writer_may_refuse():
        earlier = existing_run(folder, config) if devices.is_writer() else None
    dataset, backbone = sources.load(config), _starting_backbone(config)
    usable = usable_rows(dataset, options)
    if not usable.all() and earlier and jax.process_count() == 1:
        # Skipping must not redraw a split that the run has already trained on.
        _require_same(earlier, earlier.facts.fingerprint == dataset.fingerprint)
        split = replace(protocols.restricted(earlier.split(), usable), train=earlier.split().train)
        if not usable[split.train].all():
            raise InputError(
                f"{folder} began with images that are now skipped. Choose another --out."
            )
    else:
        split = new_split(config, dataset, usable)
    schedule = batches.Schedule(
        split.train,
        config.batch_size,
        config.drop_remainder,
        OBJECTIVES[config.loss].views,
        config.seed,
    )
    run = Run(folder, config, _facts(config, dataset, split, schedule, backbone))
    frozen = backbone if config.freeze else None
    with ExitStack() as lock:
        with devices.writer_may_refuse():
            if devices.is_writer():
                lock.enter_context(storage.sole_writer(folder))
                _claim(run, split, frozen, np.flatnonzero(usable))
                _announce(run, split)
        task = Task(config, dataset, split, frozen, options.workers)
        step, state = start(task, run.facts, backbone)
        with devices.writer_may_refuse():
            if devices.is_writer() and checkpoints.latest_step(run.checkpoints) is not None:
                state = checkpoints.restore(run.checkpoints, state)
                progress.note(f"Resuming from step {state.step:,} of {run.facts.steps:,}.")
        state = devices.from_writer(state)
        if config.head_steps and state.step == 0:
            state = fit_head_first(task, step, state, schedule)
        if config.statistics == "rebased" and state.step == 0:
            head, body = weights.without_backbone(state.variables)
            rows = np.random.default_rng(config.seed).permutation(split.train)
            body = rebased(BACKBONES[config.backbone], body, dataset.items, rows, config.image_size)
            state = state._replace(**weights.with_backbone(head, body))
        measure = partial(task.progress, every=options.eval_every)
        state = loop.fit(run, step, state, task.feed(schedule), measure, options.tensorboard)
        evaluation = task.evaluate(state.variables)
        scores = evaluation.scores | _provenance(run, int(state.step))
        if devices.is_writer():
            storage.write_arrays(folder / "details.npz", details.collect(task, evaluation))
            storage.write_json(folder / "metrics.json", scores)
    return scores


def evaluate(folder: Path, options: Options, given: Mapping[str, Any]) -> dict[str, Any]:
    """Score a run's latest checkpoint, writing nothing. `given` may set what is `CHANGEABLE`."""
    run = Run.open(folder)
    changes = {name: given[name] for name in CHANGEABLE if given.get(name) is not None}
    config = replace(run.config, **changes)
    if sources.is_path(config.dataset) and not Path(config.dataset).exists():
        raise InputError(f"There is no {config.dataset}. Say where the data is now with --dataset.")
    variables, step = run.trained()
    if step < run.facts.steps and not (folder / "metrics.json").exists():
        progress.warn(f"This run is unfinished: it is at step {step:,} of {run.facts.steps:,}.")
    dataset = sources.load(config)
    if dataset.fingerprint != run.facts.fingerprint:
        raise InputError(
            f"{config.dataset} is not the data that {folder} was trained on: its items or labels "
            "differ. Give the original with --dataset or --data-dir."
        )
    split = protocols.restricted(run.split(), usable_rows(dataset, options))
    task = Task(config, dataset, split, run.frozen_backbone(), options.workers, training=False)
    return task.evaluate(variables).scores | _provenance(run, step)


def new_split(config: Config, dataset: Dataset, usable: np.ndarray) -> Split:
    validate = config.patience is not None
    return protocols.make_split(
        dataset, config.protocol, config.split_seed, validate=validate, usable=usable
    )


def usable_rows(dataset: Dataset, options: Options) -> np.ndarray:
    if options.skip_unreadable and dataset.items.width is None:
        return batches.readable(dataset.items, options.workers)
    return np.ones(len(dataset.items), bool)


def _starting_backbone(config: Config) -> Variables | None:
    """None where there is no backbone, or where a random one is made with the rest."""
    if config.backbone is None or (config.weights == "none" and not config.freeze):
        return None
    if config.weights != "none":
        return weights.load_backbone(config.backbone, config.weights)
    images = np.zeros((1, config.image_size, config.image_size, 3), np.float32)
    return weights.initialise(BACKBONES[config.backbone].module, images, config.seed)


def _facts(
    config: Config,
    dataset: Dataset,
    split: Split,
    schedule: batches.Schedule,
    backbone: Variables | None,
) -> Facts:
    num_classes = len(split.seen_classes) or len(dataset.class_names)
    zeta, per_epoch = config.loss_options.get("zeta"), schedule.steps_per_epoch
    return Facts(
        fingerprint=dataset.fingerprint,
        num_classes=num_classes,
        zeta=losses.zeta(config.bits, num_classes) if zeta is None else zeta,
        input_width=dataset.items.width,
        weights_digest=None if backbone is None else weights.digest(backbone),
        steps=max(config.epochs, -(-config.min_steps // per_epoch)) * per_epoch,
        steps_per_epoch=per_epoch,
    )


def _claim(run: Run, split: Split, frozen: Variables | None, usable: np.ndarray) -> None:
    """Make the folder this run's. Any progress in it must be on the same data and weights."""
    if earlier := existing_run(run.folder, run.config):
        old = earlier.split()
        same_rows = np.array_equal(old.train, split.train) and all(
            np.array_equal(np.intersect1d(getattr(old, role), usable), getattr(split, role))
            for role in ("query", "database")
        )
        _require_same(earlier, same_rows and earlier.facts == run.facts)
    run.write(split, frozen)


def _require_same(run: Run, same: bool) -> None:
    if not same:
        raise InputError(
            f"{run.folder} holds a run on other data or weights than these: the files, or those "
            "skipped, have changed since it began. Choose another --out."
        )


def _announce(run: Run, split: Split) -> None:
    config, facts = run.config, run.facts
    model = f"{'frozen ' * config.freeze}{config.backbone} at {config.image_size} px"
    fixed = OBJECTIVES[config.loss].has_proxies and config.proxy_learning_rate == 0
    progress.note(
        f"Run:    {run.folder}\n"
        f"Data:   {len(split.train):,} train, {len(split.query):,} queries, "
        f"{len(split.database):,} database, {facts.num_classes:,} classes\n"
        f"Model:  {model if config.backbone else 'a head on embeddings'}, {config.bits} bits\n"
        f"Recipe: preset {config.preset}, {config.loss}{' to fixed centres' * fixed}, "
        f"beta {config.beta:g}, {facts.steps:,} steps\n"
        f"Device: {devices.describe()}"
    )


def _provenance(run: Run, step: int) -> dict[str, Any]:
    epoch = step // run.facts.steps_per_epoch
    return {"loss": run.config.loss, "preset": run.config.preset, "epoch": epoch, "step": step}
