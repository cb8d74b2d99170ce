"""Opening a Parquet file, and telling what the columns of an Arrow table hold.

Each function imports pyarrow itself. That import starts a thread, which would defeat
`runtime.keep_large_scratch` in runs on other data.
"""

import functools
import io
import json
import mmap
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import images
from hhf_jax.data.sources.label_columns import LABEL_HEADERS
from hhf_jax.data.sources.table_cells import plain
from hhf_jax.errors import InputError
from hhf_jax.system import cache

ROWS_AT_ONCE = 32
PICTURE_HEADERS = ("image", "img")
ZIPPED = re.compile(r"zip://(?P<member>.+)::(?P<archive>.+)")  # as `datasets` names such a file


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        if file.read(24) == b"version https://git-lfs.":
            raise InputError(f"{path} is only a Git LFS pointer. Run `git lfs pull`.")
        try:
            yield pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = str(error)[:200].strip().rstrip(".")
            raise InputError(f"Cannot read {path}: {cause}. Download or write it anew.") from error


def first_rows(path: Path) -> Any:
    import pyarrow as pa

    with opened(path) as file:
        first = next(file.iter_batches(8, use_threads=False), None)
        return pa.Table.from_batches([first] if first else [], file.schema_arrow)


def mapped(paths: Sequence[Path]) -> list[Any]:
    """Return each file's table, unpacked into one memory-mapped file for random access.

    That file has no name, so the system deletes it however the process ends.
    """
    import pyarrow as pa

    with tempfile.TemporaryFile(dir=cache.writable()) as spool:
        starts = []
        for path in paths:
            starts.append(spool.tell())
            with pa.ipc.new_stream(spool, first_rows(path).schema) as writer:
                for batch in _batches(path):
                    writer.write(batch)
        spool.flush()
        whole = pa.py_buffer(mmap.mmap(spool.fileno(), 0, access=mmap.ACCESS_READ))
    return [pa.ipc.open_stream(whole[start:]).read_all() for start in starts]


def _batches(path: Path) -> Iterator[Any]:
    with opened(path) as file:
        yield from file.iter_batches(ROWS_AT_ONCE, use_threads=False)


def no_rows(file: Any) -> Any:
    """Return a table with a file's columns. Arrow's own `empty_table` refuses some tensors."""
    import pyarrow as pa

    return pa.Table.from_batches([], file.schema_arrow)


def column_array(path: Path, name: str, dense: bool) -> np.ndarray:
    """Read a whole column. With `dense`, its lists must have one length and become axes."""
    import pyarrow as pa
    import pyarrow.compute as pc

    with opened(path) as file:
        (column,) = file.read([name]).columns
    if not dense:
        values = column.to_pylist()
        simple = leaf_type(column.type) == column.type and None not in values
        return np.array(values) if simple else np.fromiter(values, object, len(values))
    shape = [len(column)]
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    while hasattr(column.type, "value_field"):
        lengths = pc.unique(pc.list_value_length(column)).to_pylist()
        if None in lengths or len(lengths) != 1:
            raise ValueError(f"the rows of {name} differ in length, or some are empty")
        column = pc.list_flatten(column)
        shape = shape + lengths
    return column.to_numpy().reshape(shape)


def list_columns(table: Any) -> tuple[list[str], list[str]]:
    """Return the columns of lists of floats, and those of lists of integers, but no labels."""
    import pyarrow as pa

    leaves = {x.name: leaf_type(x.type) for x in table.schema if leaf_type(x.type) != x.type}
    leaves = {name: leaf for name, leaf in leaves.items() if plain(name) not in LABEL_HEADERS}
    floats = [name for name, leaf in leaves.items() if pa.types.is_floating(leaf)]
    return floats, [name for name, leaf in leaves.items() if pa.types.is_integer(leaf)]


def numbered_columns(table: Any) -> list[str]:
    """Return the longest series of numeric columns such as f0, f1 and f2."""
    import pyarrow as pa

    series: dict[str, list[str]] = {}
    for x in table.schema:
        if x.name[-1:].isdigit() and (pa.types.is_floating(x.type) or pa.types.is_integer(x.type)):
            series.setdefault(x.name.rstrip("0123456789"), []).append(x.name)
    return max(series.values(), key=len, default=[])


def features(table: Any) -> dict[str, Any]:
    """Return Hugging Face's description of the columns, if the table has one."""
    with suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(table.schema.metadata[b"huggingface"])["info"]["features"])
    return {}


def picture_columns(table: Any, path: Path) -> list[str]:
    """Return the binary columns that hold pictures, by their name, feature or first cells."""

    def holds_pictures(name: str) -> bool:
        feature = features(table).get(name)
        cells = table[name][:8].to_pylist()
        if isinstance(feature, dict) and feature.get("_type") == "Image":
            return True
        contents = (io.BytesIO(content(cell, path)) for cell in cells)
        return name.lower() in PICTURE_HEADERS or any(map(images.has_image_header, contents))

    return [x.name for x in table.schema if _is_file(x.type) and holds_pictures(x.name)]


def content(cell: Any, path: Path) -> bytes:
    """Return the bytes of a cell's picture, which may lie in a file near the table at `path`."""
    if not isinstance(cell, dict):
        return cell or b""
    if not cell["bytes"] and (zipped := ZIPPED.fullmatch(cell.get("path") or "")):
        with suppress(OSError, KeyError, zipfile.BadZipFile):
            return _archive(zipped["archive"]).read(zipped["member"])
    for folder in path.absolute().parents[:2] if not cell["bytes"] and cell.get("path") else ():
        if (folder / cell["path"]).is_file():
            return (folder / cell["path"]).read_bytes()
    return cell["bytes"] or b""


@functools.lru_cache(8)
def _archive(path: str) -> zipfile.ZipFile:
    """Keep an archive open, since reading its index again for every picture would be slow."""
    return zipfile.ZipFile(path)


def leaf_type(kind: Any) -> Any:
    """Return the type of the innermost elements of a list or tensor, or any other type as it is."""
    kind = getattr(kind, "storage_type", kind)
    return leaf_type(kind.value_type) if hasattr(kind, "value_field") else kind


def _is_file(kind: Any) -> bool:
    """Return whether a type is binary, or a struct with `bytes` as Hugging Face writes it."""
    import pyarrow as pa

    if pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind["bytes"].type
    return str(kind) in ("binary", "large_binary", "binary_view")
