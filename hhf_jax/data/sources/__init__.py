"""What `--dataset` means. To add a named set, see `named`; to add a layout, `detect_layout`."""

import os
from dataclasses import fields
from typing import Any

from hhf_jax.config.settings import PARTS, Source
from hhf_jax.custom import PREFIX, is_custom
from hhf_jax.data import labels
from hhf_jax.data.dataset import Dataset
from hhf_jax.data.sources import detect_layout, embeddings, in_memory, named_parts
from hhf_jax.data.sources.named import CATALOGUES, NAMED
from hhf_jax.errors import InputError


def load(source: Source) -> Dataset:
    source = Source(**{field.name: getattr(source, field.name) for field in fields(Source)})
    return labels.cleaned(_read(source), source.missing_labels)


def _read(source: Source) -> Dataset:
    if source.train or source.queries or source.database:
        return named_parts.read(source)
    if not isinstance(name := source.dataset, str):
        return name
    if is_custom(name):
        raise InputError(
            "This run's data was arrays in memory, which a run does not keep. Pass them again "
            "from Python, as in hhf_jax.evaluate(run, (inputs, labels))."
        )
    if is_path(name):
        return detect_layout.read_path(source)
    return (NAMED.get(name) or CATALOGUES[name.partition(":")[0] + ":"])(source)


def from_python(data: Any) -> Dataset:
    return data if isinstance(data, Dataset) else in_memory.read_inputs(data)


def is_path(dataset: Any) -> bool:
    return not (is_custom(dataset) or dataset in NAMED or dataset.startswith(tuple(CATALOGUES)))


def is_embeddings(dataset: Any) -> bool:
    if not isinstance(dataset, str):
        return dataset.items.width is not None
    return dataset == PREFIX + "embeddings" or embeddings.are_in(dataset)


def with_parts_located(values: dict[str, Any]) -> dict[str, Any]:
    """Make the named parts independent of the working folder. Without a dataset, they are it.

    A part inside the `dataset` folder stays relative to it, so that the folder can be moved.
    """
    values, root = dict(values), values.get("dataset")
    for name in (name for name in PARTS if name in values):
        part = os.path.expanduser(values[name])
        is_inside = isinstance(root, str) and os.path.exists(os.path.join(root, part))
        if root is None or (os.path.exists(part) and not is_inside):
            values[name] = os.path.abspath(part)
    if root is None and (first := values.pop("train", None) or values.get("database")):
        values["dataset"] = first
        if values.keys() & {"queries", "database"}:
            values["train"] = first
    return values


def short_name(dataset: Any, fingerprint: str = "") -> str:
    """Name a data set without its folders. Arrays are told apart by their `fingerprint`."""
    if is_custom(dataset):
        return f"arrays {fingerprint[:6]}".strip()
    return os.path.basename(dataset) if is_path(dataset) else dataset
