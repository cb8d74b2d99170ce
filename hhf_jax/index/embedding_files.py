"""Indexing and searching files of embeddings, under the ids that the files give them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax import fitted
from hhf_jax.data.sources import embeddings
from hhf_jax.data.sources.array_files import Loaders, arrays_in
from hhf_jax.encoding.encoder import Encoder, model_of
from hhf_jax.encoding.model import Model
from hhf_jax.errors import InputError, a_few
from hhf_jax.fitted.fitting import SAMPLE
from hhf_jax.index import index_files
from hhf_jax.index.index import Index
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.variables import with_fitted_code
from hhf_jax.system import progress, storage

BITS = 256
OUTGROWN = 4  # a code is not kept once a fit could use this many times as many embeddings
ID_NAMES = ("id", "ids")
LIKE_AN_ID = re.compile(r"(.*[_ -])?(id|key|sku|uuid|guid|url|path|name)s?")


class Rows(NamedTuple):
    ids: np.ndarray  # int64, or objects that are str
    vectors: np.ndarray


def read(path: Path, id_column: str | None) -> Rows:
    """Read a file's embeddings, and their ids. If it has none, the ids are the rows, from 0."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    arrays = arrays_in(path)
    vectors = embeddings.vectors_in(path, arrays)
    if path.suffix.lower() == ".npy":  # its folder's other files are not its columns
        beside = id_column.lower() if id_column else f"{path.stem.lower()}_ids"
        arrays = {beside: arrays[beside]} if beside in arrays else {}
    name = None if id_column == "none" else _id_name(path, arrays, id_column)
    if name is None:
        progress.note(f"The ids are the rows of {path}, numbered from 0.")
        return Rows(np.arange(len(vectors)), vectors)
    progress.note(f"The ids are from {name}.")
    return Rows(_checked_ids(arrays[name](), len(vectors), f"{path}: {name}"), vectors)


def _id_name(path: Path, arrays: Loaders, asked: str | None) -> str | None:
    if asked:
        if asked.lower() not in arrays:
            has = a_few(list(arrays), 8) or "no other arrays"
            raise InputError(f"{path} has no column {asked}. It has {has}. Check --id-column.")
        return asked.lower()
    candidates = [name for name in ID_NAMES if name in arrays]
    candidates = candidates or list(filter(LIKE_AN_ID.fullmatch, arrays))
    if len(candidates) > 1:
        raise InputError(
            f"In {path}, the ids could be {a_few(candidates)}. Choose with --id-column, as in "
            f"--id-column {candidates[0]}."
        )
    if candidates:
        return candidates[0]
    # A name that ends in a digit is one of the embeddings' own columns.
    others = [x for x in arrays if x not in embeddings.MORE_VECTOR_KEYS and not x[-1:].isdigit()]
    if others := [name for name in others if _is_distinct(arrays[name]())]:
        raise InputError(
            f"In {path}, {a_few(others)} could hold the ids. Choose with --id-column, as in "
            f"--id-column {others[0]}, or give --id-column none to number the rows."
        )
    return None


def _is_distinct(column: np.ndarray) -> bool:
    return column.ndim == 1 and column.dtype.kind in "iuSU" and len(set(column)) == len(column) > 1


def _checked_ids(ids: np.ndarray, count: int, origin: str) -> np.ndarray:
    ids = ids.ravel() if ids.size == count else ids
    if ids.dtype.kind == "S":
        ids = np.char.decode(ids, errors="surrogateescape")
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (np.floor(ids) == ids).all():
        ids = ids.astype(np.int64)  # as MATLAB stores whole numbers
    is_blank = ids.dtype.kind == "U" and (np.char.strip(ids) == "").any()
    if ids.shape != (count,) or ids.dtype.kind not in "iuU" or is_blank:
        raise InputError(
            f"{origin} is not a whole number or a text for each of the {count:,} rows. Fill it in, "
            "or choose another --id-column."
        )
    if ids.dtype.kind == "U" or ids.max() >= 2**63:
        return ids.astype(str).astype(object)
    return ids.astype(np.int64)


def build(
    rows: Rows, folder: Path, encoder: Encoder | None, bits: int | None, refit: bool
) -> Index:
    """Make the index in `folder` hold exactly these rows. An old index keeps its model."""
    distinct, counts = np.unique(rows.ids, return_counts=True)
    if len(distinct) < len(rows.ids):
        raise InputError(
            f"The ids {a_few(distinct[counts > 1].tolist(), 3)} occur more than once. Give each "
            "row its own, or choose another --id-column."
        )
    if encoder and (bits or refit):
        raise InputError("A run brings its own code. Leave out the run, or --bits and --refit.")
    exists = index_files.exists(folder)  # refuses a foreign folder before a lock is put in it
    with storage.sole_writer(folder):
        old = index_files.read(folder, mmap=False) if exists else None
        model = _model(rows.vectors, old, folder, encoder, bits, refit)
        codes = np.asarray(Encoder(model).encode(rows.vectors, packed=True))
        contents = replace(index_files.empty(model), ids=rows.ids, codes=codes)
        if old and not refit:
            contents = replace(contents, owns_model=old.owns_model, fitted_to=old.fitted_to)
        elif encoder is None:
            contents = replace(contents, owns_model=True, fitted_to=len(codes))
        index_files.write(folder, contents)
    return Index.open(folder)


def _model(
    vectors: np.ndarray,
    old: index_files.Contents | None,
    folder: Path,
    encoder: Encoder | None,
    bits: int | None,
    refit: bool,
) -> Model:
    if encoder and model_of(encoder).takes_images:
        raise InputError("This run takes images, not embeddings. Give it a folder of pictures.")
    if old is None:
        return (
            model_of(encoder) if encoder else fitted_model(vectors, BITS if bits is None else bits)
        )
    if old.model is None or old.model.takes_images:
        raise InputError(f"{folder} is not an index of embeddings. Give another --out.")
    if (encoder and encoder.model_id != old.model.id) or (refit and not old.owns_model):
        raise InputError(
            f"{folder} holds the codes of another run's model. To keep that model, leave out the "
            "run and --refit. Otherwise give another --out."
        )
    if refit:
        progress.note("All the index's codes are new, so earlier exports are stale.")
        return fitted_model(vectors, bits or old.bits)
    if bits not in (None, old.bits):
        raise InputError(f"{folder} has codes of {old.bits} bits. To change that, add --refit.")
    if old.fitted_to and OUTGROWN * old.fitted_to <= min(len(vectors), SAMPLE):
        raise InputError(
            f"The code of {folder} was fitted to only {old.fitted_to:,} embeddings, and would rank "
            f"{len(vectors):,} poorly. Add --refit, and then export the index again."
        )
    return old.model


def fitted_model(vectors: np.ndarray, bits: int) -> Model:
    architecture = Architecture(bits, None, 0, input_width=vectors.shape[1], unit_length=True)
    return Model(architecture, with_fitted_code(fitted.fit(vectors, bits)), label_free=True)
