"""The named arrays in a .npz, .npy, .mat or Parquet file. Each is read only if asked for."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.errors import InputError
from hhf_jax.system import progress

MAX_BYTES = 64 << 30
ADVICE = "Write it anew with np.savez, and text labels as np.array(labels, dtype=str)."

Loaders = dict[str, Callable[[], np.ndarray]]


def arrays_in(path: Path) -> Loaders:
    """By names in lower case. A .npy file brings those beside it too, named by their stems."""
    reader = {".npz": _npz, ".npy": _npy, ".mat": _mat}.get(path.suffix.lower(), _parquet)
    with _explaining(path):
        found = reader(path)
    return {name.lower(): partial(_loaded, path, load) for name, load in found.items()}


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library raises its own
        raise InputError(f"Cannot read {path}: {str(error)[:200].rstrip('.')}. {ADVICE}") from error


def _loaded(path: Path, load: Callable[[], np.ndarray]) -> np.ndarray:
    with _explaining(path):
        return load()


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")


def _npz(path: Path) -> Loaders:
    def load(key: str) -> np.ndarray:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            return file[key]

    with zipfile.ZipFile(path) as archive:
        _check_bytes(sum(entry.file_size for entry in archive.infolist()))
        return {
            key: partial(load, key) for key in (n.removesuffix(".npy") for n in archive.namelist())
        }


def _npy(path: Path) -> Loaders:
    def load(file: Path) -> np.ndarray:
        _check_bytes(file.stat().st_size)
        return np.array(np.lib.format.open_memmap(file, "r"))  # which checks the header's claim

    beside = [file for file in path.parent.iterdir() if file.suffix.lower() == ".npy"]
    return {file.stem: partial(load, file) for file in (*beside, path)}


def _mat(path: Path) -> Loaders:
    import h5py
    import scipy.io

    def load(key: str) -> np.ndarray:
        with path.open("rb") as file:
            value = scipy.io.loadmat(file, variable_names=[key], simplify_cells=True)[key]
        return np.atleast_1d(value.toarray() if hasattr(value, "toarray") else value)

    def load_hdf5(key: str) -> np.ndarray:
        with path.open("rb") as opened, h5py.File(opened) as file:
            if file[key].dtype.kind == "O" or file[key].attrs.get("MATLAB_class") == b"char":
                raise ValueError(f"{key} is text or cells, which are read only if saved with -v7")
            _check_bytes(file[key].nbytes)
            return np.atleast_1d(file[key][()].T.squeeze())

    with path.open("rb") as opened:
        if b"\x89HDF" in opened.read(516):  # MATLAB's -v7.3
            with h5py.File(opened) as file:
                return {key: partial(load_hdf5, key) for key in file if not key.startswith("#")}
        opened.seek(0)
        variables = scipy.io.whosmat(opened)
    _check_bytes(sum(8 * math.prod(shape) for _, shape, _ in variables))
    return {key: partial(load, key) for key, _, _ in variables}


def _parquet(path: Path) -> Loaders:
    """Embeddings are a column of lists of floats, or else the longest series of numbered ones."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    def read(*names: str) -> Any:
        with path.open("rb") as file:
            return pq.ParquetFile(file).read(list(names)).columns

    def load(name: str) -> np.ndarray:
        (column,) = read(name)
        if name not in vectors:
            values = column.to_pylist()
            plain = not hasattr(column.type, "value_field") and None not in values
            return np.array(values) if plain else np.fromiter(values, object, len(values))
        lengths = pc.list_value_length(column)
        if column.null_count or len(pc.unique(lengths)) > 1:
            raise ValueError(f"the rows of {name} differ in length, or some are empty")
        return pc.list_flatten(column).to_numpy().reshape(len(column), -1)

    with path.open("rb") as file:
        table = pq.ParquetFile(file)
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    _check_bytes(sum(group.total_byte_size for group in groups))
    types = {field.name: field.type for field in table.schema_arrow}
    lists = {name: kind.value_type for name, kind in types.items() if hasattr(kind, "value_field")}
    vectors = [name for name, kind in lists.items() if pa.types.is_floating(kind)]
    loaders: Loaders = {name: partial(load, name) for name in types}
    if len(vectors) == 1:
        return {"embeddings": loaders[vectors[0]]} | loaders
    series: dict[str, list[str]] = {}
    for name, kind in types.items():
        if name[-1:].isdigit() and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
            series.setdefault(name.rstrip("0123456789"), []).append(name)
    if vectors or not series:
        return loaders
    numbered = max(series.values(), key=len)
    progress.note(f"The embeddings are the columns {numbered[0]} to {numbered[-1]}.")
    return {"embeddings": lambda: np.column_stack(read(*numbered))} | loaders
