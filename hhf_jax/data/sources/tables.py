"""A table of file names and labels: which column is what, and what its cells mean."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from hhf_jax.data import images, paths
from hhf_jax.data.dataset import (
    ROLES,
    Dataset,
    Source,
    encode_labels,
    given_split,
    named_labels,
    natural_order,
)
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.sources.grid import FILE_HEADERS, Grid, plain, read_grid
from hhf_jax.errors import InputError, some
from hhf_jax.system import progress

SPLIT_HEADERS = {"split", "set", "subset", "partition", "dataset", "datasplit", "usage", "role"}
VALIDATION_FLAGS = {"isvalid", "isval", "istest"}
PLURAL_HEADERS = {"labels", "classes", "categories", "tags"}
LABEL_HEADERS = PLURAL_HEADERS | {"label", "class", "category", "tag", "target", "classname"}
YES = {"1", "true", "yes", "y", "x"}
NO = {"0", "false", "no", "n", ""}


def read_table(path: Path, source: Source) -> Dataset:
    grid = read_grid(path, source.encoding, source.file_column)
    if not grid.lines:
        raise InputError(f"{path} has a header and no rows. Add a row for each image.")
    split_column = _split_column(grid)
    others = [c for c in range(len(grid.header)) if c not in (grid.file_column, split_column)]
    if not source.file_column and any(_has_files(grid.columns[c]) for c in others):
        chosen = grid.header[grid.file_column]
        progress.warn(f"Several columns name images. Reading {chosen!r}: see --file-column.")
    labels, class_names = _labels(grid, others, path, source)
    names = grid.columns[grid.file_column]
    files = paths.locate(names, path, source.data_dir, grid.lines.__getitem__)
    _refuse_repeats(files, grid, split_column, path)
    split = None if split_column is None else given_split(_parts(grid, split_column, path), path)
    return Dataset(ImageFiles(files), labels, class_names, split)


def _has_files(cells: list[str]) -> bool:
    return cells[0].lower().endswith(images.SUFFIXES) and "://" not in cells[0]


def _split_column(grid: Grid) -> int | None:
    for number, (header, cells) in enumerate(zip(grid.header, grid.columns, strict=True)):
        values = {cell.lower() for cell in set(cells)}
        named = plain(header) == "split" or (plain(header) in SPLIT_HEADERS and values & set(ROLES))
        if plain(header) in VALIDATION_FLAGS and all(_flag(value) is not None for value in values):
            cells[:] = ["val" if _flag(cell) else "train" for cell in cells]
            return number
        if named or (len(values) > 1 and values <= set(ROLES)):
            return number
    return None


def _parts(grid: Grid, column: int, path: Path) -> dict[str, np.ndarray]:
    parts: dict[str, list[int]] = {}
    for row, cell in enumerate(grid.columns[column]):
        if cell.lower() not in ROLES:
            raise InputError(
                f"{path}, line {grid.lines[row]}: the split {cell!r} is unknown. Use train, test, "
                "val, query or database."
            )
        parts.setdefault(cell.lower(), []).append(row)
    return {name: np.array(rows) for name, rows in parts.items()}


def _refuse_repeats(files: list[str], grid: Grid, split_column: int | None, path: Path) -> None:
    """A file in two rows could land in both training and queries, and flatter the score."""
    first: dict[tuple[str, str], int] = {}
    for row, (file, line) in enumerate(zip(files, grid.lines, strict=True)):
        part = "" if split_column is None else grid.columns[split_column][row]
        if first.setdefault((file, part), line) != line:
            raise InputError(
                f"{path}, line {line}: {Path(file).name} is on line {first[file, part]} too. Keep "
                "one row for each image, with several labels joined as sea|sunset."
            )


def _labels(
    grid: Grid, columns: list[int], path: Path, source: Source
) -> tuple[np.ndarray, list[str]]:
    headers = {c: plain(grid.header[c]) for c in columns}
    if source.label_column:
        chosen = [c for c in columns if headers[c] == plain(source.label_column)]
    else:
        chosen = [c for c in columns if headers[c] in LABEL_HEADERS]
        rest = [c for c in columns if headers[c] and not _numbers_the_rows(grid, c)]
        flags = [c for c in rest if _has_flags(grid.columns[c])]
        if not chosen and len(flags) > 1:
            if ignored := [grid.header[c] for c in rest if c not in flags]:
                progress.warn(f"Ignoring the columns {some(ignored)}. See --label-column.")
            return _flag_columns(grid, flags, path)
        chosen = chosen or rest
    if len(chosen) != 1:
        raise InputError(
            f"{path}: cannot tell which column holds the labels. Choose one of "
            f"{some([grid.header[c] for c in columns], 12)} with --label-column."
        )
    cells, header = grid.columns[chosen[0]], grid.header[chosen[0]]
    if unused := [grid.header[c] for c in columns if c not in chosen and grid.header[c]]:
        progress.note(f"Ignoring the columns {some(unused)}.")
    if vectors := _flag_vectors(set(cells)):
        progress.note(f"Labels are the 0/1 vectors in the column {header!r}.")
        return named_labels([vectors[cell] for cell in cells])
    separator = source.label_separator or _separator(set(cells), plain(header) in PLURAL_HEADERS)
    joined = separator and any(separator in cell for cell in cells)
    remark = f", several to a cell at {separator!r} (see --label-separator)" if joined else ""
    if not separator and any(" " in cell or "," in cell for cell in cells):
        remark = ", one to a cell (see --label-separator)"
    progress.note(f"Labels are in the column {header!r}{remark}.")
    parsed = {cell: _names(cell, separator) for cell in set(cells)}
    return named_labels([parsed[cell] for cell in cells])


def _numbers_the_rows(grid: Grid, column: int) -> bool:
    cells = grid.columns[column]
    known = plain(grid.header[column]) in FILE_HEADERS | {"index", "unnamed0", "no", "row"}
    return known and len(set(cells)) == len(cells)


def _flag(cell: str) -> bool | None:
    word = cell.lower()
    word = re.sub(r"(?<=^[01])([.,]0*)?(e[+-]?0+)?$", "", word)  # 1.0, 1,00 and 1E+00
    return True if word in YES else False if word in NO else None


def _has_flags(cells: list[str]) -> bool:
    """Whether most of the cells that are filled in say yes or no."""
    counts = Counter(filter(None, cells))
    return sum(n for cell, n in counts.items() if _flag(cell) is not None) > counts.total() / 2


def _flag_columns(grid: Grid, columns: list[int], path: Path) -> tuple[np.ndarray, list[str]]:
    columns = sorted(columns, key=lambda c: natural_order(grid.header[c]))
    flags = np.zeros((len(grid.lines), len(columns)), bool)
    for place, column in enumerate(columns):
        cells = grid.columns[column]
        meanings = {cell: _flag(cell) for cell in dict.fromkeys(cells)}
        if odd := [cell for cell, meaning in meanings.items() if meaning is None]:
            raise InputError(
                f"{path}, line {grid.lines[cells.index(odd[0])]}: {odd[0]!r} in the column "
                f"{grid.header[column]!r} is not 0 or 1. Correct it, remove the column, or name "
                "one column of labels with --label-column."
            )
        flags[:, place] = [meanings[cell] for cell in cells]
    names = [grid.header[column] for column in columns]
    progress.note(f"Labels are the 0/1 columns {some(names)}.")
    items, classes = np.nonzero(flags)
    return encode_labels(items, classes, (len(flags), len(names))), names


def _flag_vectors(cells: set[str]) -> dict[str, list[str]] | None:
    """The places of the ones, if every cell is a row of 0s and 1s of one length: [1, 0, 0]."""
    rows = {cell: re.split(r"[\s,;|]+", cell.strip("[]() ")) for cell in cells}
    lengths, words = set(map(len, rows.values())), {word for row in rows.values() for word in row}
    if len(lengths) > 1 or min(lengths) < 2 or not words <= {"0", "1", "0.", "1.", "0.0", "1.0"}:
        return None
    return {
        cell: [str(n) for n, word in enumerate(row) if word[0] == "1"] for cell, row in rows.items()
    }


def _separator(cells: set[str], plural: bool) -> str | None:
    """Commas and spaces also occur inside names, so they need evidence: parts that recur."""
    for mark in "|;":
        if any(mark in cell for cell in cells):
            return mark
    for mark in ", ":
        parts = Counter(name for cell in cells for name in _names(cell, mark))
        if not any(mark in cell for cell in cells):
            continue
        if mark == "," and (plural or max(parts.values(), default=0) > 1):
            return mark
        if set(parts) <= cells or (plural and len(parts) <= len(cells)):
            return mark
    return None


def _names(cell: str, separator: str | None) -> list[str]:
    cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
    if re.fullmatch(r"""\[.*\]|\(\s*(['"\d].*)?\)""", cell):  # as Python and NumPy print lists
        parts = re.findall(r"""'([^']*)'|"([^"]*)"|(\d+(?![^\s,])|[^\s,][^,]*)""", cell[1:-1])
        return [name for part in parts if (name := "".join(part).strip())]
    return [
        name for part in (cell.split(separator) if separator else [cell]) if (name := part.strip())
    ]
