"""Scoring codes that another program made, from a .npz or .mat file."""

from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import Scoring
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Embeddings
from hhf_jax.data.sources.array_files import arrays_in
from hhf_jax.data.sources.embeddings import labels_from
from hhf_jax.errors import InputError, a_few
from hhf_jax.evaluation import scores
from hhf_jax.evaluation.scores import Evaluation
from hhf_jax.hamming.packing import MAX_BITS

SUFFIXES = (".npz", ".mat")
ARRAYS = ("query_codes", "database_codes", "query_labels", "database_labels")
EXPECTED = (
    "A file of codes holds query_codes [Q, K] and database_codes [N, K], as real numbers, as ±1 or "
    f"as 0 and 1, with K up to {MAX_BITS:,}. It also holds query_labels and database_labels, as "
    "classes [Q] and [N], or as multi-hot rows [Q, C] and [N, C]."
)


def is_code_file(place: Any) -> bool:
    return isinstance(place, str | Path) and str(place).lower().endswith(SUFFIXES)


def read(path: Path) -> Dataset:
    """Return the file as a data set whose items are the codes, with the queries first."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. {EXPECTED}")
    loaders = arrays_in(path)
    if missing := [name for name in ARRAYS if name not in loaders]:
        raise InputError(
            f"{path} lacks {a_few(missing)}, and has {a_few(list(loaders), 8) or 'nothing'}. "
            f"{EXPECTED} To train on or to score embeddings, give them as --dataset."
        )
    arrays = {name: loaders[name]() for name in ARRAYS}
    queries, database, query_labels, database_labels = _checked(arrays, path)
    codes = np.concatenate([_signed(queries, path), _signed(database, path)])
    labels, names = labels_from(np.concatenate([query_labels, database_labels]), path)
    query_rows, database_rows = np.split(np.arange(len(codes)), [len(queries)])
    # The other program may have trained on the database, so these get a held-out mAP too.
    split = Split(train=database_rows, query=query_rows, database=database_rows)
    dataset = Dataset(Embeddings(codes), labels, names, split)
    if not _share_a_class(labels[query_rows], labels[database_rows]):
        raise InputError(f"{path}: no query has a class of the database. Number both sides alike.")
    return dataset


def _checked(arrays: dict[str, np.ndarray], path: Path) -> list[np.ndarray]:
    """Return the arrays in the order of `ARRAYS`. Class numbers may be a row or a column."""
    queries, database, *labels = arrays.values()
    queries = np.atleast_2d(queries)  # MATLAB's files are read without their axes of length one
    database = np.atleast_2d(database)
    labels = [
        _labels_for(len(codes), x) for codes, x in zip((queries, database), labels, strict=True)
    ]
    fit = (
        queries.ndim == database.ndim == 2
        and all(codes.dtype.kind in "biuf" and codes.size for codes in (queries, database))
        and queries.shape[1] == database.shape[1] <= MAX_BITS
        and labels[0].shape[:1] + labels[1].shape[:1] == (len(queries), len(database))
        and labels[0].shape[1:] == labels[1].shape[1:]
        and labels[0].ndim <= 2
    )
    if not fit:
        shapes = ", ".join(f"{name} {x.dtype} {list(x.shape)}" for name, x in arrays.items())
        raise InputError(f"{path} has {shapes}, which do not fit together. {EXPECTED}")
    return [queries, database, *labels]


def _labels_for(count: int, labels: np.ndarray) -> np.ndarray:
    if labels.size == count and count in labels.shape:
        return labels.ravel()
    return labels[None] if count == 1 and labels.ndim == 1 else labels


def _signed(codes: np.ndarray, path: Path) -> np.ndarray:
    """Return float32 codes whose signs are the bits."""
    values = codes.astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: some codes hold NaN or infinity. Check the network's outputs.")
    if ((values == 0) | (values == 1)).all():
        return 2 * values - 1
    is_bytes = codes.dtype.itemsize == 1 and np.abs(values).max() > 1
    if values.min() >= 0 or is_bytes:
        raise InputError(
            f"{path}: the codes run from {values.min():g} to {values.max():g}, so their signs are "
            "not their bits. Subtract 0.5 from a sigmoid's outputs, and unpack bytes with "
            f"np.unpackbits(codes, axis=1). {EXPECTED}"
        )
    return values


def _share_a_class(first: np.ndarray, second: np.ndarray) -> bool:
    if first.ndim == 2:
        return bool((first.any(0) & second.any(0)).any())
    return bool(np.isin(first, second).any())


def score(codes: Dataset, name: str, scoring: Scoring, cutoffs: list[int]) -> Evaluation:
    """Score what `read` gave as a run's codes are scored, and add the mAP at any `cutoffs`."""
    assert codes.split is not None
    queries = codes.items.read(codes.split.query, 0)
    database = codes.items.read(codes.split.database, 0)
    evaluation = scores.score_codes(
        queries, database, None, codes, codes.split, scoring, None, cutoffs
    )
    return evaluation.with_scores(
        dataset=name, protocol=f"{name}, its own queries", model="codes from another program"
    )
