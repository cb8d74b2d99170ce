"""What `--dataset` means. To add a named set, see `named`; to add a layout, `detect_layout`."""

import os
from dataclasses import fields, replace
from typing import Any

from hhf_jax.config.settings import Source
from hhf_jax.custom import PREFIX, is_custom
from hhf_jax.data import labels
from hhf_jax.data.dataset import Dataset, Request
from hhf_jax.data.quirks import Quirk, Quirks
from hhf_jax.data.sources import detect_layout, embeddings, in_memory
from hhf_jax.data.sources.named import CATALOGUES, NAMED
from hhf_jax.errors import InputError


def load(source: Source, quirks: Quirks = ()) -> Dataset:
    asked = {field.name: getattr(source, field.name) for field in fields(Source)}
    dataset = _read(Request(**asked, quirks=quirks))
    dataset = replace(dataset, items=dataset.items.with_quirks(quirks))
    return dataset if Quirk.RAW_LABELS in quirks else labels.cleaned(dataset)


def _read(request: Request) -> Dataset:
    if not isinstance(name := request.dataset, str):
        return name
    if is_custom(name):
        raise InputError(
            "This run's data was arrays in memory, which a run does not keep. Pass them again "
            "from Python, as in hhf_jax.evaluate(run, (inputs, labels))."
        )
    if is_path(name):
        return detect_layout.read_path(request)
    return (NAMED.get(name) or CATALOGUES[name.partition(":")[0] + ":"])(request)


def from_python(data: Any) -> Dataset:
    return data if isinstance(data, Dataset) else in_memory.read_inputs(data)


def is_path(dataset: Any) -> bool:
    return not (is_custom(dataset) or dataset in NAMED or dataset.startswith(tuple(CATALOGUES)))


def is_embeddings(dataset: Any) -> bool:
    if not isinstance(dataset, str):
        return dataset.items.width is not None
    return dataset == PREFIX + "embeddings" or embeddings.are_in(dataset)


def short_name(dataset: Any, fingerprint: str = "") -> str:
    """Name a data set without its folders. Arrays are told apart by their `fingerprint`."""
    if is_custom(dataset):
        return f"arrays {fingerprint[:6]}".strip()
    return os.path.basename(dataset) if is_path(dataset) else dataset
