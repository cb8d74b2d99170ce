"""HashNet-style lists: on each line a path, then 0/1 columns, class numbers, or nothing."""

import os
import re
from array import array
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data import images, paths, walking
from hhf_jax.data.dataset import (
    Dataset,
    Split,
    check_size,
    consecutive,
    encode_labels,
    given_split,
    named_labels,
)
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.names import ROLES, part_name
from hhf_jax.data.sources import table_cells, text
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

NUMBER = re.compile(r"-?[0-9]{1,18}(\.0*)?")
MISSING = re.compile(r"\s(nan|n/?a|null|\?)$", re.I)  # as a row's one label
DELIMITED = re.compile("(" + "|".join(map(re.escape, images.SUFFIXES)) + r')"?\s*[,;]', re.I)
MOST_TITLES = 2  # lines above the first image, such as CelebA's count and header


class Listing(NamedTuple):
    names: list[str]
    lines: array  # each name's line number
    columns: int  # 0 if it has no labels
    items: array  # with `classes`, the (item, class) pairs
    classes: array


def list_files(folder: Path) -> list[Path]:
    files = walking.files(folder)
    return [f for f in files if f.suffix.lower() == ".txt" and f.stem.lower() in ROLES]


def _start(file: Path, encoding: str | None) -> list[str]:
    return [line.strip() for line in islice(text.lines(file, encoding), 20)]


def is_list(file: Path, encoding: str | None) -> bool:
    """Return whether a .txt file is a list, and not a table that a spreadsheet saved as text."""
    start = _start(file, encoding)
    if any("\t" in line and not _names_an_image(line) for line in start):  # a header
        return False
    if is_spaced_table(file, encoding):
        return False
    rows = [_fields(line) for line in start if _names_an_image(line)]
    return any(
        name.lower().endswith(images.SUFFIXES) and (values or not re.search("[\t,;|]", name))
        for name, values in rows
    )


def is_spaced_table(file: Path, encoding: str | None) -> bool:
    """Return whether a file has a header, and rows that are more than a path and its numbers."""
    start = _start(file, encoding)
    paths_alone = (_fields(line)[0] for line in start if _names_an_image(line))
    return table_cells.is_spaced(start) and any(" " in name for name in paths_alone)


def is_delimited(file: Path, encoding: str | None) -> bool:
    """Return whether a file is a table, whose delimiters set its paths apart from their labels."""
    rows = [line for line in _start(file, encoding) if _names_an_image(line)]
    is_table = bool(rows) and all(DELIMITED.search(x) or "\t" in _fields(x)[0] for x in rows)
    return is_table or is_spaced_table(file, encoding)


def read_parts(parts: list[tuple[str, Path]], source: Source) -> Dataset:
    """Read list files as the parts of a split. A lone file is split later, by the seed."""
    found: list[str] = []
    items = []
    classes = []
    sizes = {}
    columns = None
    for part, file in parts:
        listing = parse(file, source.encoding, columns, _chosen_column(file, source))
        columns = listing.columns
        sizes[part] = len(listing.names)
        items.append(np.asarray(listing.items) + len(found))
        classes.append(np.asarray(listing.classes))
        located = paths.locate(listing.names, file, source.data_dir, listing.lines.__getitem__)
        if repeats := len(located) - len(set(located)):
            progress.warn(
                f"{file}: {repeats:,} rows repeat an earlier row's image. Each counts as an item."
            )
        found += located
    split = given_split(consecutive(sizes), file.parent) if len(parts) > 1 else None
    if not columns:
        return labelled_by_folder(found, split, file)
    numbers = np.arange(columns)
    members = np.concatenate(classes)
    if columns == 1:
        numbers, members = np.unique(members, return_inverse=True)
    labels = encode_labels(np.concatenate(items), members, (len(found), len(numbers)))
    return Dataset(ImageFiles(found), labels, [str(number) for number in numbers], split)


def labelled_by_folder(files: list[str], split: Split | None, origin: Path) -> Dataset:
    """Label each file by its folder's path, without the shared prefix or parts such as "train"."""
    shared = os.path.commonpath(folders := list({os.path.dirname(file) for file in files}))
    below = {x: Path(x).relative_to(shared).parts for x in folders}
    classes = {x: "/".join(p for p in parts[:-1] if not part_name(p)) for x, parts in below.items()}
    classes = {x: f"{above}/{os.path.basename(x)}".lstrip("/") for x, above in classes.items()}
    names = [classes[os.path.dirname(file)] for file in files]
    if len({name for name in set(names) if name.lower() not in ROLES}) < 2:
        advice = f"{origin} has no labels. After each path put a class number or 0/1 columns."
        return Dataset.unlabelled(ImageFiles(files), advice, split)
    labels, class_names = named_labels([[name] for name in names])
    progress.note(f"{origin.name} has no labels, so they are the folders: {a_few(class_names)}.")
    return Dataset(ImageFiles(files), labels, class_names, split, classes_are_folders=True)


