"""Detecting which kind of data a path holds, and choosing its reader."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hhf_jax.config.settings import Source
from hhf_jax.data import images, walking
from hhf_jax.data.dataset import Dataset
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.names import EMBEDDING_FILES, METADATA, PARQUET, ROLES, TABLE_SUFFIXES, part_name
from hhf_jax.data.sources import annotations, coco_annotations, embeddings, hub_sets, lists, tfds
from hhf_jax.data.sources.folders import read_folders, split_folders
from hhf_jax.data.sources.named import NAMED
from hhf_jax.data.sources.tables import has_labels, is_metadata, read_tables
from hhf_jax.errors import InputError, a_few, counted
from hhf_jax.system import progress

Parts = list[tuple[str, Path]]  # each file's part of the split


class Layout(NamedTuple):
    """What a path was recognised as."""

    description: str
    read: Callable[[Source], Dataset]
    used: list[Path] | None = None  # its lists or tables. None: the format says what is its own
    folder: Path | None = None  # where the class folders are


def read_path(source: Source) -> Dataset:
    """Read a whole data set. A folder must hold nothing unused that could change its reading."""
    root = Path(source.dataset)
    layout = _recognise(root, source)
    if not root.is_dir() or layout.used is None or source.classes:
        return _read(layout, source)
    try:
        dataset = _read(layout, source)
    except InputError as error:
        if not layout.used and (problem := _unused_annotations(root, layout, 0)):
            raise InputError(problem) from error
        raise
    if problem := _unused_annotations(root, layout, len(dataset.class_names)):
        if not dataset.no_labels:
            raise InputError(problem)
        return replace(dataset, no_labels=problem)
    return dataset


def read_part(source: Source) -> Dataset:
    """Read a part that the user has named, whatever lies beside or within it."""
    path = Path(source.dataset)
    if path.is_dir() and len(walking.subfolders(path)) > 1:
        source = replace(source, classes=source.classes or "top")
        return _read(Layout("a folder per class", partial(read_folders, path)), source)
    return _read(_recognise(path, source), source)


def _read(layout: Layout, source: Source) -> Dataset:
    if source.data_dir and not Path(source.data_dir).is_dir():
        raise InputError(f"--data-dir {source.data_dir} is not a folder. Give the images' folder.")
    progress.note(f"Reading {source.dataset} as {layout.description}.")
    dataset = layout.read(source)
    if isinstance(dataset.items, ImageFiles):
        _warn_of_links(dataset.items)
    return dataset


def _unused_annotations(root: Path, layout: Layout, num_classes: int) -> str | None:
    """Return a refusal, if the folder has unused files that could hold its labels or its split."""
    found = dict.fromkeys(annotations.under(root, num_classes))
    if layout.folder not in (None, root):
        found |= dict.fromkeys(annotations.under(layout.folder, num_classes))
    unused = [path.relative_to(root) for path in found if path not in (layout.used or ())]
    if not unused:
        return None
    remedy = "If the folders are the classes, give --classes top. Otherwise name"
    return (
        f"Read as {layout.description}, {root} would leave {a_few(unused, 8)} unused, which could "
        f"hold labels or a split. {'Name' if layout.used else remedy} the parts with --train, "
        "--queries and --database, or give --dataset one table of file names, labels and splits."
    )


def _recognise(path: Path, source: Source) -> Layout:
    if path.is_dir():
        return _recognise_folder(path, source)
    if not path.is_file():
        raise InputError(f"--dataset {path} is no file or folder, and none of {', '.join(NAMED)}.")
    if embeddings.are_in(str(path)):
        return Layout("embeddings", partial(embeddings.read_embeddings, path))
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".txt") or is_metadata(path):
        return _text_files([("train", path)], source)
    if path.suffix.lower() == ".json":
        return Layout(
            "COCO annotations", partial(coco_annotations.read_annotations, [("train", path)])
        )
    if path.suffix.lower() in PARQUET:
        return Layout("pictures in Parquet", partial(hub_sets.read_shards, path.parent, [path]))
    raise InputError(
        f"Cannot tell what {path} holds. Give a folder, or a .csv, .tsv, .txt, .json, .jsonl, "
        ".npz, .npy, .mat or .parquet file. Unpack an archive, and save a spreadsheet as CSV."
    )


def _recognise_folder(path: Path, source: Source) -> Layout:
    if files := lists.list_files(path):
        return _text_files([(file.stem.lower(), file) for file in files], source, named=True)
    is_saved_split = (path / "state.json").is_file() and any(path.glob("*.arrow"))
    if is_saved_split or (path / "dataset_dict.json").is_file():
        return Layout(
            "a saved data set", lambda x: hub_sets.read_with_datasets(replace(x, dataset=str(path)))
        )
    if not source.classes:
        if coco_files := coco_annotations.files_in(path):
            return Layout(
                "COCO annotations", partial(coco_annotations.read_annotations, coco_files)
            )
        if spaced := _spaced_tables(path, source):
            return _text_files(_one_a_part(spaced, path), source)
    if (path / "dataset_info.json").is_file():
        return Layout(
            "a prepared TFDS data set",
            lambda x: tfds.read_prepared(path, label_column=x.label_column),
        )
    if recognised := _recognise_hub(path, source):
        return recognised
    files = walking.files(path)
    folders = walking.subfolders(path)
    tables = _tables(path)
    classes = [folder for folder in folders if not part_name(folder.name)]
    parts = split_folders(path)
    if not tables and (inside := _a_table_in_each_part(folders)):
        return _text_files(inside, source)
    if len(classes) < 2 and not any(len(walking.subfolders(part)) > 1 for part in parts):
        texts = tables or [file for file in files if _names_images(file, source)]
        named = [(part, file) for file in texts if (part := part_name(file.stem))]
        if any(ROLES[part] == "train" for part, _ in named):
            return _text_files(_one_a_part(named, path), source)
        if tables:
            return _text_files(_one_a_part([("train", file) for file in tables], path), source)
    if not any(file.name.lower().endswith(images.SUFFIXES) for file in files):
        is_part = len(parts) == 1 and len(walking.subfolders(parts[0])) > 1
        if len(folders) == 1 and not is_part and not folders[0].is_symlink():
            return _recognise_folder(folders[0], source)  # archives often add an outer folder
        if not folders and (found := [f.name for f in files if f.name.endswith(EMBEDDING_FILES)]):
            raise InputError(f"{path} holds {a_few(found)}. Give --dataset the file of embeddings.")
    description = "a folder per class" if len(folders) > 1 else "a folder"
    return Layout(description, partial(read_folders, path), used=[], folder=path)


def _recognise_hub(path: Path, source: Source) -> Layout | None:
    """Look for a metadata file that has labels, and then for shards that hold pictures."""
    bases = [base for base in (path, path / "data") if base.is_dir()]
    parts = [(part_name(x.name), x) for base in bases for x in walking.subfolders(base)]
    for places in ([("train", base) for base in bases], parts):
        candidates = ((part, x / name) for part, x in places if part for name in METADATA)
        found = [(part, file) for part, file in candidates if os.path.isfile(file)]
        labelled = any(has_labels(file, source) for _, file in found)
        if labelled and not any(part_name(table.stem) for table in _tables(path)):
            return _text_files(_one_a_part(found, path), source)
    if shards := hub_sets.shards_under(path):
        kind = f"pictures in {counted(len(shards), 'Parquet file')}"
        return Layout(kind, partial(hub_sets.read_shards, path, shards))
    return None


def _tables(folder: Path) -> list[Path]:
    files = walking.files(folder)
    tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    if tables:
        return tables
    return [file for file in files if file.name.lower() in METADATA]


def _spaced_tables(folder: Path, source: Source) -> Parts:
    texts = [(part_name(x.stem), x) for x in walking.files(folder) if x.suffix.lower() == ".txt"]
    return [(part, x) for part, x in texts if part and lists.is_spaced_table(x, source.encoding)]


def _names_images(file: Path, source: Source) -> bool:
    kinds = (lists.is_list, lists.is_delimited)
    is_text = file.suffix.lower() == ".txt" and part_name(file.stem) is not None
    return is_text and any(is_kind(file, source.encoding) for is_kind in kinds)


def _a_table_in_each_part(folders: list[Path]) -> Parts:
    """Find a table in each part's folder, unless class folders lie beside those tables."""
    parts = [(name, folder) for folder in folders if (name := part_name(folder.name))]
    others = len(folders) - len(parts)
    if others >= min(len(parts), 2) or any(len(walking.subfolders(x)) > 1 for _, x in parts):
        return []
    found = [(name, table) for name, folder in parts for table in _tables(folder)]
    return _one_a_part(found, folders[0].parent) if found else []


