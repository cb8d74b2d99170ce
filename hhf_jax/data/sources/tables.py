"""Tables of file names and labels: one, or one for each part of a split."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data import images, paths
from hhf_jax.data.dataset import Dataset, Split, encode_labels, given_split, label_pairs
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.names import METADATA, PARQUET, ROLES
from hhf_jax.data.sources import hub_labels, typed_tables
from hhf_jax.data.sources.label_columns import LABEL_HEADERS, flag, labels_of
from hhf_jax.data.sources.lists import labelled_by_folder
from hhf_jax.data.sources.table_cells import Grid, NoColumnsError, plain, read_grid
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

SPLIT_HEADERS = {"split", "set", "subset", "partition", "dataset", "datasplit", "usage", "role"}
SIDES = ("query", "database")
VALIDATION_FLAGS = {"isvalid", "isval", "istest"}

FILE_HEADERS = ("image", "img", "file", "filename", "filepath", "imagepath", "path")


def read_tables(tables: list[tuple[str, Path]], source: Source) -> Dataset:
    """Read tables, each with its part of the split. A single table may have a column for that."""
    grid, files, parts = _joined(tables, source)
    parts, others = parts_in_a_column(grid, parts)
    origin = tables[0][1]
    sides = _query_columns(grid)
    others = [c for c in others if c not in sides]
    if not source.file_column:
        _require_one_file_column(grid, others, origin)
    if is_metadata(origin):
        parts = parts if len(set(parts)) > 1 else _parts_in_the_names(grid)
        found = hub_labels.read(grid, others, parts, hub_labels.declared_by_card(origin), source)
        if found.advice:
            dataset = labelled_by_folder(files, split_of(parts, origin), origin)
            return replace(dataset, no_labels=dataset.no_labels and found.advice)
        grid = grid.only(found.rows)
        labels = found.labels
        class_names = found.class_names
        files, parts = ([column[row] for row in found.rows] for column in (files, parts))
    elif others:
        labels, class_names = labels_of(grid, others, source)
    else:
        return labelled_by_folder(files, split_of(parts, origin), origin)

    numbers: dict[tuple[str, str], int] = {}
    items = np.array(
        [numbers.setdefault(key, len(numbers)) for key in zip(files, parts, strict=True)]
    )
    if len(numbers) < len(files):
        _refuse_negative_labels(
            grid, [c for c in others if grid.header[c] not in class_names], class_names
        )
        labels = _gathered(labels, items, len(class_names), grid)
    files, parts = (list(column) for column in zip(*numbers, strict=True))
    split = _split_by_columns(grid, sides, items, parts) if sides else split_of(parts, origin)
    return Dataset(ImageFiles(files), labels, class_names, split)


def _query_columns(grid: Grid) -> list[int]:
    """Return the columns that mark the queries and the database, if the table has both."""
    headers = [plain(header).removeprefix("is") for header in grid.header]
    found = [[c for c, x in enumerate(headers) if ROLES.get(x) == role] for role in SIDES]
    columns = [side[0] for side in found] if all(found) else []
    for column in columns:
        if odd := [row for row, cell in enumerate(grid.columns[column]) if flag(cell) is None]:
            raise InputError(
                f"{grid.place(odd[0])}: {grid.columns[column][odd[0]]!r} in the column "
                f"{grid.header[column]!r} is not 0 or 1. Correct it, or rename the column."
            )
    return columns


def _split_by_columns(grid: Grid, sides: list[int], items: np.ndarray, parts: list[str]) -> Split:
    """Return the split that such columns give. The other items of the training part train."""
    query, database = (
        np.unique(items[[bool(flag(cell)) for cell in grid.columns[c]]]) for c in sides
    )
    train = np.setdiff1d(np.flatnonzero([ROLES[part] == "train" for part in parts]), query)
    return Split(train, query, database)


def is_metadata(path: Path) -> bool:
    """Return whether a table is one that follows the Hugging Face hub's conventions."""
    return path.name.lower() in METADATA or path.suffix.lower() == ".jsonl"


def has_labels(path: Path, source: Source) -> bool:
    """Return whether a table has a column of file names and one that is called its labels."""
    try:
        headers = set(map(plain, _read(path, source).header))
    except InputError:
        return False
    wanted = {plain(source.label_column)} if source.label_column else LABEL_HEADERS
    return "filename" in headers and bool(headers & wanted)


def parts_in_a_column(grid: Grid, parts: list[str]) -> tuple[list[str], list[int]]:
    """Return each row's part of the split, and the columns that may hold labels.

    A split column is used only if `parts`, which come from the tables' names, are all the same.
    """
    if (column := _split_column(grid)) is not None and len(set(parts)) == 1:
        parts = _parts(grid, column)
    return parts, [c for c in range(len(grid.header)) if c not in (grid.file_column, column)]


def _parts_in_the_names(grid: Grid) -> list[str]:
    """Take each row's part from a name such as train/1.jpg, if those make a whole split."""
    folders = (re.split(r"[/\\]", name.lower())[:-1] for name in grid.columns[grid.file_column])
    parts = [next((x for x in path if x in ROLES), "") for path in folders]
    roles = {ROLES.get(part) for part in parts}
    return parts if "train" in roles and None not in roles else ["train"] * len(parts)


