"""Cleaning a data set's labels, whatever format they came in."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from hhf_jax.data.dataset import Dataset, encode_labels, label_pairs
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

PLACEHOLDERS = {"nan", "n/a", "#n/a", "<na>", "null", "?", "-1", "-1.0"}


def cleaned(dataset: Dataset, missing_labels: str | None) -> Dataset:
    dataset = _with_spellings_merged(dataset)
    return _with_missing_set_aside(dataset, _placeholders(dataset, missing_labels))


def _placeholders(dataset: Dataset, missing_labels: str | None) -> set[str]:
    """Return the labels that stand for a missing one, in lower case."""
    if missing_labels is not None:
        listed = missing_labels.casefold()
        return set() if listed == "none" else {name.strip() for name in listed.split(",")}
    if dataset.classes_are_folders:
        return set()
    # R writes NA for a missing value, but among words it may be North America or sodium.
    others = {name.casefold() for name in dataset.class_names} - PLACEHOLDERS
    if "na" in others and not all(re.fullmatch(r"na|[-\d.]+", name) for name in others):
        raise InputError(
            "The label NA could be a class, or a missing label. Give --missing-labels none if it "
            "is a class, and --missing-labels NA if it is not."
        )
    return PLACEHOLDERS | {"na"}


def _with_spellings_merged(dataset: Dataset) -> Dataset:
    """Read a rare spelling of a label as its usual one.

    Single letters stay apart, and so do spellings with over half as many items as the usual one.
    Those are classes, as the dog Cardigan and the garment cardigan are in ImageNet.
    """
    names = dataset.class_names
    twins = defaultdict(list)
    for number, name in enumerate(names):
        twins[name.casefold()].append(number)
    if len(twins) == len(names):
        return dataset
    items, classes = label_pairs(dataset.labels)
    counts = np.bincount(classes, minlength=len(names))
    target = np.arange(len(names))
    for usual, *others in (sorted(x, key=lambda c: -counts[c]) for x in twins.values()):
        for other in others:
            is_slip = len(names[other]) > 1 and 2 * counts[other] <= counts[usual]
            target[other] = usual if is_slip else other
    kept, numbers = np.unique(target, return_inverse=True)
    if slips := [f"{names[c]} as {names[x]}" for c, x in enumerate(target.tolist()) if c != x]:
        progress.note(f"Reading {a_few(slips)}.")
    if apart := [names[x[0]] for x in twins.values() if len(set(target[x])) > 1]:
        progress.warn(f"Some labels differ only in case, and stay apart. Check {a_few(apart)}.")
    pairs = np.unique(np.c_[items, numbers[classes]], axis=0)
    labels = encode_labels(pairs[:, 0], pairs[:, 1], (len(dataset.labels), len(kept)))
    return replace(dataset, labels=labels, class_names=[names[c] for c in kept.tolist()])


def _with_missing_set_aside(dataset: Dataset, placeholders: set[str]) -> Dataset:
    """Mark the items with a missing label, so that they get no role in any split.

    A label is missing if it is a placeholder. It is also missing if it is empty, unless items may
    have several labels. With only one other class, -1 is a class, since labels may be ±1.
    """
    names = dataset.class_names
    count = len(dataset.labels)
    is_real = np.array([name.casefold() not in placeholders for name in names], bool)
    if is_real.sum() < 2:
        return dataset
    items, classes = label_pairs(dataset.labels)
    real = is_real[classes]
    counts = np.bincount(items[real], minlength=count)
    missing = (counts == 0) & (counts.max() == 1 or np.isin(np.arange(count), items))
    if is_real.all() and not missing.any():
        return dataset
    if missing.any():
        first = dataset.items.name(int(missing.argmax()))
        progress.warn(f"Leaving out {missing.sum():,} items with no label, such as {first}.")
    # Class 0 stands in for a missing label, so that the other items' labels can be integers.
    pairs = np.r_[
        np.c_[items[real], (np.cumsum(is_real) - 1)[classes[real]]],
        np.c_[np.flatnonzero(missing), np.zeros(missing.sum(), int)],
    ]
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    names = [name for name, keep in zip(names, is_real, strict=True) if keep]
    labels = encode_labels(pairs[:, 0], pairs[:, 1], (count, len(names)))
    return replace(dataset, labels=labels, class_names=names, missing=np.flatnonzero(missing))
