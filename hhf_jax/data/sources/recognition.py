"""Telling which kind of data a path holds."""

from collections.abc import Callable
from pathlib import Path

from hhf_jax.data import paths
from hhf_jax.data.dataset import Dataset, Source
from hhf_jax.data.sources import NAMED, is_embeddings, lists, tfds
from hhf_jax.data.sources.embeddings import read_embeddings
from hhf_jax.data.sources.folders import part_name, read_folders, split_folders
from hhf_jax.data.sources.tables import read_table
from hhf_jax.errors import InputError, some
from hhf_jax.system import progress

TABLE_SUFFIXES = (".csv", ".tsv", ".tab")


def read_path(source: Source) -> Dataset:
    if source.data_dir and not Path(source.data_dir).is_dir():
        raise InputError(f"--data-dir {source.data_dir} is not a folder. Give the images' folder.")
    kind, read = _recognise(Path(source.dataset), source)
    progress.note(f"Reading {source.dataset} as {kind}.")
    return read()


def _recognise(path: Path, source: Source) -> tuple[str, Callable[[], Dataset]]:
    if path.is_dir():
        return _recognise_folder(path, source)
    if not path.is_file():
        raise InputError(
            f"--dataset {path} is no file or folder, and none of {', '.join(NAMED)} or tfds:NAME."
        )
    if is_embeddings(path.name):
        return "embeddings and labels", lambda: read_embeddings(path)
    if path.suffix.lower() == ".txt" and lists.is_list(path, source.encoding):
        return "a list of images and labels", lambda: lists.read_lists([path], source)
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".txt"):
        return "a table of images and labels", lambda: read_table(path, source)
    raise InputError(
        f"Cannot tell what {path} holds. Give a folder, or a .csv, .tsv, .txt or .npz file. "
        "Unpack an archive, and save a spreadsheet as CSV."
    )


def _recognise_folder(path: Path, source: Source) -> tuple[str, Callable[[], Dataset]]:
    if files := lists.list_files(path):
        return f"the lists {some([f.name for f in files])}", lambda: lists.read_lists(files, source)
    if (path / "dataset_info.json").is_file():
        return "a prepared TFDS data set", lambda: tfds.read_prepared(path)
    entries = paths.entries(path)
    tables = [entry.name for entry in entries if entry.name.lower().endswith(TABLE_SUFFIXES)]
    classes = [entry for entry in entries if entry.is_dir() and not part_name(entry.name)]
    if tables and len(classes) < 2 and not split_folders(path):
        if len(tables) > 1:
            raise InputError(f"{path} holds the tables {some(tables)}. Give --dataset one of them.")
        return f"the table {tables[0]}", lambda: read_table(path / tables[0], source)
    if tables:
        progress.warn(f"Ignoring {some(tables)}. If the labels are there, give that as --dataset.")
    return "a folder per class", lambda: read_folders(path)
