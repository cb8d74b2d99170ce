"""Opening a Parquet file, telling what its columns hold, and streaming their cells."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hhf_jax.data import images
from hhf_jax.data.sources.label_columns import LABEL_HEADERS
from hhf_jax.data.sources.table_cells import plain
from hhf_jax.errors import InputError

BATCH_BYTES = 16 << 20
PICTURE_HEADERS = ("image", "img")
FEWEST_NUMBERED = 16  # so many numbered columns are embeddings, even if the file holds pictures


class ParquetFile:
    """One Parquet file. Only its footer is kept, and the file is closed between reads."""

    def __init__(self, path: Path) -> None:
        self.path, self.footer = path, None
        with self._opened() as file:
            self.footer, schema = file.metadata, file.schema_arrow
            self.groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            self.types = {field.name: field.type for field in schema}
        self.features: dict[str, Any] = {}  # as Hugging Face describes the columns
        with suppress(KeyError, TypeError, ValueError):
            self.features = dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            if file.read(24) == b"version https://git-lfs.":
                raise InputError(f"{self.path} is only a Git LFS pointer. Run `git lfs pull`.")
            try:
                yield pq.ParquetFile(
                    file, metadata=self.footer, buffer_size=1 << 20, pre_buffer=False
                )
            except (pa.ArrowException, OSError, ValueError) as error:
                cause = str(error)[:200].strip().rstrip(".")
                raise InputError(
                    f"Cannot read {self.path}: {cause}. Download or write it anew."
                ) from error

    def rows(self, names: list[str], group: int) -> Iterator[dict[str, Any]]:
        """Stream some columns of a row group, however large that is."""
        footer = self.groups[group]
        fitting = BATCH_BYTES * footer.num_rows // max(footer.total_byte_size, 1)
        size, count = min(fitting + 1, 256), 0
        with self._opened() as file:
            for batch in file.iter_batches(size, [group], names, use_threads=False):
                count += len(batch)
                yield from batch.to_pylist()
            if count != footer.num_rows:
                raise ValueError("it has not as many rows as it says")

    def columns(self, names: list[str]) -> list[Any]:
        with self._opened() as file:
            return list(file.read(names).columns)

    def array(self, name: str, *, dense: bool = False) -> np.ndarray:
        """Read a whole column. With `dense`, its lists must have one length and become axes."""
        (column,) = self.columns([name])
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
            column, shape = pc.list_flatten(column), shape + lengths
        return column.to_numpy().reshape(shape)

    def vector_columns(self) -> list[str]:
        """Return the columns of lists of floats, and then those of lists of integers."""
        lists = {name: leaf_type(x) for name, x in self.types.items() if leaf_type(x) != x}
        lists = {name: leaf for name, leaf in lists.items() if plain(name) not in LABEL_HEADERS}
        kinds = (pa.types.is_floating, pa.types.is_integer)
        return [name for is_kind in kinds for name, leaf in lists.items() if is_kind(leaf)]

    def numbered_columns(self) -> list[str]:
        """Return the longest series of numeric columns such as f0, f1 and f2."""
        series: dict[str, list[str]] = {}
        for name, kind in self.types.items():
            if name[-1:].isdigit() and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
                series.setdefault(name.rstrip("0123456789"), []).append(name)
        return max(series.values(), key=len, default=[])

    def has_floats(self, name: str) -> bool:
        return bool(pa.types.is_floating(leaf_type(self.types[name])))

    def has_embeddings(self, usual_names: Sequence[str]) -> bool:
        """Return whether any columns hold embeddings. Bounding boxes and tags do not count."""
        return len(self.numbered_columns()) >= FEWEST_NUMBERED or any(
            name.lower() in usual_names or (self.has_floats(name) and "box" not in name.lower())
            for name in self.vector_columns()
        )

    def picture_columns(self) -> list[str]:
        """Return the binary columns that hold pictures, by their name, feature or first cells."""
        return [
            name
            for name, kind in self.types.items()
            if _is_file(kind) and self._holds_pictures(name)
        ]

    def _holds_pictures(self, name: str) -> bool:
        feature = self.features.get(name)
        declared = isinstance(feature, dict) and feature.get("_type") == "Image"
        if declared or name.lower() in PICTURE_HEADERS:
            return True
        with self._opened() as file:
            first = next(file.iter_batches(8, columns=[name], use_threads=False), None)
            cells = first[0].to_pylist() if first else []
        return any(images.has_image_header(io.BytesIO(self.content(cell))) for cell in cells)

    def content(self, cell: Any) -> bytes:
        """Return the bytes of a cell's picture, which may lie in a file that the cell names."""
        if not isinstance(cell, dict):
            return cell or b""
        if not cell["bytes"] and cell.get("path"):
            for folder in self.path.absolute().parents[:2]:
                if (folder / cell["path"]).is_file():
                    return (folder / cell["path"]).read_bytes()
        return cell["bytes"] or b""


def leaf_type(kind: Any) -> Any:
    """Return the type of the innermost elements of a list or tensor, or any other type as it is."""
    kind = getattr(kind, "storage_type", kind)
    return leaf_type(kind.value_type) if hasattr(kind, "value_field") else kind


def _is_file(kind: Any) -> bool:
    """Return whether a type is binary, or a struct with `bytes` as Hugging Face writes it."""
    if pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind["bytes"].type
    return str(kind) in ("binary", "large_binary", "binary_view")
