"""Which rows train, which are queries and which are searched."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hhf_jax.config.methods import is_label_free
from hhf_jax.config.settings import Config, Options
from hhf_jax.data.dataset import Dataset, Split, classes_of
from hhf_jax.data.history import History, Role
from hhf_jax.data.items import Items
from hhf_jax.dispatch import pieces, prefetch
from hhf_jax.errors import InputError, UnreadableImageError, a_few
from hhf_jax.system import progress

APART = "a tenth of each test class, searched among the rest of the test part"
HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 10_000
SEEN_SHARE = 0.75


def make_split(
    dataset: Dataset, config: Config, options: Options, history: History | None = None
) -> Split:
    """Split the data by the config's protocol. `patience` holds out validation queries too.

    `history` is what the starting model has seen. Nothing that it trained on becomes a query.
    """
    history = history or History()
    was_trained = history.had_role(dataset, Role.TRAIN)
    protocol = config.protocol
    rng = np.random.default_rng(config.split_seed)
    validate = config.patience is not None
    label_free = is_label_free(config.loss)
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
        rest, query = _hold_out_test_queries(dataset, rows, rng, history)
        split = Split(rest, query, rest)
    else:
        split = _without_self_matches(dataset, restricted(dataset.split, usable), rng)
    split = _without_unlabelled(dataset, split) if dataset.class_names else split
    if _tests_other_classes(dataset, split):
        split = _split_test_classes(dataset, split, rng)
    elif protocol.startswith("unseen"):
        split = _hold_out_classes(dataset, split, rng, history)
    if protocol.endswith("validation"):
        # Only training rows take part, so no test query, and no test class, informs a choice.
        train, query = _hold_out_untrained(dataset, split.train, rng, history)
        split = Split(train, query, train, seen_classes=split.seen_classes)
        if protocol.startswith("unseen"):
            split = _hold_out_classes(dataset, split, rng, history)
    if validate:
        train, validation = _hold_out_untrained(dataset, split.train, rng, history)
        split = replace(split, train=train, validation=validation)
    if not label_free:
        _check_classes(dataset, split)
    _check_queries(dataset, split, validate)
    return without_leaks(dataset, split, was_trained)


def without_leaks(dataset: Dataset, split: Split, was_trained: np.ndarray) -> Split:
    """Leave out the queries that `was_trained` flags, and copies of what trains or is searched."""
    known = dataset.originals[np.r_[split.train, split.database]]
    is_copy = np.isin(dataset.originals[split.query], known)
    is_leak = is_copy | was_trained[split.query]
    if is_leak.all():
        raise InputError(
            "The model has trained on every query of this split, or each has a copy in the "
            "database. Give queries that it has not seen."
        )
    if is_leak.any():
        names = a_few([dataset.items.name(row) for row in split.query[is_leak]], 3)
        progress.note(
            f"Leaving out {is_leak.sum():,} of {len(is_leak):,} queries, which were trained on or "
            f"have a copy among the training items or in the database: {names}."
        )
    return replace(split, query=split.query[~is_leak])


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


def _hold_out_test_queries(
    dataset: Dataset, rows: np.ndarray, rng: np.random.Generator, history: History
) -> tuple[np.ndarray, np.ndarray]:
    """Hold out test queries. Items that the history knows keep their side. New ones are split."""
    is_known = history.knows(dataset)
    if not is_known[rows].any():
        return _hold_out(dataset, rows, rng)
    # Under a validation protocol the test queries have no role, but they are still held back.
    was_kept = history.had_role(dataset, Role.TRAIN | Role.DATABASE | Role.VALIDATION)
    new_queries = _hold_out(dataset, rows[~is_known[rows]], rng)[1]
    queries = np.union1d(rows[is_known[rows] & ~was_kept[rows]], new_queries)
    return np.setdiff1d(rows, _unless_none(queries)), queries


def _hold_out_untrained(
    dataset: Dataset, rows: np.ndarray, rng: np.random.Generator, history: History
) -> tuple[np.ndarray, np.ndarray]:
    """Hold out validation queries: those of earlier runs, and a tenth of what none trained on."""
    is_free = ~history.had_role(dataset, Role.TRAIN)[rows]
    if is_free.all():
        return _hold_out(dataset, rows, rng)
    was_held = history.had_role(dataset, Role.VALIDATION)[rows]
    new_queries = _hold_out(dataset, rows[is_free & ~was_held], rng)[1]
    queries = np.union1d(rows[is_free & was_held], new_queries)
    return np.setdiff1d(rows, _unless_none(queries)), queries


def _unless_none(queries: np.ndarray) -> np.ndarray:
    if not len(queries):
        raise InputError(
            "The earlier run trained on every query that this split could have. Add new items, or "
            "use that run's own --protocol and --patience."
        )
    return queries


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


def _hold_out_classes(
    dataset: Dataset, split: Split, rng: np.random.Generator, history: History
) -> Split:
    """Hold out some classes. Items in any of them are only searched, and the rest only train."""
    classes = split.seen_classes if len(split.seen_classes) else np.arange(len(dataset.class_names))
    if len(classes) < 4:
        raise InputError(f"{len(classes)} classes are too few to hold some out: it takes four.")
    count = min(round(len(classes) * SEEN_SHARE), len(classes) - 2)
    shuffled = rng.permutation(classes)
    is_new = ~_were_trained_on(dataset, history)[shuffled]
    unseen = np.sort(shuffled[is_new][count - len(classes) :])
    if len(unseen) < 2:
        raise InputError(
            "The earlier run trained on these classes, so none can be held out as unseen. Start "
            "from a run that had this --protocol too."
        )
    seen = np.setdiff1d(classes, unseen)
    novel = _has_any(dataset, unseen)
    searched = restricted(split, novel)
    train = split.train[~novel[split.train]]
    return replace(searched, train=train, seen_classes=seen, scored_classes=unseen)


def _were_trained_on(dataset: Dataset, history: History) -> np.ndarray:
    """Flag the classes that an earlier run trained on, by their items and by their names."""
    flags = np.zeros(len(dataset.class_names), bool)
    flags[classes_of(dataset, np.flatnonzero(history.had_role(dataset, Role.TRAIN)))] = True
    # In unrelated data, a name such as "1" means another class.
    return flags | (flags.any() & np.isin(np.array(dataset.class_names, str), history.classes))


def _tests_other_classes(dataset: Dataset, split: Split) -> bool:
    """Return whether the queries' classes are all new, as in metric learning's data sets.

    Names that differ only in spelling count as one class.
    """
    asked, known = (
        {
            re.sub(r"[\W_]|\b0+", "", dataset.class_names[c].casefold())
            for c in classes_of(dataset, x)
        }
        for x in (split.query, split.database)
    )
    return len(asked) > 1 and not asked & known and np.array_equal(split.database, split.train)


def _split_test_classes(dataset: Dataset, split: Split, rng: np.random.Generator) -> Split:
    seen = classes_of(dataset, split.train)
    scored = classes_of(dataset, split.query)
    names = a_few([dataset.class_names[c] for c in scored.tolist()], 3)
    progress.warn(
        f"No test class ({names}) is a training class, so the queries are {APART}. If the classes "
        "should be the same, name them alike."
    )
    database, query = _hold_out(dataset, split.query, rng)
    return Split(split.train, query, database, seen_classes=seen, scored_classes=scored)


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
        names = a_few([repr(name) for name in lone])
        progress.warn(f"These classes have one training item each, and learn little: {names}.")


def _check_queries(dataset: Dataset, split: Split, validate: bool) -> None:
    parts = [
        split.train,
        split.query,
        split.database,
    ]
    if validate:
        parts.append(split.validation)
    if not all(map(len, parts)):
        raise InputError("There are too few distinct items to hold any out. Add more per class.")
    if dataset.class_names:
        _check_relevance(dataset, split)


def _check_relevance(dataset: Dataset, split: Split) -> None:
    asked = classes_of(dataset, split.query)
    absent = [
        dataset.class_names[c] for c in np.setdiff1d(asked, classes_of(dataset, split.database))
    ]
    if len(absent) == len(asked):
        raise InputError(
            f"No class of the queries ({a_few(absent)}) is in the database, so every score would "
            "be 0. Check that both parts name their classes alike."
        )
    if absent:
        progress.warn(f"The database has no item of {a_few(absent)}, so those queries score 0.")
