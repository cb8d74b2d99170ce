"""From a CSV or TSV file, as people save them, to a header and rows of trimmed cells."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from hhf_jax.data import images
from hhf_jax.data.dataset import check_size
from hhf_jax.data.sources import text
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

DELIMITERS = "\t,;|"  # and spaces, if the header has none of these
FILE_HEADERS = {
    "file", "files", "filename", "filenames", "filepath", "path", "paths", "image", "images",
    "img", "imagename", "imageid", "imagepath", "imgpath", "imagefile", "photo", "name", "id",
}  # fmt: skip
LOOKAHEAD = 100

Row = tuple[int, list[str]]  # the line number and the cells
IsItem = Callable[[str], bool]


class Grid(NamedTuple):
    header: list[str]  # numbers from "1" where the file has no header
    file_column: int
    lines: list[int]
    columns: list[list[str]]
    files: list[Path]  # the table that each row is from

    def place(self, row: int) -> str:
        return f"{self.files[row]}, line {self.lines[row]}"

    def only(self, rows: list[int]) -> "Grid":
        lines = [self.lines[n] for n in rows]
        files = [self.files[n] for n in rows]
        columns = [[column[n] for n in rows] for column in self.columns]
        return self._replace(lines=lines, columns=columns, files=files)


class NoColumnsError(InputError):
    pass


def plain(header: str) -> str:
    """Return a header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", header.casefold())


def _is_image(cell: str) -> bool:
    return cell.lower().endswith(images.SUFFIXES)


def read_grid(
    path: Path, encoding: str | None, file_header: str | None, is_item: IsItem = _is_image
) -> Grid:
    """Read a table. Its data starts at the first row that has a cell for which `is_item` holds."""
    lines = text.lines(path, encoding)
    start = list(islice(lines, LOOKAHEAD))
    try:
        delimiter, header, first_line, file_column = _layout(start, path, is_item)
        if file_header:
            file_column = column_named(file_header, header, path)
        grid = Grid(header, file_column, [], [[] for _ in header], [])
        shared: dict[str, str] = {}  # one object for each distinct label, not one for each cell
        for number, cells in _rows(chain(start, lines), delimiter, strict=True):
            if number < first_line and cells != header and sum(map(bool, cells)) > 1:
                progress.warn(f"{path}, line {number}: skipped as a title above the header.")
            elif number >= first_line and cells != header:
                _check_row(cells, grid, f"{path}, line {number}")
                grid.lines.append(number)
                grid.files.append(path)
                for place, column in enumerate(grid.columns):
                    cell = cells[place] if place < len(cells) else ""
                    column.append(cell if place == file_column else shared.setdefault(cell, cell))
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table ({error}). Check its quotes.") from error
    return grid


def column_named(name: str, header: list[str], path: Path) -> int:
    if plain(name) not in (names := [plain(cell) for cell in header]):
        raise InputError(
            f"{path} has no column {name!r}. Give --file-column one of {a_few(header, 12)}."
        )
    return names.index(plain(name))


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    if strict:  # so that a quote left open is an error, but not a space after a closing one
        padded = re.compile(rf'(?<=") +(?=[{re.escape(delimiter)}\n]|$)')
        lines = (padded.sub("", line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for row in reader:
        cells = [cell.strip(" \t\n\xa0\u200b\ufeff\x1a") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _layout(start: list[str], path: Path, is_item: IsItem) -> tuple[str, list[str], int, int]:
    """Return the delimiter, the header, the first data row's line, and the file names' column.

    The right delimiter is one that gives a file name its own cell. The header is the last row of
    several cells above the first file name, and any rows above the header are titles.
    """
    layouts: list[tuple[tuple[bool, int, bool], tuple[str, list[str], int, int]]] = []
    for delimiter in DELIMITERS + (" " if is_spaced(start) else ""):
        rows = list(_rows(start, delimiter))
        if found := _first_data_row(rows, is_item):
            index, file_column = found
            line, cells = rows[index]
            above = [row for _, row in rows[:index] if sum(map(bool, row)) > 1]
            header = above[-1] if above else [str(n + 1) for n in range(len(cells))]
            even = sum(len(row) == len(header) for _, row in rows[index:])
            clean = not any(other in cells[file_column] for other in DELIMITERS)
            layouts.append(((bool(above), even, clean), (delimiter, header, line, file_column)))
    if not layouts:
        raise NoColumnsError(
            f"{path} has no rows of a file name and labels. It needs two or more columns, set "
            "apart by commas, semicolons or tabs, such as: filename,label"
        )
    return max(layouts, key=lambda layout: layout[0])[1]


def is_spaced(start: list[str]) -> bool:
    """Tell whether spaces alone divide a header, and the rows below, into equally many cells."""
    lines = [line for line in start if line.strip()]
    first = next((n for n, line in enumerate(lines) if any(map(_is_image, line.split()))), 0)
    if not first or any(mark in lines[first - 1] for mark in DELIMITERS):
        return False
    header, *rows = (line.split() for line in lines[first - 1 :])
    has_files = not FILE_HEADERS.isdisjoint(map(plain, header))
    return has_files and len(header) > 1 and all(len(row) == len(header) for row in rows)


def _first_data_row(rows: list[Row], is_item: IsItem) -> tuple[int, int] | None:
    for index, (_, cells) in enumerate(rows):
        files = [c for c, cell in enumerate(cells) if is_item(cell)]
        if files and len(cells) > 1:
            column = min(files, key=lambda c: "://" in cells[c])
            return _after_header(rows[: index + 1], column) or (index, column)
    return _after_header(rows)


def _after_header(rows: list[Row], only: int | None = None) -> tuple[int, int] | None:
    """Find the first data row and the file names' column by a known header.

    This serves tables whose file names have no suffix.
    """
    for index, (_, cells) in enumerate(rows[:-1]):
        named = [c for c, cell in enumerate(cells) if plain(cell) in FILE_HEADERS]
        named = [c for c in named if only in (None, c) and c < len(rows[index + 1][1])]
        if named and sum(map(bool, cells)) > 1:
            return index + 1, min(named, key=lambda c: {"name": 1, "id": 2}.get(plain(cells[c]), 0))
    return None


def _check_row(cells: list[str], grid: Grid, place: str) -> None:
    check_size(len(grid.lines) + 1)
    width = len(grid.header)
    if any(cells[width:]) or any(grid.header[len(cells) :]):
        raise InputError(
            f"{place}: {len(cells)} cells, where {width} are expected. Give every row the same "
            "columns, and put quotes round a cell that holds the delimiter."
        )
    if grid.file_column >= len(cells) or not cells[grid.file_column]:
        raise InputError(f"{place}: there is no file name. Add one, or remove the row.")
