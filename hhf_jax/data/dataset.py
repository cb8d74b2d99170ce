"""The `Dataset` that every reader returns, and its `Split`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hhf_jax.data.items import Items
from hhf_jax.data.names import ROLES, natural_order
from hhf_jax.data.quirks import Quirks
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import digests, progress

MAX_ROWS = 20_000_000
MAX_CLASSES = 100_000
MAX_LABEL_CELLS = 4_000_000_000  # rows × classes, when items have several labels


def _nothing() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Split:
    """Row numbers for each role. The database may include the training rows."""

    train: np.ndarray
    query: np.ndarray
    database: np.ndarray
    validation: np.ndarray = field(default_factory=_nothing)  # queries that decide when to stop
    seen_classes: np.ndarray = field(default_factory=_nothing)  # empty if all are trained on
    scored_classes: np.ndarray = field(default_factory=_nothing)  # empty if all are scored

    @property
    def rows(self) -> np.ndarray:
        """Return the rows that have any role."""
        return np.unique(np.concatenate([self.train, self.validation, self.query, self.database]))


@dataclass(frozen=True)
class Dataset:
    items: Items
    labels: np.ndarray  # int32 [N], or bool [N, C]
    class_names: Sequence[str]
    split: Split | None = None  # None: the source has none, and a seeded one is made
    split_name: str = "the given split"
    top_n: int | None = None  # N of mAP@N, or None for the whole database
    no_labels: str | None = None  # for unlabelled data, a message on how to add labels
    missing: np.ndarray = field(default_factory=_nothing)  # rows with no label, and so no role
    classes_are_folders: bool = False  # if so, no class's name is a placeholder for a missing one

    @classmethod
    def unlabelled(cls, items: Items, advice: str, split: Split | None = None) -> "Dataset":
        return cls(items, np.zeros((len(items), 0), bool), [], split, no_labels=advice)

    def __post_init__(self) -> None:
        check_size(len(self.labels), len(self.class_names))

    @cached_property
    def fingerprint(self) -> str:
        """Digest the labels and the items' identity. Moving the files does not change it."""
        return digests.digest(self.labels, list(self.class_names), self.items.identity())

    @cached_property
    def digests(self) -> np.ndarray:
        """Return a digest of each item's content. It is empty for an item that cannot be read."""
        return self.items.content_digests()

    @cached_property
    def originals(self) -> np.ndarray:
        """Return for each row the first row that has the same content."""
        _, firsts, groups = np.unique(self.digests, return_index=True, return_inverse=True)
        return np.where(self.digests == b"", np.arange(len(groups)), firsts[groups])

    def with_quirks(self, quirks: Quirks) -> "Dataset":
        """Return the data set, with its pictures decoded as a stored model needs them."""
        return replace(self, items=self.items.with_quirks(quirks)) if quirks else self

    def labels_among(self, classes: np.ndarray) -> np.ndarray:
        """Return labels numbered by position in `classes`, or all labels if `classes` is empty.

        Any other class becomes −1, or loses its column if the labels are multi-hot.
        """
        if len(classes) == 0:
            return self.labels
        if self.labels.ndim == 2:
            return self.labels[:, classes]
        numbers = np.full(len(self.class_names), -1, np.int32)
        numbers[classes] = np.arange(len(classes))
        return numbers[self.labels]

    def describe_changes(self, rows: np.ndarray) -> str:
        """Return the part of a message that says which of these rows' files have changed."""
        names = a_few([self.items.name(row) for row in rows], 3)
        verb = "has" if len(rows) == 1 else "have"
        return f"{len(rows):,} of its files {verb} changed ({names})"

    def names_of(self, row: int) -> list[str]:
        label = self.labels[row]
        return [
            self.class_names[int(c)] for c in (np.flatnonzero(label) if label.ndim else [label])
        ]


