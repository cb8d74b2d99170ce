"""Data sets as the Hugging Face hub gives them: tables of pictures, in shards."""

import bisect
import functools
import hashlib
import itertools
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data import images
from hhf_jax.data.dataset import Dataset, check_size
from hhf_jax.data.items import Items
from hhf_jax.data.names import METADATA, PARQUET, ROLES, natural_order, part_name
from hhf_jax.data.sources import hub_labels, parquet, typed_tables
from hhf_jax.data.sources.table_cells import column_named
from hhf_jax.data.sources.tables import parts_in_a_column, split_of
from hhf_jax.errors import InputError, UnreadableImageError, a_few, needing
from hhf_jax.system import digests, progress

DEPTH = 4  # enough for the hub's cache: snapshots/REVISION/CONFIG/PART/0000.parquet
NUMBERING = re.compile(r"-\d+-of-(\d+).*")

Tables = dict[Path, Any]  # Arrow tables, each under the place that messages give for it


def read_with_datasets(source: Source) -> Dataset:
    """Read hf-hub:OWNER/NAME or hf-hub:OWNER/NAME:SUBSET, or a folder that `save_to_disk` wrote."""
    with needing("hub", f"Reading {source.dataset}"):
        import datasets
    name, _, subset = source.dataset.removeprefix("hf-hub:").partition(":")
    try:
        if source.dataset.startswith("hf-hub:"):
            found = datasets.load_dataset(name, subset or None)
        else:
            found = datasets.load_from_disk(source.dataset)
    except Exception as error:  # each of its builders raises its own
        cause = f"{error} ({error.__cause__})" if error.__cause__ else str(error)
        raise InputError(f"datasets cannot read {source.dataset}: {cause[:400]}") from error
    splits = found.items() if isinstance(found, dict) else [("train", found)]
    tables = {Path(source.dataset, part): x.with_format("arrow")[:] for part, x in splits}
    parts = _parts(Path(source.dataset), list(tables))
    return _dataset({place: tables[place] for place in parts}, parts, source)


def shards_under(root: Path) -> list[Path]:
    """Find the Parquet files of pictures. Return none if two or more subfolders hold images."""
    found = []
    image_folders = 0
    for folder, subfolders, names in os.walk(root, followlinks=True):
        depth = len(Path(folder).relative_to(root).parts)
        subfolders[:] = [name for name in subfolders if depth < DEPTH and name[0] != "."]
        names = [name for name in names if name[0] != "." and name.lower() not in METADATA]
        image_folders += depth > 0 and any(x.lower().endswith(images.SUFFIXES) for x in names)
        if image_folders > 1:
            return []
        found += [Path(folder, name) for name in names if name.lower().endswith(PARQUET)]
    found.sort(key=lambda path: natural_order(str(path)))
    return [path for path in found if parquet.picture_columns(parquet.first_rows(path), path)]


def read_shards(root: Path, paths: list[Path], source: Source) -> Dataset:
    """Read Parquet files under `root`. Their names or folders give the split."""
    parts = _parts(root, paths)
    numbered = ((path, NUMBERING.search(path.stem)) for path in parts)
    series = Counter((x.parent / x.stem[: m.start()], int(m[1])) for x, m in numbered if m)
    for (name, total), count in series.items():
        if count < total:
            progress.warn(f"Reading only {count:,} of the {total:,} shards of {name}.")
    return _dataset(dict(zip(parts, parquet.mapped(list(parts)), strict=True)), parts, source)


def _parts(root: Path, paths: list[Path]) -> dict[Path, str]:
    """Return each shard's part of the split. If any shard names a part, skip those that do not."""
    places = {path: path.relative_to(root) for path in paths}
    named = {path: part for path, place in places.items() if (part := _part(place))}
    exact = {path: part for path, part in named.items() if part in _names(places[path])}
    if exact:
        named = exact  # beside test, test_corrupted is a split of its own
    if named and (others := [places[path] for path in paths if path not in named]):
        progress.warn(f"Ignoring {a_few(others)}, which is no train, test or validation part.")
    parts = named or dict.fromkeys(paths, "train")
    subsets = {Path(*(x for x in places[path].parent.parts if not part_name(x))) for path in parts}
    if len(subsets) > 1:
        raise InputError(
            f"{root} holds the subsets {a_few(sorted(subsets), 12)}. Give --dataset the folder of "
            "one of them."
        )
    return dict(sorted(parts.items(), key=lambda pair: list(ROLES).index(pair[1])))


