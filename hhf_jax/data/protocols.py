"""Which rows train, which are queries and which are searched."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hhf_jax.config.methods import is_label_free
from hhf_jax.config.settings import Config, Options
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Items
from hhf_jax.dispatch import pieces, prefetch
from hhf_jax.errors import InputError, UnreadableImageError, some
from hhf_jax.system import progress

APART = "a tenth of each test class, searched among the rest of the test part"
HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 10_000
SEEN_SHARE = 0.75


def make_split(dataset: Dataset, config: Config, options: Options) -> Split:
    """Split the data by the config's protocol. `patience` holds out validation queries too."""
    protocol, rng = config.protocol, np.random.default_rng(config.split_seed)
    validate, label_free = config.patience is not None, is_label_free(config.loss)
    if dataset.no_labels and not label_free:
        raise InputError(f"{dataset.no_labels} Or do without labels, with --loss itq, sdc or lsh.")
    if dataset.no_labels and (validate or options.eval_every or protocol.startswith("unseen")):
        raise InputError(
            f"--patience, --eval-every and the unseen protocols need labels. {dataset.no_labels}"
        )
    usable = usable_rows(dataset.items, options)
    usable[dataset.missing] = False
    rows = np.flatnonzero(usable)
    if dataset.split is None:
        rest, query = _hold_out(dataset, rows, rng)
        split = Split(rest, query, rest)
    else:
        split = _without_self_matches(dataset, restricted(dataset.split, usable), rng)
    split = _without_unlabelled(dataset, split) if dataset.class_names else split
    if _tests_other_classes(dataset, split):
        split = _split_test_classes(dataset, split, rng)
    elif protocol.startswith("unseen"):
        split = _hold_out_classes(dataset, split, rng)
    if protocol.endswith("validation"):
        # Only training rows take part, so no test query, and no test class, informs a choice.
        train, query = _hold_out(dataset, split.train, rng)
        split = Split(train, query, train, seen_classes=split.seen_classes)
        split = _hold_out_classes(dataset, split, rng) if protocol.startswith("unseen") else split
    if validate:
        train, validation = _hold_out(dataset, split.train, rng)
        split = replace(split, train=train, validation=validation)
    if not label_free:
        _check_classes(dataset, split)
    _check_queries(dataset, split, validate)
    return split


def usable_rows(items: Items, options: Options) -> np.ndarray:
    """Return a flag for each item, which is False if it is to be skipped as unreadable."""
    usable = np.ones(len(items), bool)
    if options.skip_unreadable and items.width is None:
        for row, error in unreadable(items, np.arange(len(items)), options.workers):
            usable[row] = False
            progress.warn(str(error))
        progress.note(f"Skipped {(~usable).sum():,} unreadable images of {len(items):,}.")
    return usable


def unreadable(
    items: Items, rows: np.ndarray, workers: int | None
) -> Iterator[tuple[int, UnreadableImageError]]:
    """Decode these rows, and yield each that fails with its error."""

    def faults(piece: np.ndarray) -> dict[int, UnreadableImageError]:
        found = {}
        for row in piece:
            try:
                items.read(np.array([row]), 8)
            except UnreadableImageError as error:
                found[row] = error
        return found

    with progress.bar("checking images", len(rows), "img") as bar:
        for found in prefetch(faults, pieces(rows, 64), workers):
            yield from found.items()
            bar.update(min(64, len(rows) - bar.n))


def restricted(split: Split, usable: np.ndarray) -> Split:
    roles = ("train", "query", "database", "validation")
    return replace(split, **{r: getattr(split, r)[usable[getattr(split, r)]] for r in roles})


def _without_self_matches(dataset: Dataset, split: Split, rng: np.random.Generator) -> Split:
    """Take the queries out of a database that lists them too, so that none finds itself."""
    name = dataset.items.name
    asked = set(map(name, split.query))
    if not (count := sum(name(row) in asked for row in split.database)):
        return split
    if 2 * count > len(split.database):  # too little of it would be left
        split = replace(split, query=_hold_out(dataset, split.query, rng)[1])
        asked = set(map(name, split.query))
    progress.warn(
        f"The database lists {count:,} queries, which would find themselves. So "
        f"{len(split.query):,} are queries, and the database is without those."
    )
    return replace(split, database=split.database[[name(x) not in asked for x in split.database]])


