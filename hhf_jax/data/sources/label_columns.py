"""Which of a table's columns hold its labels, and what their cells mean."""

import html.entities
import re
import unicodedata
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data.dataset import encode_labels, named_labels, one_spelling
from hhf_jax.data.names import natural_order
from hhf_jax.data.sources.table_cells import FILE_HEADERS, Grid, plain
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

PLURAL_HEADERS = {"labels", "classes", "categories", "tags"}
LABEL_HEADERS = PLURAL_HEADERS | {"label", "class", "category", "tag", "target", "classname"}
YES = {"1", "true", "yes", "y", "x"}
NO = {"0", "false", "no", "n", ""}


def chosen_columns(grid: Grid, columns: list[int], source: Source) -> list[int]:
    """Choose among `columns` the one that holds the labels, or several of 0/1 flags."""
    headers = {c: plain(grid.header[c]) for c in columns}
    if source.label_column:
        chosen = [c for c in columns if headers[c] == plain(source.label_column)]
        chosen = chosen or [c for c in columns if str(c + 1) == source.label_column]
    else:
        chosen = [c for c in columns if headers[c] in LABEL_HEADERS]
        rest = [c for c in columns if headers[c] and not numbers_the_rows(grid, c)]
        flags = [c for c in rest if _has_flags(grid.columns[c])]
        signs = [c for c in rest if _has_signs(grid.columns[c])]
        flags = sorted({*flags, *signs}) if len(flags) < 2 or {*flags} & {*signs} else flags
        if not chosen and len(flags) > 1:
            if ignored := [grid.header[c] for c in rest if c not in flags]:
                progress.warn(f"Ignoring the columns {a_few(ignored)}. See --label-column.")
            return flags
        chosen = chosen or rest
    if len(chosen) != 1:
        offered = [f"{grid.header[c]} ({len(set(grid.columns[c])):,} values)" for c in columns]
        raise InputError(
            f"{grid.files[0]}: cannot tell which column holds the labels. Choose one of "
            f"{a_few(offered, 12)} with --label-column."
        )
    return chosen


def labels_of(
    grid: Grid, columns: list[int], source: Source, chosen: list[int] | None = None
) -> tuple[np.ndarray, list[str]]:
    """Return the labels and class names in the `chosen` columns, which default to a best guess."""
    chosen = chosen or chosen_columns(grid, columns, source)
    if len(chosen) > 1:
        return _flag_columns(grid, chosen)
    cells = grid.columns[chosen[0]]
    header = grid.header[chosen[0]]
    if unused := [grid.header[c] for c in columns if c not in chosen and grid.header[c]]:
        progress.note(f"Ignoring the columns {a_few(unused)}.")
    if vectors := _flag_vectors(set(cells)):
        progress.note(f"Labels are the 0/1 vectors in the column {header!r}.")
        return named_labels([vectors[cell] for cell in cells])
    separator = source.label_separator or _separator(set(cells), header, grid.files[0])
    separator = None if separator == "none" else separator
    joined = separator and any(separator in cell for cell in cells)
    remark = f", several to a cell at {separator!r} (see --label-separator)" if joined else ""
    if not separator and any(" " in cell or "," in cell for cell in cells):
        remark = ", one to a cell (see --label-separator)"
    progress.note(f"Labels are in the column {header!r}{remark}.")
    parsed = {cell: _names(cell, separator) for cell in set(cells)}
    return named_labels(one_spelling([parsed[cell] for cell in cells]))


def numbers_the_rows(grid: Grid, column: int) -> bool:
    cells = grid.columns[column]
    known = plain(grid.header[column]) in FILE_HEADERS | {"index", "unnamed0", "no", "row"}
    return known and len(set(cells)) == len(cells)


def flag(cell: str) -> bool | None:
    word = cell.lower()
    word = re.sub(r"(?<=^[01])([.,]0*)?(e[+-]?0+)?$", "", word)  # 1.0, 1,00 and 1E+00
    return True if word in YES else False if word in NO else None


def _has_flags(cells: list[str]) -> bool:
    """Return whether most of the cells that are filled in say yes or no."""
    counts = Counter(filter(None, cells))
    return sum(n for cell, n in counts.items() if flag(cell) is not None) > counts.total() / 2


def _sign(cell: str) -> bool | None:
    if not flag(cell.lstrip("+-−")) or cell.isalpha():
        return None
    return not cell.startswith(("-", "−"))


def _has_signs(cells: list[str]) -> bool:
    """Return whether most cells are 1 or -1, and some are -1."""
    meanings = Counter[bool | None]()
    for cell, count in Counter(cells).items():
        meanings[_sign(cell)] += count
    return meanings[False] > 0 and meanings[None] < len(cells) / 2


