"""A folder per class, with or without train/ and test/ above."""

import re
import unicodedata
from pathlib import Path

from hhf_jax.data import images, paths
from hhf_jax.data.dataset import ROLES, Dataset, check_size, consecutive, given_split, named_labels
from hhf_jax.data.items import ImageFiles
from hhf_jax.errors import InputError, some
from hhf_jax.system import progress


def part_name(folder: str) -> str | None:
    """The part of a split that a name such as train, seg_test or training_set stands for."""
    return next((word for word in re.findall("[a-z]+", folder.lower()) if word in ROLES), None)


def split_folders(root: Path) -> list[Path]:
    """A class may be called "train" too, but a class holds images and not more folders."""
    named = [Path(e.path) for e in paths.entries(root) if e.is_dir() and part_name(e.name)]
    return [folder for folder in named if any(entry.is_dir() for entry in paths.entries(folder))]


def read_folders(root: Path) -> Dataset:
    folders = [Path(entry.path) for entry in paths.entries(root) if entry.is_dir()]
    parts = split_folders(root)
    if not parts and folders and all(folder.name.lower() in ROLES for folder in folders):
        raise InputError(
            f"{root} has the parts {some([f.name for f in folders])}, but no class folders inside "
            "them. Add those, or give --dataset a CSV file of file names and labels."
        )
    if parts and len(parts) < len(folders):
        others = [folder.name for folder in folders if folder not in parts]
        progress.warn(f"{root}: ignoring {some(others)}, which is no split with class folders.")
    found: dict[str, list[tuple[str, str]]] = {}
    for part in parts or [root]:
        found.setdefault(part_name(part.name) or "", []).extend(_classes(part))
    files = [file for part in found.values() for file, _ in part]
    labels, class_names = named_labels([[name] for part in found.values() for _, name in part])
    sizes = {name: len(part) for name, part in found.items()}
    split = given_split(consecutive(sizes), root) if parts else None
    return Dataset(ImageFiles(files), labels, class_names, split)


def _classes(folder: Path) -> list[tuple[str, str]]:
    """(path, class name) for each image."""
    found: list[tuple[str, str]] = []
    loose, empty = [], []
    for entry in paths.entries(folder.absolute()):
        if entry.is_dir():
            name = unicodedata.normalize("NFC", entry.name)
            files = [(path, name) for path in paths.walk_images(entry.path)]
            empty += [] if files else [name]
            found += files
            check_size(len(found))
        elif entry.is_file() and images.is_image(entry.path):
            loose.append(entry.name)
    if not found:
        raise InputError(
            f"{folder} has no folders of images. Put each class in a folder of its own, or give "
            "--dataset a CSV file of file names and labels."
        )
    if loose:
        progress.warn(f"{folder}: ignoring images that are in no class folder: {some(loose)}.")
    if empty:
        progress.warn(f"{folder}: ignoring folders with no images: {some(empty)}.")
    return found