def split_of(parts: list[str], origin: Path) -> Split | None:
    names = np.array(parts)
    return given_split(
        {name: np.flatnonzero(names == name) for name in dict.fromkeys(parts)}, origin
    )


def _joined(tables: list[tuple[str, Path]], source: Source) -> tuple[Grid, list[str], list[str]]:
    """Join all rows under the training table's header, and return each one's file and part."""
    tables = sorted(tables, key=lambda table: ROLES[table[0]] != "train")
    whole = _read(tables[0][1], source)
    files = _image_paths(whole, source)
    parts = [tables[0][0] if len(tables) > 1 else "train"] * len(files)
    for part, path in tables[1:]:
        grid = _read(path, source, alone=True)
        columns = dict(zip(map(plain, grid.header), grid.columns, strict=True))
        if missing := [name for name in whole.header if plain(name) not in columns]:
            progress.warn(f"Ignoring {path}, which lacks the columns {a_few(missing)}.")
            continue
        if not any(any(x) for n, x in enumerate(grid.columns) if n != grid.file_column):
            progress.warn(f"Ignoring {path}, whose labels are empty.")
            continue
        if extra := [x for x in grid.header if plain(x) not in map(plain, whole.header)]:
            progress.warn(f"{path}: ignoring {a_few(extra)}, which {tables[0][1].name} lacks.")
        for name, column in zip(whole.header, whole.columns, strict=True):
            column += columns[plain(name)]
        whole.lines.extend(grid.lines)
        whole.files.extend(grid.files)
        files += _image_paths(grid, source)
        parts += [part] * len(grid.lines)
    return whole, files, parts


def _read(path: Path, source: Source, *, alone: bool = False) -> Grid:
    """Read one table. With `alone`, a table of nothing but file names gives an empty grid."""
    if path.suffix.lower() in (".jsonl", *PARQUET):
        return typed_tables.read_metadata(path, source)
    try:
        grid = read_grid(path, source.encoding, source.file_column)
    except NoColumnsError:
        if alone:
            return Grid([], 0, [], [], [])
        raise
    if not grid.lines:
        raise InputError(f"{path} has a header and no rows. Add a row for each image.")
    return grid


def _image_paths(grid: Grid, source: Source) -> list[str]:
    names = grid.columns[grid.file_column]
    return paths.locate(names, grid.files[0], source.data_dir, grid.lines.__getitem__)


def _require_one_file_column(grid: Grid, others: list[int], origin: Path) -> None:
    """Refuse a second column of pictures, such as masks, unless the first has a usual name."""
    chosen = grid.header[grid.file_column]
    rivals = [grid.header[column] for column in others if _has_files(grid.columns[column])]
    if rivals and plain(chosen) not in FILE_HEADERS:
        raise InputError(
            f"In {origin}, the pictures could be {a_few([chosen, *rivals])}. Choose with "
            f"--file-column, as in --file-column {rivals[0]}."
        )


def _has_files(cells: list[str]) -> bool:
    return cells[0].lower().endswith(images.SUFFIXES) and "://" not in cells[0]


def _split_column(grid: Grid) -> int | None:
    for number, (header, cells) in enumerate(zip(grid.header, grid.columns, strict=True)):
        values = {cell.lower() for cell in set(cells)}
        named = plain(header) == "split" or (plain(header) in SPLIT_HEADERS and values & set(ROLES))
        if plain(header) in VALIDATION_FLAGS and all(flag(value) is not None for value in values):
            cells[:] = ["val" if flag(cell) else "train" for cell in cells]
            return number
        if named or (len(values) > 1 and values <= set(ROLES)):
            return number
    return None


def _parts(grid: Grid, column: int) -> list[str]:
    parts = [cell.lower() for cell in grid.columns[column]]
    if odd := [row for row, part in enumerate(parts) if part not in ROLES]:
        raise InputError(
            f"{grid.place(odd[0])}: the split {grid.columns[column][odd[0]]!r} is unknown. Use "
            "train, test, val, query or database."
        )
    return parts


def _refuse_negative_labels(grid: Grid, columns: list[int], class_names: list[str]) -> None:
    """Refuse a table with a column that may mark a row's label as absent, as Open Images has."""
    for column in columns:
        cells = set(grid.columns[column])
        if {flag(cell) for cell in cells} == {True, False} and not cells - {""} <= set(class_names):
            raise InputError(
                f"{grid.files[0]} has several rows for an image, and its column "
                f"{grid.header[column]!r} may deny their labels. Remove those rows, and the column."
            )


def _gathered(labels: np.ndarray, items: np.ndarray, classes: int, grid: Grid) -> np.ndarray:
    """Merge the rows that name one image into one item, which has the labels of them all."""
    again = np.flatnonzero(items[1:] <= np.maximum.accumulate(items)[:-1]) + 1
    progress.warn(
        f"{grid.place(again[0])}: this image is on an earlier row too, as are {len(again):,} in "
        "all. Each is one item, with the labels of all its rows."
    )
    rows, members = label_pairs(labels)
    pairs = np.unique(np.column_stack([items[rows], members]), axis=0)
    return encode_labels(pairs[:, 0], pairs[:, 1], (items.max() + 1, classes))