def _hold_out(
    dataset: Dataset, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are kept, and those held out. An item's copies stay on its side."""
    originals = dataset.originals[rows]
    distinct = rows[np.sort(np.unique(originals, return_index=True)[1])]
    is_held = np.isin(originals, dataset.originals[_a_tenth(dataset.labels, distinct, rng)])
    return np.sort(rows[~is_held]), np.sort(rows[is_held])


def _a_tenth(labels: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the rows to hold out.

    A tenth of each class is held out, or less if the total would exceed `MOST_HELD_OUT`. Every
    class of two or more items gives at least one. An item with several labels counts under its
    rarest label, and an item with no label is kept.
    """
    strata = labels[rows]
    if labels.shape[1:] == (0,):  # data without labels is one stratum
        strata = np.zeros(len(rows), int)
    elif labels.ndim == 2:
        by_rarity = np.argsort(strata.sum(0), kind="stable")
        strata = np.where(strata.any(1), strata[:, by_rarity].argmax(1), -1)
    order = np.lexsort((rng.random(len(rows)), strata))
    classes, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
    share = min(HELD_OUT_SHARE, MOST_HELD_OUT / max(len(rows), 1))
    quotas = np.where((sizes > 1) & (classes >= 0), np.maximum(np.round(sizes * share), 1), 0)
    held = np.arange(len(rows)) < np.repeat(starts + quotas, sizes)
    return rows[order[held]]


def _has_any(dataset: Dataset, classes: np.ndarray) -> np.ndarray:
    labels = dataset.labels_among(classes)
    return np.asarray(labels.any(1) if labels.ndim == 2 else labels >= 0)


def _without_unlabelled(dataset: Dataset, split: Split) -> Split:
    labelled = _has_any(dataset, split.seen_classes)
    if not labelled.all():
        progress.warn(
            f"{(~labelled).sum():,} items have no label. They are left out of training, are "
            "relevant to no query, and score 0 if they are queries."
        )
    return replace(split, train=split.train[labelled[split.train]])


def _hold_out_classes(dataset: Dataset, split: Split, rng: np.random.Generator) -> Split:
    """Hold out some classes. Items in any of them are only searched, and the rest only train."""
    classes = split.seen_classes if len(split.seen_classes) else np.arange(len(dataset.class_names))
    if len(classes) < 4:
        raise InputError(f"{len(classes)} classes are too few to hold some out: it takes four.")
    count = min(round(len(classes) * SEEN_SHARE), len(classes) - 2)
    seen, unseen = (np.sort(part) for part in np.split(rng.permutation(classes), [count]))
    novel = _has_any(dataset, unseen)
    searched = restricted(split, novel)
    train = split.train[~novel[split.train]]
    return replace(searched, train=train, seen_classes=seen, scored_classes=unseen)


def _tests_other_classes(dataset: Dataset, split: Split) -> bool:
    """Return whether the queries' classes are all new, as in metric learning's data sets.

    Names that differ only in spelling count as one class.
    """
    asked, known = (
        {re.sub(r"[\W_]|\b0+", "", dataset.class_names[c].casefold()) for c in _classes(dataset, x)}
        for x in (split.query, split.database)
    )
    return len(asked) > 1 and not asked & known and np.array_equal(split.database, split.train)


def _split_test_classes(dataset: Dataset, split: Split, rng: np.random.Generator) -> Split:
    seen, scored = _classes(dataset, split.train), _classes(dataset, split.query)
    names = some([dataset.class_names[c] for c in scored.tolist()], 3)
    progress.warn(
        f"No test class ({names}) is a training class, so the queries are {APART}. If the classes "
        "should be the same, name them alike."
    )
    database, query = _hold_out(dataset, split.query, rng)
    return Split(split.train, query, database, seen_classes=seen, scored_classes=scored)


def _classes(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    labels = dataset.labels[rows]
    return np.flatnonzero(labels.any(0)) if labels.ndim == 2 else np.unique(labels)


def _check_classes(dataset: Dataset, split: Split) -> None:
    labels = dataset.labels[split.train]
    total = len(dataset.class_names)
    counts = labels.sum(0) if labels.ndim == 2 else np.bincount(labels, minlength=total)
    if np.count_nonzero(counts) < 2:
        raise InputError(
            f"Training needs items of two classes or more, and has {np.count_nonzero(counts)}. "
            "Check the labels, or add a class. --loss itq needs none."
        )
    if lone := [dataset.class_names[c] for c in np.flatnonzero(counts == 1).tolist()]:
        progress.warn(f"Only one item trains each of {some(lone)}. Such classes learn little.")


def _check_queries(dataset: Dataset, split: Split, validate: bool) -> None:
    parts = [split.train, split.query, split.database, *[split.validation] * validate]
    if not all(map(len, parts)):
        raise InputError("There are too few distinct items to hold any out. Add more per class.")
    if dataset.class_names:
        _check_relevance(dataset, split)
    known = dataset.originals[np.r_[split.train, split.database]]
    if len(leaks := split.query[np.isin(dataset.originals[split.query], known)]):
        names = some([dataset.items.name(row) for row in leaks], 3)
        progress.warn(
            f"{len(leaks):,} of {len(split.query):,} queries have a copy among the training items "
            f"or in the database, which flatters the score: {names}."
        )


def _check_relevance(dataset: Dataset, split: Split) -> None:
    asked = _classes(dataset, split.query)
    absent = [
        dataset.class_names[c] for c in np.setdiff1d(asked, _classes(dataset, split.database))
    ]
    if len(absent) == len(asked):
        raise InputError(
            f"No class of the queries ({some(absent)}) is in the database, so every score would be "
            "0. Check that both parts name their classes alike."
        )
    if absent:
        progress.warn(f"The database has no item of {some(absent)}, so those queries score 0.")
