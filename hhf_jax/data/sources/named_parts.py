"""A data set whose parts the user has named, with --train, --queries and --database."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import PARTS, Source
from hhf_jax.data import walking
from hhf_jax.data.dataset import (
    Dataset,
    Split,
    consecutive,
    encode_labels,
    label_pairs,
)
from hhf_jax.data.items import Embeddings, ImageFiles, Items
from hhf_jax.data.names import ROLES, natural_order, part_name
from hhf_jax.data.sources import detect_layout, embeddings
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import digests


def read(source: Source) -> Dataset:
    """Read each part by itself, and join them. Classes of one name are one class."""
    if not isinstance(source.dataset, str) or not os.path.exists(source.dataset):
        raise InputError(
            "--train, --queries and --database name files, or the parts of a --dataset that is a "
            "file or a folder. Give --train, or such a --dataset."
        )
    if source.database and not source.queries:
        raise InputError("--database needs --queries too. Give the items that search it.")
    named = {name: getattr(source, name) for name in PARTS}
    named["train"] = source.train or _training_part(Path(source.dataset), source.queries or "")
    parts = {name: _read_part(name, place, source) for name, place in named.items() if place}
    rows = consecutive({name: len(part.labels) for name, part in parts.items()})
    split = None
    if "queries" in rows:
        split = Split(rows["train"], rows["queries"], rows.get("database", rows["train"]))
    items = _joined_items([part.items for part in parts.values()])
    advice = [part.no_labels for part in parts.values() if part.no_labels]
    if advice:
        return Dataset.unlabelled(items, advice[0], split)
    labels, class_names = _joined_labels(list(parts.values()))
    are_folders = all(part.classes_are_folders for part in parts.values())
    return Dataset(items, labels, class_names, split, classes_are_folders=are_folders)


def _training_part(root: Path, queries: str) -> str:
    """Return the training part when the user has named only the others."""
    if root.is_file():
        return str(root) if os.path.isabs(queries) else "train"
    entries = walking.entries(root)
    found = [x.name for x in entries if ROLES.get(part_name(x.name) or "") == "train"]
    if len(found) != 1:
        which = f"may be any of {a_few(found)}" if found else "has no name that says so"
        raise InputError(f"The training part of {root} {which}. Name it with --train.")
    return found[0]


def _read_part(flag: str, place: str, source: Source) -> Dataset:
    root = Path(source.dataset)
    source = replace(source, train=None, queries=None, database=None)
    if os.path.exists(path := root / place):  # an absolute `place` is itself
        part = detect_layout.read_part(replace(source, dataset=str(path)))
    elif embeddings.are_in(str(root)) and not os.path.isabs(place):
        part = embeddings.read_embeddings(root, source, place.lower())
    else:
        raise InputError(f"--{flag} {place} is no file or folder, here or in {root}.")
    if part.split is not None:
        raise InputError(f"--{flag} {place} has a split of its own. Give one part, or --dataset.")
    return part


def _joined_items(parts: Sequence[Items]) -> Items:
    if len({part.width for part in parts}) > 1:
        raise InputError("The parts must all be pictures, or all embeddings of one width.")
    if parts[0].width:
        return Embeddings(np.concatenate([part.read(np.arange(len(part)), 0) for part in parts]))
    files = [part for part in parts if isinstance(part, ImageFiles)]
    if len(files) == len(parts):
        return ImageFiles([path for part in files for path in part.paths])
    return _Chain(parts)


def _joined_labels(parts: Sequence[Dataset]) -> tuple[np.ndarray, list[str]]:
    names = sorted({name for part in parts for name in part.class_names}, key=natural_order)
    numbers = {name: number for number, name in enumerate(names)}
    items = []
    classes = []
    count = 0
    for part in parts:
        own_items, own_classes = label_pairs(part.labels)
        items.append(own_items + count)
        classes.append(np.array([numbers[name] for name in part.class_names])[own_classes])
        count += len(part.labels)
    shape = count, len(names)
    return encode_labels(np.concatenate(items), np.concatenate(classes), shape), names


class _Chain(Items):
    """The pictures of several parts, one part after another."""

    def __init__(self, parts: Sequence[Items]) -> None:
        self.parts = parts
        self.starts = np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _place(self, row: int) -> tuple[Items, int]:
        number = int(np.searchsorted(self.starts, row, "right")) - 1
        return self.parts[number], int(row - self.starts[number])

    def picture(self, row: int) -> Any:
        part, own_row = self._place(row)
        return part.picture(own_row)

    def name(self, row: int) -> str:
        part, own_row = self._place(row)
        return part.name(own_row)

    def content_digests(self) -> np.ndarray:
        return np.concatenate([part.content_digests() for part in self.parts])

    def identity(self) -> str:
        return digests.digest(self.content_digests())
