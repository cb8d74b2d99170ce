"""A run's split: a new one, or the one that it began with."""

import numpy as np

from hhf_jax.data import batches, protocols
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.folder import Run
from hhf_jax.runs.identity import split_digest
from hhf_jax.training.methods import is_label_free


def usable_rows(dataset: Dataset, options: Options) -> np.ndarray:
    if options.skip_unreadable and dataset.items.width is None:
        return batches.readable(dataset.items, options.workers)
    return np.ones(len(dataset.items), bool)


def split_for(
    config: Config, dataset: Dataset, options: Options, earlier: Run | None = None
) -> Split:
    """Make a split. An `earlier` run keeps its own, though other images may now be readable."""
    usable = usable_rows(dataset, options)
    if earlier is None or earlier.facts.fingerprint != dataset.fingerprint:
        _check_labels(config, dataset, options)
        how = {"validate": config.patience is not None, "label_free": is_label_free(config.loss)}
        return protocols.make_split(
            dataset, config.protocol, config.split_seed, usable=usable, **how
        )
    split = earlier.split()
    if not has_the_split_of(earlier, dataset):
        raise InputError(
            f"{earlier.folder} began on another split of this data. Choose another --out."
        )
    if not usable[split.train].all():
        raise InputError(
            f"{earlier.folder} began with images that are now skipped. Choose another --out."
        )
    return protocols.restricted(split, usable)


def describe(split: Split, num_classes: int) -> str:
    classes = f"{num_classes:,} classes" if num_classes else "no labels"
    return (
        f"{len(split.train):,} train, {len(split.query):,} queries, "
        f"{len(split.database):,} database, {classes}"
    )


def _check_labels(config: Config, dataset: Dataset, options: Options) -> None:
    if dataset.no_labels is None:
        return
    if not is_label_free(config.loss):
        raise InputError(f"{dataset.no_labels} Or do without labels, with --loss itq, sdc or lsh.")
    if config.patience or options.eval_every or config.protocol.startswith("unseen"):
        raise InputError(
            f"--patience, --eval-every and the unseen protocols need labels. {dataset.no_labels}"
        )


def has_the_split_of(run: Run, dataset: Dataset) -> bool:
    """Return whether the data comes with the split, or the lack of one, that this run found."""
    if run.facts.split_digest is not None:
        return run.facts.split_digest == split_digest(dataset)
    # Version 1 kept only the rows that it used, which the protocol and skipped images narrow.
    roles = ("train",) if "validation" in run.config.protocol else ("train", "query", "database")
    used, given = run.split(), dataset.split
    return given is None or all(np.isin(getattr(used, r), getattr(given, r)).all() for r in roles)
