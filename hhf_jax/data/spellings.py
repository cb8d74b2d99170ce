"""Labels that differ only in letter case."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hhf_jax.data.dataset import Dataset, encode_labels, label_pairs
from hhf_jax.errors import some
from hhf_jax.system import progress


def merged(dataset: Dataset) -> Dataset:
    """Read a rare spelling of a label as its usual one.

    Single letters stay apart, and so do spellings with over half as many items as the usual one.
    Those are classes, as the dog Cardigan and the garment cardigan are in ImageNet.
    """
    names, twins = dataset.class_names, defaultdict(list)
    for number, name in enumerate(names):
        twins[name.casefold()].append(number)
    if len(twins) == len(names):
        return dataset
    items, classes = label_pairs(dataset.labels)
    counts, target = np.bincount(classes, minlength=len(names)), np.arange(len(names))
    for usual, *others in (sorted(x, key=lambda c: -counts[c]) for x in twins.values()):
        for other in others:
            is_slip = len(names[other]) > 1 and 2 * counts[other] <= counts[usual]
            target[other] = usual if is_slip else other
    kept, numbers = np.unique(target, return_inverse=True)
    if slips := [f"{names[c]} as {names[x]}" for c, x in enumerate(target.tolist()) if c != x]:
        progress.note(f"Reading {some(slips)}.")
    if apart := [names[x[0]] for x in twins.values() if len(set(target[x])) > 1]:
        progress.warn(f"Some labels differ only in case, and stay apart. Check {some(apart)}.")
    pairs = np.unique(np.c_[items, numbers[classes]], axis=0)
    labels = encode_labels(pairs[:, 0], pairs[:, 1], (len(dataset.labels), len(kept)))
    return replace(dataset, labels=labels, class_names=[names[c] for c in kept.tolist()])
