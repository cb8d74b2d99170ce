"""COCO's annotation files. An image's labels are the categories of its objects."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from hhf_jax.config.settings import Source
from hhf_jax.data import paths, walking
from hhf_jax.data.dataset import Dataset, named_labels
from hhf_jax.data.items import ImageFiles
from hhf_jax.data.names import part_name
from hhf_jax.data.sources.tables import split_of
from hhf_jax.errors import InputError
from hhf_jax.system import progress

MAX_BYTES = 4 << 30
KEYS = {"images", "annotations", "categories", "id", "file_name", "image_id", "category_id", "name"}


def files_in(root: Path) -> list[tuple[str, Path]]:
    """Return each part's file, as COCO lays them out, or as Roboflow exports them."""
    found = [(x.stem, x) for x in sorted(root.glob("annotations/instances_*.json"))]
    found += [(x.name, x / "_annotations.coco.json") for x in walking.subfolders(root)]
    return [(part, file) for name, file in found if file.is_file() and (part := part_name(name))]


def read_annotations(files: list[tuple[str, Path]], source: Source) -> Dataset:
    found: list[str] = []
    labels: list[set[str]] = []
    parts: list[str] = []
    for part, file in files:
        categories = _categories_by_image(file)
        folder = _images_folder(file, source.data_dir)
        found += paths.locate(list(categories), file, folder, lambda _: 1)
        labels += categories.values()
        parts += [part if len(files) > 1 else "train"] * len(categories)
    return Dataset(ImageFiles(found), *named_labels(labels), split_of(parts, files[0][1]))


def _images_folder(file: Path, data_dir: str | None) -> str | None:
    """Return the folder that the file is named after, as train2017 for instances_train2017."""
    root = Path(data_dir or file.parent.parent)
    name = file.stem.removeprefix("instances_")
    return next((str(x) for x in (root / name, root / "images" / name) if x.is_dir()), data_dir)


def _categories_by_image(file: Path) -> dict[str, set[str]]:
    """Return the category names under each file name. An image with no object is left out."""

    def needed(entry: dict[str, Any]) -> dict[str, Any]:  # the outlines would take gigabytes
        return {key: entry[key] for key in KEYS.intersection(entry)}

    try:
        if file.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is above the limit of {MAX_BYTES >> 30} GiB")
        content = json.loads(file.read_bytes(), object_hook=needed)
        names = {entry["id"]: entry["name"].strip() for entry in content["categories"]}
        images = {entry["id"]: str(entry["file_name"]) for entry in content["images"]}
        categories = defaultdict(set)
        for entry in content["annotations"]:
            categories[images[entry["image_id"]]].add(names[entry["category_id"]])
        if not categories:
            raise ValueError("it has no annotations")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{file} cannot be read as COCO annotations: {cause}. Give a file such as "
            "instances_train2017.json, with images, annotations and categories."
        ) from error
    if empty := len(images) - len(categories):
        progress.note(f"{file.name}: leaving out {empty:,} images that have no object.")
    return dict(sorted(categories.items()))