def _one_a_part(files: Parts, folder: Path) -> Parts:
    if len(dict(files)) < len(files):
        names = a_few([file.relative_to(folder) for _, file in files])
        raise InputError(
            f"{folder} holds the tables {names}. Give --dataset one of them, or name "
            "the parts with --train, --queries and --database."
        )
    return files


def _text_files(files: Parts, source: Source, *, named: bool = False) -> Layout:
    """Choose between the readers of lists and of tables, since a .txt file may be either.

    With `named`, the files have names such as train.txt, and an ambiguous one is read as a list.
    """
    first = files[0][1]
    names = a_few([file.name for _, file in files])
    is_list = first.suffix.lower() == ".txt" and (
        not lists.is_delimited(first, source.encoding)
        if named
        else lists.is_list(first, source.encoding)
    )
    kind = "list" if is_list else "table"
    description = f"the {kind}s {names}" if len(files) > 1 else f"the {kind} {names}"
    read = lists.read_parts if is_list else read_tables
    return Layout(description, partial(read, files), [file for _, file in files])


def _warn_of_links(items: ImageFiles) -> None:
    paths = list(dict.fromkeys(items.paths))
    targets = list(walking.real_paths(paths))
    counts = Counter(targets)
    if twice := [path for path, real in zip(paths, targets, strict=True) if counts[real] > 1]:
        progress.warn(
            f"Links lead to the same files from {a_few(twice, 6)}. Each path counts as an item, so "
            "one photo may be in two classes. Remove the links."
        )