def _names(place: Path) -> list[str]:
    """Return the names in a shard's path, without their numbers and the hub's "partial-"."""
    names = (NUMBERING.sub("", name.lower()) for name in (*place.parent.parts, place.stem))
    return [re.sub(r"^partial-|[-_.]?(\d+|set|data)$", "", name) for name in names]


def _part(place: Path) -> str | None:
    """Find a shard's part. A folder with exactly a part's name outweighs the file's name."""
    folders = place.parent.parts[::-1]
    names = [*(x for x in folders if x.lower() in ROLES), NUMBERING.sub("", place.stem), *folders]
    return next(filter(None, map(part_name, names)), None)


def _dataset(tables: Tables, part_of: dict[Path, str], source: Source) -> Dataset:
    check_size(count := sum(map(len, tables.values())))
    if not count:
        raise InputError(f"{source.dataset} has no rows. Download or write it anew.")
    pictures = _picture_column(tables, source)
    declared = _class_names(tables)
    grid = typed_tables.arrow_grid(tables, pictures, declared, source)
    parts, others = parts_in_a_column(grid, [part_of[path] for path in grid.files])
    found = hub_labels.read(grid, others, parts, declared, source)
    items = _Pictures({path: x[pictures] for path, x in tables.items()}, np.array(found.rows))
    parts = [parts[row] for row in found.rows]
    split = split_of(parts, Path(source.dataset)) if len(set(parts)) > 1 else None
    return Dataset(items, found.labels, found.class_names, split, no_labels=found.advice)


def _picture_column(tables: Tables, source: Source) -> str:
    offered = parquet.picture_columns(tables[first := next(iter(tables))], first)
    chosen = [name for name in offered if name.lower() in parquet.PICTURE_HEADERS] or offered
    if source.file_column:
        chosen = [offered[column_named(source.file_column, offered, first)]]
    if len(chosen) != 1:
        found = a_few(chosen) or "no column"
        raise InputError(f"{first} has pictures in {found}. Give one column as --file-column.")
    if len(offered) > 1:
        progress.note(f"The pictures are those in the column {chosen[0]!r} (see --file-column).")
    if lacking := [path for path, table in tables.items() if chosen[0] not in table.column_names]:
        raise InputError(f"{a_few(lacking)} lacks the column {chosen[0]!r}. Move it elsewhere.")
    return chosen[0]


def _class_names(tables: Tables) -> hub_labels.Declared:
    declared: hub_labels.Declared = {}
    for path, table in tables.items():
        for column, names in hub_labels.declared_in(parquet.features(table)).items():
            if declared.setdefault(column, names) != names:
                raise InputError(
                    f"{path} numbers the classes of {column!r} otherwise than the shards before "
                    "it. Write them all with one list of names."
                )
    return declared or hub_labels.declared_by_card(next(iter(tables)))


class _Pictures(Items):
    """Some `rows` of a column of pictures that runs through several tables."""

    def __init__(self, columns: Tables, rows: np.ndarray) -> None:
        chunks = [(path, x) for path, column in columns.items() for x in column.chunks if len(x)]
        self.chunks = chunks
        self.rows = rows
        self.starts = [0, *itertools.accumulate(len(chunk) for _, chunk in chunks)]
        firsts = itertools.accumulate(map(len, columns.values()), initial=0)
        self.firsts = dict(zip(columns, firsts, strict=False))

    def __len__(self) -> int:
        return len(self.rows)

    def picture(self, row: int) -> bytes:
        if not (content := self.content(row)):
            raise UnreadableImageError(
                f"Cannot read the image {self.name(row)}: it has no bytes, and names no file that "
                "is here."
            )
        return content

    def content(self, row: int) -> bytes:
        return self._cell(int(self.rows[row]))

    def name(self, row: int) -> str:
        path, _ = self.chunks[bisect.bisect(self.starts, self.rows[row]) - 1]
        return f"in {path}, row {self.rows[row] - self.firsts[path] + 1}"

    def identity(self) -> str:
        return digests.digest(self._digest, self.rows)

    def _cell(self, place: int) -> bytes:
        path, chunk = self.chunks[number := bisect.bisect(self.starts, place) - 1]
        return parquet.content(chunk[place - self.starts[number]].as_py(), path)

    @functools.cached_property
    def _digest(self) -> str:
        """Digest all the pictures, however they are compressed and divided among files."""
        sha = hashlib.sha256()
        for content in map(self._cell, range(self.starts[-1])):
            sha.update(content + len(content).to_bytes(8))
        return sha.hexdigest()
