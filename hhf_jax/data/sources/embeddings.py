"""Reading embeddings, and finding which of a file's arrays hold the vectors and the labels."""

import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data import images
from hhf_jax.data.dataset import (
    Dataset,
    consecutive,
    encode_labels,
    given_split,
    named_labels,
    one_spelling,
)
from hhf_jax.data.items import Embeddings, as_rows, checked_vectors, is_vector
from hhf_jax.data.names import EMBEDDING_FILES, METADATA, PARQUET, ROLES, TABLE_SUFFIXES
from hhf_jax.data.sources import parquet
from hhf_jax.data.sources.array_files import Loaders, arrays_in
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

Words = tuple[str, ...]
Names = dict[str, tuple[str, str | None]]  # the embeddings and the labels of each part
VECTOR_KEYS = ("embeddings", "embedding", "features", "vectors", "x")
LABEL_KEYS = ("labels", "label", "targets", "y")
# These count only if the usual names give no pair.
MORE_VECTOR_KEYS = (*VECTOR_KEYS, "feature", "vector", "feats", "feat", "fea", "emb", "data")
MORE_LABEL_KEYS = (*LABEL_KEYS, "target", "classes", "class", "category", "gnd")
RIVAL_LABEL_KEYS = (*LABEL_KEYS, "l", "gnd")
REAL_VECTOR = re.compile(r"[\[{]\s*(-?[\d.e+-]+[,\s]+)*?-?\d*\.\d[\d.e+-]*[,\s]+[\d.-]")
FEWEST_NUMBERED = 16  # so many numbered columns are embeddings, even if the file holds pictures
# Eight real numbers in a row, each in a cell of its own.
REAL_COLUMNS = re.compile(r'(-?\d+\.\d[\de+-]*[ "]*[,;\t][ "]*){8}|(-?\d+,\d[\de+-]*[;\t]){8}')
HOW = "It needs `embeddings` [N, D] and `labels`: np.savez(path, embeddings=x, labels=y)."


def are_in(file: str) -> bool:
    """Return whether a file is read as embeddings, and not as pictures or their names."""
    if file.lower().endswith(PARQUET) and os.path.isfile(file):
        table = parquet.first_rows(path := Path(file))
        floats, whole = parquet.list_columns(table)
        return (
            len(parquet.numbered_columns(table)) >= FEWEST_NUMBERED
            or any("box" not in name.lower() for name in floats)
            or any(name.lower() in MORE_VECTOR_KEYS for name in whole)
            or not (path.name.lower() in METADATA or parquet.picture_columns(table, path))
        )
    if file.lower().endswith(TABLE_SUFFIXES) and os.path.isfile(file):
        with open(file, "rb") as opened:
            start = opened.read(1 << 16).replace(b"\0", b"").decode("latin-1").lower()
        has_vectors = REAL_VECTOR.search(start) or REAL_COLUMNS.search(start)
        return bool(has_vectors) and not any(x in start for x in images.SUFFIXES)
    return file.lower().endswith(EMBEDDING_FILES) and not os.path.isdir(file)


def read_embeddings(path: Path, source: Source, part: str | None = None) -> Dataset:
    """Read all of a file's embeddings, or only the `part` whose arrays are named after it."""
    arrays = arrays_in(path, source.label_column, source.encoding)
    names = _names(path, arrays, source) if part is None else _names_of(part, path, arrays, source)
    if not source.label_column:
        _refuse_rival_labels(path, arrays, names, part)
    if part is None:
        _refuse_unused_parts(path, arrays, names)
    progress.note(f"Reading {a_few([key for pair in names.values() for key in pair if key], 6)}.")
    pairs = [_pair(arrays, *keys, path) for keys in names.values()]
    if len({(x.shape[1:], y.shape[1:], y.dtype.kind in "SUO") for x, y in pairs}) > 1:
        raise InputError(f"{path}: the parts differ in width or kind of label. Make them alike.")
    vectors, raw = (np.concatenate(p) if len(p) > 1 else p[0] for p in zip(*pairs, strict=True))
    rows = consecutive({role: len(x) for role, (x, _) in zip(names, pairs, strict=True) if role})
    if "split" in arrays and not rows and part is None:
        rows = _split_rows(arrays["split"](), len(vectors), path)
    items = Embeddings(checked_vectors(vectors, path))
    split = given_split(rows, path) if rows else None
    if raw.shape[1:] == (0,):
        return Dataset.unlabelled(
            items, f"{path} has no labels. {HOW} {_label_advice(path)}", split
        )
    return Dataset(items, *labels_from(raw, path), split)


