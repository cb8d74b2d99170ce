"""HashNet-style lists: on each line a path, then 0/1 columns or one class number."""

import re
from array import array
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax.data import images, paths
from hhf_jax.data.dataset import (
    ROLES,
    Dataset,
    Source,
    check_size,
    consecutive,
    encode_labels,
    given_split,
)
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.sources import text
from hhf_jax.errors import InputError
from hhf_jax.system import progress

NUMBER = re.compile(r"-?[0-9]{1,18}(\.0*)?")


class Listing(NamedTuple):
    names: list[str]
    lines: array  # each name's line number
    columns: int
    items: array  # with `classes`, the (item, class) pairs
    classes: array


def list_files(folder: Path) -> list[Path]:
    files = [Path(entry.path) for entry in paths.entries(folder) if entry.is_file()]
    return [f for f in files if f.suffix.lower() == ".txt" and f.stem.lower() in ROLES]


def is_list(file: Path, encoding: str | None) -> bool:
    """Whether a .txt file is a list, and not a table that a spreadsheet saved as text."""
    start = [line.strip() for line in islice(text.lines(file, encoding), 20)]
    if any("\t" in line and not _names_an_image(line) for line in start):  # a header
        return False
    rows = [_fields(line) for line in start if _names_an_image(line)]
    return any(values and name.lower().endswith(images.SUFFIXES) for name, values in rows)


def read_lists(files: list[Path], source: Source) -> Dataset:
    """Several files are the parts of a split, by their names. One alone is split by a seed."""
    found: list[str] = []
    items, classes, sizes, columns = [], [], {}, None
    for file in files:
        listing = parse(file, source.encoding, columns)
        columns, sizes[file.stem] = listing.columns, len(listing.names)
        items.append(np.asarray(listing.items) + len(found))
        classes.append(np.asarray(listing.classes))
        located = paths.locate(listing.names, file, source.data_dir, listing.lines.__getitem__)
        if repeats := len(located) - len(set(located)):
            progress.warn(
                f"{file}: {repeats:,} rows repeat an earlier row's image. Each counts as an item."
            )
        found += located
    numbers, members = np.arange(columns or 0), np.concatenate(classes)
    if columns == 1:
        numbers, members = np.unique(members, return_inverse=True)
    labels = encode_labels(np.concatenate(items), members, (len(found), len(numbers)))
    split = given_split(consecutive(sizes), files[0].parent) if len(files) > 1 else None
    return Dataset(ImageFiles(found), labels, [str(number) for number in numbers], split)


def parse(file: Path, encoding: str | None = None, columns: int | None = None) -> Listing:
    """Read one list in a single pass. Every row must have as many columns as the first."""
    names: list[str] = []
    lines, items, classes = array("i"), array("i"), array("q")
    title = None
    for number, raw in enumerate(text.lines(file, encoding), 1):
        line = raw.strip()
        if not line or line.startswith("# "):
            continue
        row = _plain_row(line, columns) if columns and columns > 1 else None
        if row is None:
            name, values = _fields(line)
            if not values and not names and title is None and not _names_an_image(name):
                title = number
                continue
            columns = columns or len(values)
            row = name, _classes(values, columns, f"{file}, line {number}")
        items.extend([len(names)] * len(row[1]))
        classes.extend(row[1])
        names.append(row[0])
        lines.append(number)
        if len(names) % 100_000 == 0:
            check_size(len(names))
    if not names or not columns:
        raise InputError(f"{file} has no rows. Each line needs a path, then its labels as numbers.")
    return Listing(names, lines, columns, items, classes)


def _names_an_image(line: str) -> bool:
    return any(suffix in line.lower() for suffix in images.SUFFIXES)


def _plain_row(line: str, columns: int) -> tuple[str, list[int]] | None:
    """The usual row, single 0s and 1s between single spaces, without splitting it. Else None."""
    name, tail = line[: -2 * columns], line[-2 * columns :]
    flags = tail[1::2]
    ones = flags.count("1")
    if not name[-1:].isalpha() or tail[::2] != " " * columns or ones + flags.count("0") != columns:
        return None
    return name, [flags.find("1")] if ones == 1 else [c for c, f in enumerate(flags) if f == "1"]


def _fields(line: str) -> tuple[str, list[int]]:
    """The trailing numbers, and what stands before them: a path, which may hold spaces."""
    words = line.split()
    count = 0
    while count < len(words) - 1 and NUMBER.fullmatch(words[-1 - count]):
        count += 1
    values = [int(word.partition(".")[0]) for word in words[len(words) - count :]]
    return line.rsplit(None, count)[0].strip('"'), values


def _classes(values: list[int], columns: int, place: str) -> list[int]:
    if not values:
        raise InputError(f"{place}: no labels. After the path put a class number or 0/1 columns.")
    if len(values) != columns:
        raise InputError(
            f"{place}: {len(values)} label columns, where the rows before have {columns}. "
            "Give every row of every list the same columns."
        )
    if min(values) < 0 or (columns > 1 and max(values) > 1):
        raise InputError(
            f"{place}: the label {min(values) if min(values) < 0 else max(values)} is not allowed. "
            "Give one class number from 0 up, or several columns of 0 and 1."
        )
    return values if columns == 1 else [column for column, value in enumerate(values) if value]
