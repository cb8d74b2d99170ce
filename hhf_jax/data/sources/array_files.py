"""The named arrays in a .npz, .npy, .mat, CSV or Parquet file. Each is read only if asked for."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data.names import TABLE_SUFFIXES
from hhf_jax.data.sources import parquet, table_cells
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

MAX_BYTES = 64 << 30
ADVICE = "Write it anew with np.savez, and text labels as np.array(labels, dtype=str)."

Loaders = dict[str, Callable[[], np.ndarray]]


def arrays_in(path: Path, label_column: str | None = None, encoding: str | None = None) -> Loaders:
    """List a file's arrays by lower-case name. For .npy, list all in the folder by stem."""
    readers: dict[str, Callable[[Path], Loaders]] = {".npz": _npz, ".npy": _npy, ".mat": _mat}
    readers |= dict.fromkeys(TABLE_SUFFIXES, partial(_table, encoding=encoding))
    reader = readers.get(path.suffix.lower())
    with _explaining_errors(path):
        found = reader(path) if reader else _parquet(path, label_column)
    return {name.lower(): partial(_load_array, path, load) for name, load in found.items()}


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library raises its own
        raise InputError(f"Cannot read {path}: {str(error)[:200].rstrip('.')}. {ADVICE}") from error


def _load_array(path: Path, load: Callable[[], np.ndarray]) -> np.ndarray:
    with _explaining_errors(path):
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
        return np.array(np.lib.format.open_memmap(file, "r"))  # checks size against the header

    beside = [file for file in path.parent.iterdir() if file.suffix.lower() == ".npy"]
    return {file.stem: partial(load, file) for file in (*beside, path)}


def _table(path: Path, encoding: str | None) -> Loaders:
    """List a table's columns, and add its vectors as "embeddings".

    The vectors are cells such as [0.1, 0.2], or else numbered columns such as f0 and f1.
    """
    grid = table_cells.read_grid(path, encoding, None, _is_real)
    columns = dict(zip(grid.header, grid.columns, strict=True))
    loaders: Loaders = {name: partial(np.array, cells) for name, cells in columns.items()}
    listed = [cells for cells in grid.columns if cells and _is_real_vector(cells[0])]

    def from_cells() -> np.ndarray:
        cells = (cell.strip("[]{}").replace(",", " ") for cell in listed[0])
        return np.loadtxt(cells, np.float32, ndmin=2)

    def from_columns() -> np.ndarray:
        series: dict[str, list[str]] = {}
        for name in filter(lambda name: name[-1:].isdigit(), columns):
            series.setdefault(name.rstrip("0123456789"), []).append(name)
        numbered = max(series.values(), key=len, default=[])
        if len(numbered) < 2:
            raise ValueError("its columns of numbers need numbered names, such as f0 and f1")
        if numbered != sorted(numbered, key=lambda name: (len(name), name)):
            raise InputError(
                f"{path} has its numbered columns out of order: {a_few(numbered, 4)}. Sort them by "
                "their numbers, so that each means the same in every file."
            )
        progress.note(f"The embeddings are the columns {numbered[0]} to {numbered[-1]}.")
        cells = np.array([columns[name] for name in numbered]).T
        return np.char.replace(cells, ",", ".").astype(np.float32)

    return loaders | {"embeddings": from_cells if listed else from_columns}


def _is_real(cell: str) -> bool:
    return _is_real_vector(cell) or bool(re.fullmatch(r"-?\d+[.,]\d+([eE][+-]?\d+)?", cell))


def _is_real_vector(cell: str) -> bool:
    return cell[:1] + cell[-1:] in ("[]", "{}") and "." in cell


def _mat(path: Path) -> Loaders:
    import h5py
    import scipy.io

    def load(key: str, shape: tuple[int, ...]) -> np.ndarray:
        _check_bytes(8 * math.prod(shape))
        with path.open("rb") as file:
            value = scipy.io.loadmat(file, variable_names=[key], simplify_cells=True)[key]
        return np.atleast_1d(_dense(value) if hasattr(value, "toarray") else value)

    def load_hdf5(key: str) -> np.ndarray:
        with path.open("rb") as opened, h5py.File(opened) as file:
            return np.atleast_1d(_hdf5_variable(file[key], key).squeeze())

    with path.open("rb") as opened:
        if b"\x89HDF" in opened.read(516):  # MATLAB's -v7.3
            with h5py.File(opened) as file:
                return {key: partial(load_hdf5, key) for key in file if not key.startswith("#")}
        opened.seek(0)
        return {key: partial(load, key, shape) for key, shape, _ in scipy.io.whosmat(opened)}


def _hdf5_variable(node: Any, key: str) -> np.ndarray:
    import scipy.sparse

    if "MATLAB_sparse" in node.attrs:  # this attribute holds the number of rows
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        _check_bytes(8 * math.prod(shape) + sum(part.nbytes for part in node.values()))
        values, rows, starts = (np.array(node.get(name, [])) for name in ("data", "ir", "jc"))
        return _dense(scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape))
    is_text = node.attrs.get("MATLAB_class") == b"char"
    if is_text or not hasattr(node, "dtype") or node.dtype.kind == "O":
        raise ValueError(f"{key} is text, cells or a struct, and -v7.3 files need numbers")
    _check_bytes(node.nbytes)
    return node[()].T


def _dense(sparse: Any) -> np.ndarray:
    sparse = sparse.tocsc()
    sparse.check_format()  # SciPy would write to wherever a damaged index points
    return sparse.toarray()


def _parquet(path: Path, label_column: str | None) -> Loaders:
    """List a Parquet file's columns, and add the likeliest embeddings as "embeddings".

    A column of float lists is preferred, then numbered columns such as f0 and f1, and last a column
    of integer lists.
    """
    with parquet.opened(path) as file:
        footer = file.metadata
        table = parquet.no_rows(file)
    _check_bytes(sum(footer.row_group(n).total_byte_size for n in range(footer.num_row_groups)))
    chosen = (label_column or "").lower()
    numbered = parquet.numbered_columns(table)
    vectors, whole = ([x for x in xs if x.lower() != chosen] for xs in parquet.list_columns(table))
    lists = vectors + whole
    loaders: Loaders = {
        x: partial(parquet.column_array, path, x, x in lists) for x in table.column_names
    }

    def joined() -> np.ndarray:
        with parquet.opened(path) as file:
            return np.column_stack(file.read(numbered).columns)

    if not vectors and len(numbered) > bool(lists):
        progress.note(f"The embeddings are the columns {numbered[0]} to {numbered[-1]}.")
        return {"embeddings": joined} | loaders
    vectors = vectors or lists
    return {"embeddings": loaders[vectors[0]]} | loaders if len(vectors) == 1 else loaders
