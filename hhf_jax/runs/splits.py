"""Making a new split of a data set, as a config asks."""

import numpy as np

from hhf_jax.data import batches, protocols
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.runs.config import Config, Options
from hhf_jax.training.methods import is_label_free


def usable_rows(dataset: Dataset, options: Options) -> np.ndarray:
    if options.skip_unreadable and dataset.items.width is None:
        return batches.readable(dataset.items, options.workers)
    return np.ones(len(dataset.items), bool)


def new_split(config: Config, dataset: Dataset, options: Options) -> Split:
    usable = usable_rows(dataset, options)
    _check_labels(config, dataset, options)
    how = {"validate": config.patience is not None, "label_free": is_label_free(config.loss)}
    return protocols.make_split(dataset, config.protocol, config.split_seed, usable=usable, **how)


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