def vectors_in(path: Path, arrays: Loaders) -> np.ndarray:
    """Return the file's one array of embeddings, whatever else it holds."""
    if path.suffix.lower() == ".npy":
        name: str | None = path.stem.lower()
    else:
        name = next(iter(arrays)) if len(arrays) == 1 else _find(arrays, MORE_VECTOR_KEYS, "")
    if name is None:
        raise InputError(
            f"{path} holds {a_few(list(arrays), 12) or 'nothing'}. Name the array or the column of "
            "vectors `embeddings`."
        )
    vectors = checked_vectors(as_rows(np.atleast_2d(arrays[name]())), path)
    if not len(vectors):
        raise InputError(f"{path} holds no embeddings. Give a file with at least one row.")
    return vectors


def _label_advice(path: Path) -> str:
    if path.suffix.lower() == ".npy":
        return f"Labels may also be beside it, as {path.stem}_labels.npy."
    return "--label-column chooses labels of another name."


def _names(path: Path, arrays: Loaders, source: Source) -> Names:
    """Find the names of each part's embeddings and labels. Without a split, the part is ""."""
    own = path.stem.lower() if path.suffix.lower() == ".npy" else None
    chosen = (source.label_column.lower(),) if source.label_column else ()
    for vector_keys, label_keys in ((VECTOR_KEYS, LABEL_KEYS), (MORE_VECTOR_KEYS, MORE_LABEL_KEYS)):
        found = {
            role: (_find(arrays, vector_keys, role), _find(arrays, chosen or label_keys, role))
            for role in (*ROLES, "")
        }
        parts = {role: pair for role, pair in found.items() if role and any(pair)}
        parts = parts or {"": found[""]}
        complete = {role: (x, y) for role, (x, y) in parts.items() if x and y}
        if own and own not in (x for x, _ in complete.values()):
            continue
        if complete and (lacking := [role for role in parts if role not in complete]):
            raise InputError(
                f"{path}: the part {lacking[0]} needs both x_{lacking[0]} and y_{lacking[0]}. Add "
                "the other."
            )
        if complete:
            return dict(complete)
    if own:
        return {"": (own, _find(arrays, (*chosen, f"{own}_labels", "labels", "y"), ""))}
    if not chosen and (vectors := found[""][0] or (len(arrays) == 1 and next(iter(arrays)))):
        return {"": (vectors, None)}
    raise InputError(
        f"{path} holds {a_few(list(arrays), 12) or 'nothing'}. {HOW} {_label_advice(path)}"
    )


def _names_of(part: str, path: Path, arrays: Loaders, source: Source) -> Names:
    label_keys = (source.label_column.lower(),) if source.label_column else MORE_LABEL_KEYS
    vectors, labels = (_find(arrays, keys, part) for keys in (MORE_VECTOR_KEYS, label_keys))
    if vectors is None or (source.label_column and labels is None):
        raise InputError(
            f"{path} holds {a_few(list(arrays), 12)}. The part {part} needs arrays such as "
            f"{part}_x and {part}_{label_keys[0]}. Give another name, or the path of a file."
        )
    return {"": (vectors, labels)}


def _refuse_rival_labels(path: Path, arrays: Loaders, names: Names, part: str | None) -> None:
    """Refuse two arrays that could be the labels. In some files y holds an item's words."""
    for role, (_, labels) in names.items():
        found = {word: _find(arrays, (word,), part or role) for word in RIVAL_LABEL_KEYS}
        rivals = {word: key for word, key in found.items() if key not in (None, labels)}
        if rivals and path.suffix.lower() != ".npy":
            raise InputError(
                f"{path}: the labels could be {a_few([*filter(None, [labels]), *rivals.values()])}"
                f". Choose with --label-column, as in --label-column {next(iter(rivals))}."
            )


