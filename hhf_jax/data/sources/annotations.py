"""Finding the files in a data set's folder that could hold labels or a split."""

import re
from collections.abc import Iterator
from pathlib import Path

from hhf_jax.data import images, walking
from hhf_jax.data.names import EMBEDDING_FILES, METADATA, TABLE_SUFFIXES, part_name

TEXT_SUFFIXES = (".txt", ".lst", ".json", ".jsonl", *TABLE_SUFFIXES)
TELLING_NAME = re.compile(r"label|anno|split|partition|set_?id|image_?sets|ground_?truth")
# Such files name images or parts, but say nothing of their labels.
HARMLESS_NAME = re.compile(
    r"readme|licen[cs]e|submission|attribution|checksum|md5|sha256|\blogs?\b"
)
IMAGE_NAME = re.compile("|".join(rf"\w{re.escape(suffix)}\b" for suffix in images.SUFFIXES))
CAPTIONS = re.compile(r"\b(text|captions?|prompt)\b")  # columns of a hub set's metadata
OURS = ("split.npz", "index.json")  # a folder with one of these is a run or an index
READ_AT_MOST = 1 << 16  # bytes of each file
MOST_FOLDERS = 1000


def under(root: Path, num_classes: int) -> Iterator[Path]:
    """Yield such files and folders, in `root` and in its own subfolders."""
    yield from _files_in(root, num_classes)
    for folder in walking.subfolders(root)[:MOST_FOLDERS]:
        if any((folder / name).exists() for name in OURS):
            continue
        if TELLING_NAME.search(folder.name.lower()) and _holds_no_images(folder):
            yield folder
        else:
            yield from _files_in(folder, num_classes)


def _holds_no_images(folder: Path) -> bool:
    found = [path for path in folder.rglob("[!.]*") if path.is_file()]
    return bool(found) and not any(path.name.lower().endswith(images.SUFFIXES) for path in found)


def _files_in(folder: Path, num_classes: int) -> list[Path]:
    try:
        files = walking.files(folder)
        found = [x for x in files if x.name.lower().endswith(TEXT_SUFFIXES)]
        found += [x for x in files if x.name.lower().endswith(EMBEDDING_FILES)]
        return [path for path in found if _could_annotate(path, num_classes)]
    except OSError:  # the walk over the images reports a folder that cannot be read
        return []


def _could_annotate(path: Path, num_classes: int) -> bool:
    name = path.stem.lower()
    if HARMLESS_NAME.search(name.replace("_", " ")):
        return False
    is_telling = bool(TELLING_NAME.search(name) or part_name(path.stem))
    if path.name.lower().endswith(EMBEDDING_FILES):
        return is_telling
    if any(path.with_suffix(suffix).exists() for suffix in images.SUFFIXES):  # one image's caption
        return False
    with path.open("rb") as file:
        start = file.read(READ_AT_MOST).replace(b"\0", b"").decode("latin-1").lower()
    if path.name.lower() in METADATA and CAPTIONS.search(start.partition("\n")[0]):
        return False
    # A list of the classes' names has a line for each class, and perhaps a header and brackets.
    is_long = len(start.splitlines()) > num_classes + 2
    return len(IMAGE_NAME.findall(start)) > 1 or (is_telling and is_long)