def _flag_columns(grid: Grid, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    columns = sorted(columns, key=lambda c: natural_order(grid.header[c]))
    flags = np.zeros((len(grid.lines), len(columns)), bool)
    for place, column in enumerate(columns):
        cells = grid.columns[column]
        meaning_of = _sign if _has_signs(cells) else flag
        meanings = {cell: meaning_of(cell) for cell in dict.fromkeys(cells)}
        if odd := [cell for cell, meaning in meanings.items() if meaning is None]:
            raise InputError(
                f"{grid.place(cells.index(odd[0]))}: {odd[0]!r} in the column "
                f"{grid.header[column]!r} is not {-1 if meaning_of is _sign else 0} or 1. Correct "
                "it, remove the column, or name one column of labels with --label-column."
            )
        flags[:, place] = [meanings[cell] for cell in cells]
    names = [grid.header[column] for column in columns]
    progress.note(f"Labels are the 0/1 columns {a_few(names)}.")
    items, classes = np.nonzero(flags)
    return encode_labels(items, classes, (len(flags), len(names))), names


def _flag_vectors(cells: set[str]) -> dict[str, list[str]] | None:
    """Return the places of each cell's ones, if all cells are like [1, 0, 0] and of one length."""
    rows = {cell: re.split(r"[\s,;|]+", cell.strip("[]() ")) for cell in cells}
    lengths = set(map(len, rows.values()))
    words = {word for row in rows.values() for word in row}
    if len(lengths) > 1 or min(lengths) < 2 or not words <= {"0", "1", "0.", "1.", "0.0", "1.0"}:
        return None
    return {
        cell: [str(n) for n, word in enumerate(row) if word[0] == "1"] for cell, row in rows.items()
    }


def _separator(cells: set[str], header: str, origin: Path) -> str | None:
    """Return the character that separates the labels within a cell, or None.

    Commas and spaces also occur inside names, so they count only if their pieces act as labels.
    """
    is_plural = plain(header) in PLURAL_HEADERS
    for mark in "|;":
        if any(len(_split(cell, mark)) > 1 for cell in cells):
            return mark
    if joined := sorted(cell for cell in cells if "," in cell and not _is_printed_list(cell)):
        share = _share_that_act_as_labels(cells, joined)
        may_be_decimals = all(re.fullmatch(r"-?\d+,\d+", cell) for cell in joined)
        if is_plural or (share >= 0.5 and not may_be_decimals):
            return ","
        if share > 0:
            raise InputError(
                f"{origin}: {joined[0]!r} could be one label or several. Give --label-separator "
                "none, or --label-separator ,"
            )
    if any(" " in cell for cell in cells):
        words = {name for cell in cells for name in _names(cell, " ")}
        if words <= cells or (is_plural and len(words) <= len(cells)):
            return " "
    return None


def _share_that_act_as_labels(cells: set[str], joined: list[str]) -> float:
    """Return the share of the pieces between commas that also stand alone, or in another place.

    "France" recurs in "Paris, France" and "Lyon, France", but it always comes second.
    """
    places = defaultdict(set)
    for cell in joined:
        for place, piece in enumerate(_names(cell, ",")):
            places[piece].add(place)
    acting = [piece in cells or len(own) > 1 for piece, own in places.items()]
    return sum(acting) / max(len(acting), 1)


def _split(cell: str, separator: str) -> list[str]:
    """Split a cell, but not at the semicolon that ends an HTML entity, as in R&amp;B."""
    pieces = cell.split(separator)
    kept = pieces[:1]
    for piece in pieces[1:]:
        entity = re.search(r"&(#\w+|\w+)$", kept[-1]) if separator == ";" else None
        if entity and (entity[1].startswith("#") or f"{entity[1]};" in html.entities.html5):
            kept[-1] += separator + piece
        else:
            kept.append(piece)
    return kept


def _is_printed_list(cell: str) -> bool:
    """Return whether a cell is a list as Python and NumPy print them."""
    return bool(re.fullmatch(r"""\[.*\]|\(\s*(['"\d].*)?\)""", cell))


def _names(cell: str, separator: str | None) -> list[str]:
    cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
    if _is_printed_list(cell):
        parts = re.findall(r"""'([^']*)'|"([^"]*)"|(\d+(?![^\s,])|[^\s,][^,]*)""", cell[1:-1])
        return [name for part in parts if (name := "".join(part).strip())]
    return [
        name
        for part in (_split(cell, separator) if separator else [cell])
        if (name := part.strip())
    ]