def _refuse_unused_parts(path: Path, arrays: Loaders, names: Names) -> None:
    """Refuse more embeddings beside those of a split, such as retrieval_x beside train_x."""
    used = {vectors for vectors, _ in names.values()}
    words = {re.sub(rf"^{role}_|_{role}$", "", x) for role, (x, _) in names.items() if role}
    unused = [
        key
        for key in arrays
        if key not in used and any(key.startswith(f"{x}_") or key.endswith(f"_{x}") for x in words)
    ]
    if unused:
        raise InputError(
            f"{path} also holds {a_few(unused)}, which is no part that is known. Name the parts "
            "with --train, --queries and --database, as in --queries test."
        )


def _find(arrays: Loaders, words: Words, role: str) -> str | None:
    """Find a name such as x_train or train_labels."""
    keys = (key for w in words for key in ((f"{w}_{role}", f"{role}_{w}") if role else (w,)))
    return next((key for key in keys if key in arrays), None)


def _pair(arrays: Loaders, vectors: str, labels: str | None, path: Path) -> tuple[np.ndarray, ...]:
    x = as_rows(arrays[vectors]())
    y = np.zeros((*x.shape[:1], 0), bool) if labels is None else arrays[labels]()
    y = y.reshape(-1) if (y.size,) == x.shape[:1] and is_vector(y.shape) else y
    if path.suffix.lower() == ".mat" and len(x) != len(y) == x.shape[-1]:  # items are columns
        x = x.T
    if x.shape[:1] != y.shape[:1] or not x.ndim or not x.size:
        raise InputError(
            f"{path}: {vectors} has shape {x.shape} and {labels or 'its labels'} {y.shape}. Both "
            "need one row for each item."
        )
    return x, y


def _split_rows(split: np.ndarray, count: int, path: Path) -> dict[str, np.ndarray]:
    names = np.char.lower(np.char.strip(split.astype(str)))
    if names.shape != (count,) or not set(names) <= set(ROLES):
        raise InputError(f"{path}: `split` must hold train, test or database for each item.")
    return {str(name): np.flatnonzero(names == name) for name in np.unique(names)}


def labels_from(raw: np.ndarray, origin: object) -> tuple[np.ndarray, list[str]]:
    raw = raw.squeeze(tuple(axis for axis in range(1, raw.ndim) if raw.shape[axis] == 1))
    numeric = raw.dtype.kind in "biuf"
    if raw.ndim == 1 and raw.dtype.kind in "SUO":
        cells = np.char.decode(raw, errors="replace") if raw.dtype.kind == "S" else raw
        rows = [
            np.ravel(x).tolist() if isinstance(x, list | np.ndarray) else [x]
            for x in cells.tolist()
        ]
        if not _are_flags(rows):
            words = [
                [unicodedata.normalize("NFC", str(x)).strip() for x in row if x is not None]
                for row in rows
            ]
            return named_labels(one_spelling([[x for x in row if x] for row in words]))
        raw = np.array(rows)
        numeric = True
    if raw.ndim == 1 and numeric and not np.isinf(raw).any() and not np.nansum(raw % 1):
        values, labels = np.unique(raw, return_inverse=True)
        names = [str(value if np.isnan(value) else int(value)) for value in values]
        return labels.astype(np.int32), names
    if raw.ndim == 2 and numeric and any(np.isin(raw, (no, 1)).all() for no in (0, -1)):
        items, classes = np.nonzero(raw > 0)
        names = [str(number) for number in range(raw.shape[1])]
        return encode_labels(items, classes, (len(raw), len(names))), names
    raise InputError(f"{origin}: labels must be whole numbers [N], text [N], or 0 and 1 as [N, C].")


def _are_flags(rows: list[list[object]]) -> bool:
    """Return whether the lists are multi-hot rows, and not each item's class numbers."""
    lengths = set(map(len, rows))
    return len(lengths) == 1 and min(lengths) > 1 and all(x in (0, 1) for row in rows for x in row)