def classes_of(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Return the numbers of the classes that any of these rows has."""
    labels = dataset.labels[rows]
    return np.flatnonzero(labels.any(0)) if labels.ndim == 2 else np.unique(labels)


def check_size(rows: int, classes: int = 0) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "items"), (classes, MAX_CLASSES, "classes")):
        if count > limit:
            raise InputError(f"The data has more than the limit of {limit:,} {what}. Use a subset.")


def encode_labels(items: np.ndarray, classes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Turn (item, class) pairs, sorted by item, into labels.

    The labels are integers if each item has exactly one class, and otherwise multi-hot.
    """
    check_size(*shape)
    if np.array_equal(items, np.arange(shape[0])):
        return classes.astype(np.int32)
    if shape[0] * shape[1] > MAX_LABEL_CELLS:
        raise InputError(
            f"{shape[0]:,} items × {shape[1]:,} labels is above the limit of "
            f"{MAX_LABEL_CELLS:,} for multi-label data. Drop the rarest labels."
        )
    labels = np.zeros(shape, bool)
    labels[items, classes] = True
    return labels


def label_pairs(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the items and the classes of all pairs, which is the inverse of `encode_labels`."""
    return np.nonzero(labels) if labels.ndim == 2 else (np.arange(len(labels)), labels)


def named_labels(rows: Sequence[Iterable[str]]) -> tuple[np.ndarray, list[str]]:
    """Return labels and sorted class names, from each item's label names."""
    names = sorted({name for row in rows for name in row}, key=natural_order)
    numbers = {name: number for number, name in enumerate(names)}
    pairs = np.fromiter(
        ((item, numbers[name]) for item, row in enumerate(rows) for name in set(row)), (np.int32, 2)
    )
    return encode_labels(pairs[:, 0], pairs[:, 1], (len(rows), len(names))), names


def one_spelling(rows: Sequence[list[str]]) -> Sequence[list[str]]:
    """Write the label 1.0 as 1 where both occur, as when part of a column was saved as floats."""
    spellings: dict[str, list[str]] = {}
    for name in sorted({name for row in rows for name in row}, key=len):
        whole = re.fullmatch(r"(-?[0-9]+)[.,]0+", name)
        spellings.setdefault(whole[1] if whole else name, []).append(name)
    merged = {name: same[0] for same in spellings.values() for name in same[1:]}
    if not merged:
        return rows
    progress.note(f"Reading {a_few([f'{name} as {first}' for name, first in merged.items()])}.")
    return [[merged.get(name, name) for name in row] for row in rows]


def given_split(parts: Mapping[str, np.ndarray], origin: object) -> Split | None:
    """Return the split of parts that are named as in `ROLES`, or None if all is training data."""
    require_one_a_part({name: name.lower() for name in parts}, origin)
    rows = {ROLES[name.lower()]: np.sort(part) for name, part in parts.items()}
    if "val" in rows and "query" in rows:
        progress.note(f"The test part is the queries; {len(rows['val']):,} val items go unused.")
    query = rows.get("query", rows.get("val"))
    train = rows.get("train", rows.get("database"))
    if train is None or (query is None and len(rows) > 1):
        raise InputError(
            f"{origin} has only the parts {a_few(list(parts))}. A split needs train (or database) "
            "and test (or val, or query). Add what is missing, or give no split at all."
        )
    return None if query is None else Split(train, query, rows.get("database", train))


def require_one_a_part(parts: Mapping[Any, str], origin: object) -> None:
    """Refuse two candidates for one role. `parts` gives each candidate's name in `ROLES`."""
    flags = {"train": "train", "query": "queries", "database": "database"}
    if "query" not in map(ROLES.get, parts.values()):
        flags["val"] = "queries"
    for role, flag in flags.items():
        if len(rivals := [place for place, name in parts.items() if ROLES[name] == role]) > 1:
            raise InputError(
                f"In {origin}, any of {a_few(rivals)} could be the --{flag}. Name the parts with "
                "--train, --queries and --database, or rename them in a column that has the split."
            )


def consecutive(sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Return the row numbers of parts that lie one after another."""
    ends = np.cumsum(list(sizes.values()))
    return {name: np.arange(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
