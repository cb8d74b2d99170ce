"""A data set as the Hugging Face hub gives it: Parquet shards that hold the pictures."""

import os
import re
from collections import Counter
from pathlib import Path

import numpy as np

from hhf_jax.data import images, reader_versions
from hhf_jax.data.dataset import Dataset, Request, check_size
from hhf_jax.data.names import ROLES, natural_order, part_name
from hhf_jax.data.sources import METADATA, PARQUET, hub_labels, typed_tables
from hhf_jax.data.sources.class_names import declared_in, from_card
from hhf_jax.data.sources.parquet import PICTURE_HEADERS, ParquetFile
from hhf_jax.data.sources.parquet_pictures import Column, ParquetPictures
from hhf_jax.data.sources.table_cells import column_named
from hhf_jax.data.sources.tables import parts_in_a_column, split_of
from hhf_jax.errors import InputError, some
from hhf_jax.system import progress

DEPTH = 4  # enough for the hub's cache: snapshots/REVISION/CONFIG/PART/0000.parquet
NUMBERING = re.compile(r"-\d+-of-(\d+).*")


def shards_under(root: Path) -> list[Path]:
    """Find the Parquet files in a folder. Return none if two or more subfolders hold images."""
    found, image_folders = [], 0
    for folder, subfolders, names in os.walk(root, followlinks=True):
        depth = len(Path(folder).relative_to(root).parts)
        subfolders[:] = [name for name in subfolders if depth < DEPTH and name[0] != "."]
        names = [name for name in names if name[0] != "." and name.lower() not in METADATA]
        image_folders += depth > 0 and any(x.lower().endswith(images.SUFFIXES) for x in names)
        if image_folders > 1:
            return []
        found += [Path(folder, name) for name in names if name.lower().endswith(PARQUET)]
    return sorted(found, key=lambda path: natural_order(str(path)))


def read_shards(root: Path, tables: list[ParquetFile], request: Request) -> Dataset:
    """Read the files under `root` that hold pictures. Their names or folders give the split."""
    part_of = _parts(root, tables, request.reader_version)
    tables = sorted(part_of, key=lambda table: list(ROLES).index(part_of[table]))
    _warn_of_missing_shards(tables)
    check_size(count := sum(group.num_rows for table in tables for group in table.groups))
    if not count:
        raise InputError(f"{tables[0].path} has no rows. Download or write it anew.")
    pictures, declared = _picture_column(tables, request), _class_names(tables)
    grid = typed_tables.parquet_grid(tables, pictures, declared, request)
    parts = [part_of[table] for table in tables for x in table.groups for _ in range(x.num_rows)]
    parts, others = parts_in_a_column(grid, parts)
    found = hub_labels.read(grid, others, parts, declared, request)
    items = ParquetPictures(Column(tables, pictures), np.array(found.rows))
    parts = [parts[row] for row in found.rows]
    split = split_of(parts, root) if len(set(parts)) > 1 else None
    return Dataset(items, found.labels, found.class_names, split, no_labels=found.advice)


def _parts(root: Path, tables: list[ParquetFile], version: int) -> dict[ParquetFile, str]:
    """Return each shard's part of the split. If any shard names a part, skip those that do not."""
    places = {table: table.path.relative_to(root) for table in tables}
    named = {table: part for table, place in places.items() if (part := _part(place))}
    exact = {table: part for table, part in named.items() if part in _names(places[table])}
    if exact and reader_versions.needs_exact_shard_parts(version):
        named = exact  # beside test, test_corrupted is a split of its own
    if named and (others := [places[table] for table in tables if table not in named]):
        progress.warn(f"Ignoring {some(others)}, which is no train, test or validation part.")
    parts = named or dict.fromkeys(tables, "train")
    subsets = {Path(*(x for x in places[t].parent.parts if not part_name(x))) for t in parts}
    if len(subsets) > 1:
        raise InputError(
            f"{root} holds the subsets {some(sorted(subsets), 12)}. Give --dataset the folder of "
            "one of them."
        )
    return parts


def _names(place: Path) -> list[str]:
    """Return the names in a shard's path, without their numbers and the hub's "partial-"."""
    names = (NUMBERING.sub("", name.lower()) for name in (*place.parent.parts, place.stem))
    return [re.sub(r"^partial-|[-_.]?(\d+|set|data)$", "", name) for name in names]


def _part(place: Path) -> str | None:
    """Find a shard's part. A folder with exactly a part's name outweighs the file's name."""
    folders = place.parent.parts[::-1]
    names = [*(x for x in folders if x.lower() in ROLES), NUMBERING.sub("", place.stem), *folders]
    return next(filter(None, map(part_name, names)), None)


def _warn_of_missing_shards(tables: list[ParquetFile]) -> None:
    series = Counter(
        (table.path.parent / table.path.stem[: match.start()], int(match[1]))
        for table in tables
        if (match := NUMBERING.search(table.path.stem))
    )
    for (name, total), count in series.items():
        if count < total:
            progress.warn(f"Reading only {count:,} of the {total:,} shards of {name}.")


def _picture_column(tables: list[ParquetFile], request: Request) -> str:
    first, offered = tables[0], tables[0].picture_columns()
    chosen = [name for name in offered if name.lower() in PICTURE_HEADERS] or offered
    if request.file_column:
        chosen = [offered[column_named(request.file_column, offered, first.path)]]
    if len(chosen) > 1:
        raise InputError(f"{first.path} has pictures in {some(chosen)}. Give one as --file-column.")
    if len(offered) > 1:
        progress.note(f"The pictures are those in the column {chosen[0]!r} (see --file-column).")
    if lacking := [table.path for table in tables if chosen[0] not in table.types]:
        raise InputError(f"{some(lacking)} lacks the column {chosen[0]!r}. Move it elsewhere.")
    return chosen[0]


def _class_names(tables: list[ParquetFile]) -> dict[str, list[str]]:
    declared: dict[str, list[str]] = {}
    for table in tables:
        for column, names in declared_in(table.features).items():
            if declared.setdefault(column, names) != names:
                raise InputError(
                    f"{table.path} numbers the classes of {column!r} otherwise than the shards "
                    "before it. Write them all with one list of names."
                )
    return declared or from_card(tables[0].path)
