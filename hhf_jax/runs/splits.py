"""A run's split: a new one, or the one that it began with."""

import numpy as np

from hhf_jax.data import batches, protocols
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.folder import Run


def usable_rows(dataset: Dataset, options: Options) -> np.ndarray:
    if options.skip_unreadable and dataset.items.width is None:
        return batches.readable(dataset.items, options.workers)
    return np.ones(len(dataset.items), bool)


def split_for(
    config: Config, dataset: Dataset, options: Options, earlier: Run | None = None
) -> Split:
    """An `earlier` run on this data keeps its split, though other images may now be readable."""
    usable = usable_rows(dataset, options)
    if earlier is None or earlier.facts.fingerprint != dataset.fingerprint:
        validate = config.patience is not None
        return protocols.make_split(
            dataset, config.protocol, config.split_seed, validate=validate, usable=usable
        )
    split = earlier.split()
    if dataset.split is not None and not _lies_within(split, dataset.split, config.protocol):
        raise InputError(
            f"{earlier.folder} began on another split of this data. Choose another --out."
        )
    if not usable[split.train].all():
        raise InputError(
            f"{earlier.folder} began with images that are now skipped. Choose another --out."
        )
    return protocols.restricted(split, usable)


def _lies_within(split: Split, given: Split, protocol: str) -> bool:
    roles = ("train",) if protocol.endswith("validation") else ("train", "query", "database")
    return all(np.isin(getattr(split, role), getattr(given, role)).all() for role in roles)