def _chosen_column(file: Path, source: Source) -> int | None:
    """Return which of the label columns `--label-column` chooses, counting from 0.

    The flag counts the path as column 1, as it does in a table without a header.
    """
    if source.label_column is None:
        return None
    if not source.label_column.isdecimal() or int(source.label_column) < 2:
        raise InputError(f"{file} has no names for its columns. Give --label-column 2 or higher.")
    return int(source.label_column) - 2


def parse(
    file: Path, encoding: str | None = None, columns: int | None = None, chosen: int | None = None
) -> Listing:
    """Read one list in a single pass. Every row must have as many columns as the first."""
    names: list[str] = []
    lines = array("i")
    items = array("i")
    classes = array("q")
    titles = 0
    for number, raw in enumerate(text.lines(file, encoding), 1):
        line = raw.strip()
        if not line or line.startswith("# "):
            continue
        row = _plain_row(line, columns) if columns and columns > 1 else None
        if row is None:
            name, values = _fields(line)
            if not (values or names or _is_path(name)) and (titles := titles + 1) <= MOST_TITLES:
                continue
            values = values if chosen is None else _column(values, chosen, f"{file}, line {number}")
            columns = len(values) if columns is None else columns
            row = name, _classes(values, columns, f"{file}, line {number}")
        items.extend([len(names)] * len(row[1]))
        classes.extend(row[1])
        names.append(row[0])
        lines.append(number)
        if len(names) % 100_000 == 0:
            check_size(len(names))
    if not names or columns is None:
        raise InputError(f"{file} has no rows. Each line needs a path, then its labels as numbers.")
    return Listing(names, lines, columns, items, classes)


def _is_path(name: str) -> bool:
    return _names_an_image(name) or bool(re.fullmatch(r"[^\s:]+/[^\s/]+", name))


def _column(values: list[int], chosen: int, place: str) -> list[int]:
    if chosen >= len(values):
        raise InputError(f"{place}: there is no column {chosen + 2}. Give a lower --label-column.")
    return [values[chosen]]


def _names_an_image(line: str) -> bool:
    return any(suffix in line.lower() for suffix in images.SUFFIXES)


def _plain_row(line: str, columns: int) -> tuple[str, list[int]] | None:
    """Quickly parse a path followed by single-spaced 0s and 1s. Return None for any other row."""
    name = line[: -2 * columns]
    tail = line[-2 * columns :]
    flags = tail[1::2]
    ones = flags.count("1")
    if not name[-1:].isalpha() or tail[::2] != " " * columns or ones + flags.count("0") != columns:
        return None
    return name, [flags.find("1")] if ones == 1 else [c for c, f in enumerate(flags) if f == "1"]


def _fields(line: str) -> tuple[str, list[int]]:
    """Split a line into its path, which may hold spaces, and the numbers that follow it."""
    words = MISSING.sub(" -1", line).split()
    count = 0
    while count < len(words) - 1 and NUMBER.fullmatch(words[-1 - count]):
        count += 1
    values = [int(word.partition(".")[0]) for word in words[len(words) - count :]]
    return line.rsplit(None, count)[0].strip('"'), values


def _classes(values: list[int], columns: int, place: str) -> list[int]:
    if columns and not values:
        raise InputError(f"{place}: no labels. After the path put a class number or 0/1 columns.")
    if len(values) != columns:
        raise InputError(
            f"{place}: {len(values)} label columns, where the rows before have {columns}. "
            "Give every row of every list the same columns."
        )
    if columns == 1 and values[0] >= -1:
        return values
    if columns == 1 or not (set(values) <= {0, 1} or set(values) <= {-1, 1}):
        raise InputError(
            f"{place}: the label {min(values) if min(values) < 0 else max(values)} is not allowed. "
            "Give one class number from 0 up, or columns of 0 and 1, or of -1 and 1. Of several "
            "class numbers, choose the first with --label-column 2."
        )
    return [column for column, value in enumerate(values) if value == 1]
