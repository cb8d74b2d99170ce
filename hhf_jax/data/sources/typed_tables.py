"""JSON Lines and Arrow as a grid of text, so that their labels are read as a CSV file's are."""

import json
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from hhf_jax.config.settings import Source
from hhf_jax.data.dataset import check_size
from hhf_jax.data.names import PARQUET
from hhf_jax.data.sources import parquet, text
from hhf_jax.data.sources.label_columns import LABEL_HEADERS
from hhf_jax.data.sources.table_cells import FILE_HEADERS, Grid, column_named, plain
from hhf_jax.errors import InputError, a_few

Record = tuple[Path, int, dict[str, Any]]  # a file, a line or row in it, and the values there


def read_metadata(path: Path, source: Source) -> Grid:
    """Read a table of file names and labels."""
    if path.suffix.lower() in PARQUET:
        grid = arrow_grid({path: parquet.mapped([path])[0]}, None, (), source)
    else:
        grid = _grid([], _json_lines(path, source.encoding))
    if not grid.lines:
        raise InputError(f"{path} has no rows. Add a row for each image.")
    names = [x for x in grid.header if plain(x).endswith("filename")]
    names += [x for x in grid.header if plain(x) in FILE_HEADERS - {"id"}]
    if not source.file_column and not names:
        raise InputError(
            f"{path} has no file_name. Give --file-column one of {a_few(grid.header, 12)}."
        )
    column = column_named(source.file_column or names[0], grid.header, path)
    if "" in grid.columns[column]:
        place = grid.place(grid.columns[column].index(""))
        raise InputError(f"{place}: there is no file name. Add one, or remove the row.")
    return grid._replace(file_column=column)


def arrow_grid(
    tables: dict[Path, Any], pictures: str | None, declared: Collection[str], source: Source
) -> Grid:
    """Read the columns that could hold labels. The others, such as `pictures`, are left blank."""
    wanted = {plain(x.partition(".")[0]) for x in (*declared, source.label_column or "")}
    wanted |= LABEL_HEADERS

    def could_label(name: str, kind: Any) -> bool:
        is_small = not kind.num_fields or "string" in str(parquet.leaf_type(kind)).partition("<")[0]
        return "binary" not in str(kind) and (is_small or plain(name) in wanted)

    def records() -> Iterator[Record]:
        for path, table in tables.items():
            names = [x.name for x in table.schema if could_label(x.name, x.type)]
            batches = (batch.select(names).to_pylist() for batch in table.to_batches(1024))
            yield from ((path, n, row) for n, row in enumerate(chain.from_iterable(batches), 1))

    header = next(iter(tables.values())).column_names
    return _grid(header, records())._replace(file_column=header.index(pictures) if pictures else 0)


def _json_lines(path: Path, encoding: str | None) -> Iterator[Record]:
    for number, line in enumerate(text.lines(path, encoding), 1):
        if not (line := line.strip(" \t\n\xa0\ufeff\x1a")):
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(
                f"{path}, line {number}: this is not one whole JSON object. Write a line for each "
                'image, such as {"file_name": "a.jpg", "label": "cat"}.'
            )
        yield path, number, record


def _grid(header: list[str], records: Iterable[Record]) -> Grid:
    columns: dict[str, list[str]] = {name: [] for name in header}
    lines: list[int] = []
    files = []
    shared = {"": ""}  # one object for each distinct cell
    for path, number, record in records:
        cells = dict(_cells(record))
        columns |= {name: [""] * len(lines) for name in cells if name not in columns}
        for name, column in columns.items():
            cell = cells.get(name, "")
            column.append(shared.setdefault(cell, cell))
        lines.append(number)
        files.append(path)
        check_size(len(lines))
    return Grid(list(columns), 0, lines, list(columns.values()), files)


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield (name, text) for each value and flat list. Nested names are like objects.category."""
    for key, value in record.items():
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            value = {name: [x.get(name) for x in value] for name in value[0]}
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, str(_normalise_value(value))
        elif not any(isinstance(x, list | dict) for x in value):
            yield prefix + key, str([_normalise_value(x) for x in value if x is not None])


def _normalise_value(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip()
    if value is None or value != value:  # NaN
        return ""
    return int(value) if isinstance(value, bool | float) and value % 1 == 0 else value
