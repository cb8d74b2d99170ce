"""A run's record of the items that it and its ancestors saw, which is its `items.npz`."""

from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.data.dataset import Dataset, Split, classes_of
from hhf_jax.data.history import History, roles_in
from hhf_jax.runs.run import Run, is_run
from hhf_jax.system import progress, storage

FILE = "items.npz"


def write(run: Run, dataset: Dataset, split: Split, inherited: History) -> None:
    """Store each item's digest, label and role, and the history of the run's starting model."""
    arrays = {
        "digests": dataset.digests,
        "roles": roles_in(split, len(dataset.labels), run.config.protocol),
        "labels": dataset.labels,
        "class_names": np.array(dataset.class_names, str),
        "trained_classes": classes_of(dataset, split.train),
    }
    arrays |= {f"inherited_{name}": values for name, values in vars(inherited).items()}
    storage.write_arrays(run.folder / FILE, arrays)


def history(run: Run, dataset: Dataset) -> History:
    """Return what the run and its ancestors saw. `dataset` serves a run that has no record."""
    if not (path := run.folder / FILE).exists():
        return _reconstructed(run, dataset)
    with storage.reporting_damage(path):
        arrays = storage.read_arrays(path)
        classes = arrays["class_names"][arrays["trained_classes"]]
        return History(arrays["digests"], arrays["roles"], classes) + _inherited(arrays)


def inheritance(config: Config, dataset: Dataset, earlier: Run | None) -> History:
    """Return the history of the model that a run starts from, or that the `earlier` one did."""
    if earlier and (path := earlier.folder / FILE).exists():
        with storage.reporting_damage(path):
            return _inherited(storage.read_arrays(path))
    if is_run(config.weights):
        return history(Run.open(Path(config.weights)), dataset)
    return History()


def _inherited(arrays: dict[str, np.ndarray]) -> History:
    return History(**{name: arrays[f"inherited_{name}"] for name in vars(History())})


def _reconstructed(run: Run, dataset: Dataset) -> History:
    """Return the history of a run that has only its split, and perhaps its files' digests."""
    split = run.split()
    protocol = run.config.protocol
    if (digests := run.file_digests()) is not None:
        return History(digests, roles_in(split, len(digests), protocol))
    if dataset.fingerprint == run.facts.fingerprint:
        return History.of(dataset, split, protocol)
    progress.warn(
        f"{run.folder} has no record of its items. If it trained on some of these, the score is "
        "too high. To give it a record, run its train command again on its own data."
    )
    return History()
