"""A folder per class, with or without train/ and test/ above. Or a folder with no classes."""

import os
import unicodedata
from pathlib import Path

from hhf_jax.config.settings import Source
from hhf_jax.data import images, walking
from hhf_jax.data.dataset import (
    Dataset,
    check_size,
    consecutive,
    given_split,
    named_labels,
    require_one_a_part,
)
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.names import ROLES, part_name
from hhf_jax.data.walking import Walk, subfolders
from hhf_jax.errors import InputError, a_few
from hhf_jax.system import progress

Labelled = list[tuple[str, str]]  # (path, class name) for each image
OR_A_TABLE = "or give --dataset a CSV file of file names and labels."


def split_folders(root: Path) -> list[Path]:
    """Return the subfolders that are parts of a split.

    A class may be called "train" too, so only a folder that has subfolders counts as a part.
    """
    folders = [folder for folder in subfolders(root) if subfolders(folder)]
    roles = {ROLES.get(part_name(folder.name) or "") for folder in folders} - {None}
    # A single folder whose name ends in "train", such as BulletTrain, is a class and not a split.
    return [folder for folder in folders if part_name(folder.name, whole_words=len(roles) < 2)]


def read_folders(root: Path, source: Source) -> Dataset:
    root, walk = root.absolute(), Walk(root.absolute())
    try:
        if parts := _parts(root):
            return _from_parts(root, parts, walk, source)
        return _read_unsplit(root, walk, source)
    finally:
        walk.report()


def _read_unsplit(root: Path, walk: Walk, source: Source) -> Dataset:
    folders = [folder.name for folder in subfolders(root)]
    parted = _are_parts(folders, source)
    found = [] if parted else _classes(root, walk, source)
    if parted:
        advice = (
            f"{root} has the parts {a_few(folders)}, but no class folders inside them. If they are "
            "the classes, pass --classes top. Otherwise add class folders,"
        )
    elif len({name for _, name in found}) > 1:
        _warn_of_layout(root, found, source)
        return _dataset({"train": found}, root)
    elif found and len(subfolders(inner := root / found[0][1])) > 1:
        advice = f"The images of {root} are all in one folder. Give --dataset {inner},"
    else:
        advice = f"{root} has no two folders of images. Put each class in a folder of its own,"
    if not (files := list(Walk(root).images(root))):
        raise InputError(f"There are no images under {root}. Give the folder that holds them.")
    return Dataset.unlabelled(ImageFiles(files), f"{advice} {OR_A_TABLE}")


def _are_parts(folders: list[str], source: Source) -> bool:
    """Tell whether folders are named as a split's parts, such as train2017 and val2017."""
    is_exact = bool(folders) and all(name.lower() in ROLES for name in folders)
    roles = [ROLES[part] for name in folders if (part := part_name(name))]
    is_split = len(set(roles)) > 1 and 3 * len(roles) >= len(folders)
    return not source.classes and (is_split or is_exact)


def _parts(root: Path) -> dict[Path, str]:
    """Return each folder that holds class folders, with the name of its part of the split.

    Unpacking an archive often doubles a part's folder, as in train/train.
    """
    parts = {x: part_name(x.name) or "" for x in split_folders(root)}
    training = [folder for folder, name in parts.items() if ROLES[name] in ("train", "database")]
    if not training or any(len(subfolders(folder)) > 1 for folder in training):
        return parts
    inner = {x: subfolders(x)[0] if len(subfolders(x)) == 1 else x for x in parts}
    return {inner[x]: name for x, name in parts.items() if subfolders(inner[x])}


def _from_parts(root: Path, parts: dict[Path, str], walk: Walk, source: Source) -> Dataset:
    require_one_a_part({folder.relative_to(root): name for folder, name in parts.items()}, root)
    others = [x for x in subfolders(root) if not any(part.is_relative_to(x) for part in parts)]
    if unused := [folder.name for folder in others if _has_class_folders(folder, walk)]:
        raise InputError(
            f"{root} has class folders in {a_few(unused)} too, which is no known part. Name the "
            "parts with --train, --queries and --database."
        )
    if others:
        progress.warn(f"{root}: ignoring {a_few([x.name for x in others])}, with no class folders.")
    found: dict[str, Labelled] = {}
    for folder, name in parts.items():
        if not (labelled := _classes(folder, walk, source)):
            raise InputError(f"{folder} has no folders of images. Add one a class, {OR_A_TABLE}")
        _warn_of_layout(folder, labelled, source)
        found.setdefault(name, []).extend(labelled)
    return _dataset(found, root)


def _has_class_folders(folder: Path, walk: Walk) -> bool:
    holding = [x for x in subfolders(folder) if any(Walk(x).images(x))]
    return len(holding) > 1


def _dataset(found: dict[str, Labelled], root: Path) -> Dataset:
    files = [file for part in found.values() for file, _ in part]
    labels, class_names = named_labels([[name] for part in found.values() for _, name in part])
    split = given_split(consecutive({name: len(part) for name, part in found.items()}), root)
    return Dataset(ImageFiles(files), labels, class_names, split, classes_are_folders=True)


def _classes(folder: Path, walk: Walk, source: Source) -> Labelled:
    found: Labelled = []
    for top in subfolders(folder):
        for path in walk.images(top):
            name = top.name
            if source.classes == "innermost":
                name = Path(path).parent.relative_to(folder).as_posix()
            found.append((path, unicodedata.normalize("NFC", name)))
        check_size(len(found))
    walk.closed += [x.path for x in walking.entries(folder) if not os.path.exists(x)]
    return found


def _warn_of_layout(folder: Path, found: Labelled, source: Source) -> None:
    holding = {Path(x).relative_to(folder) for x in {os.path.dirname(path) for path, _ in found}}
    tops = {inner.parts[0] for inner in holding}
    if loose := [x.name for x in walking.files(folder) if images.is_image(str(x))]:
        progress.warn(f"{folder}: ignoring images that are in no class folder: {a_few(loose)}.")
    if empty := [x.name for x in subfolders(folder) if x.name not in tops]:
        progress.warn(f"{folder}: ignoring folders with no images: {a_few(empty)}.")
    if source.classes is None and (nested := sorted(x for x in holding if len(x.parts) > 1)):
        progress.warn(
            f"{folder}: the classes are its {len(tops)} top folders, each with its subfolders, "
            f"such as {a_few(nested, 3)}. To make those the classes, pass --classes innermost."
        )
