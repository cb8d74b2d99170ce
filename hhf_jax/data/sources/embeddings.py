"""An .npz file of embeddings and labels."""

import zipfile
from pathlib import Path

import numpy as np

from hhf_jax.data.dataset import (
    ROLES,
    Dataset,
    consecutive,
    encode_labels,
    given_split,
    named_labels,
    warn_of_placeholders,
)
from hhf_jax.data.items import Embeddings, checked_vectors
from hhf_jax.errors import InputError, some

MAX_BYTES = 64 << 30
VECTOR_KEYS = ("embeddings", "embedding", "features", "vectors", "x")
LABEL_KEYS = ("labels", "label", "targets", "y")

Arrays = dict[str, np.ndarray]


def read_embeddings(path: Path) -> Dataset:
    arrays = _arrays(path)
    parts = {role: pair for role in ROLES if (pair := _pair(arrays, role, path))}
    pairs = list(parts.values()) or [_pair(arrays, "", path)]
    if not pairs[0]:
        raise InputError(
            f"{path} holds {some(list(arrays)) or 'nothing'}. It needs `embeddings` [N, D] and "
            "`labels`: np.savez(path, embeddings=x, labels=y)."
        )
    if len({(x.shape[1:], y.shape[1:], y.dtype.kind in "SU") for x, y in pairs}) > 1:
        raise InputError(f"{path}: the parts differ in width or kind of label. Make them alike.")
    vectors, raw = (np.concatenate(p) if len(p) > 1 else p[0] for p in zip(*pairs, strict=True))
    rows = consecutive({role: len(pair[0]) for role, pair in parts.items()})
    if "split" in arrays and not parts:
        rows = _split_rows(arrays["split"], len(vectors), path)
    labels, class_names = labels_from(raw, path)
    split = given_split(rows, path) if rows else None
    return Dataset(Embeddings(checked_vectors(vectors, path)), labels, class_names, split)


def _arrays(path: Path) -> Arrays:
    """Only the arrays that mean something here, so that others may be anything."""
    words = {*VECTOR_KEYS, *LABEL_KEYS, *ROLES, "split"}
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
        with np.load(path, allow_pickle=False) as file:
            return {
                key.lower(): file[key] if words >= set(key.lower().split("_")) else np.zeros(0)
                for key in file
            }
    except Exception as error:  # zipfile, zlib and NumPy each raise their own
        raise InputError(
            f"Cannot read {path}: {error}. Write it with np.savez, and text labels as "
            "np.array(labels, dtype=str)."
        ) from error


def _pair(arrays: Arrays, role: str, path: Path) -> tuple[np.ndarray, ...]:
    """(embeddings, labels) under names such as x_train or train_labels, or ()."""

    def find(words: tuple[str, ...]) -> list[np.ndarray]:
        keys = [key for w in words for key in ((f"{w}_{role}", f"{role}_{w}") if role else (w,))]
        return [arrays[key] for key in keys if key in arrays][:1]

    pair = (*find(VECTOR_KEYS), *find(LABEL_KEYS))
    if len(pair) == 1 and role:
        raise InputError(
            f"{path}: the part {role} needs both x_{role} and y_{role}. Add the other."
        )
    if len(pair) < 2:
        return ()
    if pair[0].shape[:1] != pair[1].shape[:1] or not pair[0].ndim or not pair[0].size:
        raise InputError(
            f"{path}: {role or 'the'} embeddings have shape {pair[0].shape} and their labels "
            f"{pair[1].shape}. Both need one row for each item."
        )
    return pair


def _split_rows(split: np.ndarray, count: int, path: Path) -> Arrays:
    names = np.char.lower(np.char.strip(split.astype(str)))
    if names.shape != (count,) or not set(names) <= set(ROLES):
        raise InputError(f"{path}: `split` must hold train, test or database for each item.")
    return {str(name): np.flatnonzero(names == name) for name in np.unique(names)}


def labels_from(raw: np.ndarray, origin: object) -> tuple[np.ndarray, list[str]]:
    raw = raw[:, 0] if raw.shape[1:] == (1,) else raw
    numeric = raw.dtype.kind in "biuf"
    if raw.ndim == 1 and raw.dtype.kind in "SU":
        words = np.char.decode(raw, errors="replace") if raw.dtype.kind == "S" else raw
        return named_labels([[word] if word else [] for word in np.char.strip(words).tolist()])
    if raw.ndim == 1 and numeric and np.isfinite(raw).all() and (raw % 1 == 0).all():
        values, labels = np.unique(raw, return_inverse=True)
        names = [str(int(value)) for value in values]
        warn_of_placeholders(names)
        return labels.astype(np.int32), names
    if raw.ndim == 2 and numeric and ((raw == 0) | (raw == 1)).all():
        items, classes = np.nonzero(raw)
        names = [str(number) for number in range(raw.shape[1])]
        return encode_labels(items, classes, (len(raw), len(names))), names
    raise InputError(f"{origin}: labels must be whole numbers [N], text [N], or 0 and 1 as [N, C].")
