"""Finding the duplicates in an index, with its files as they are now."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hhf_jax.data import stamps
from hhf_jax.errors import InputError, needing
from hhf_jax.photos.duplicates import THRESHOLD, picture_files
from hhf_jax.photos.duplicates.listing import Listing
from hhf_jax.photos.duplicates.picture_files import File
from hhf_jax.system import progress

if TYPE_CHECKING:
    from hhf_jax.photos.gallery import Gallery


def find(
    index: "Gallery",
    threshold: float | None = None,
    keep: Sequence[Path] = (),
    watcher: Callable[[str, int, int], None] | None = None,
) -> Listing:
    """Return the groups of copies. `watcher` is told the activity, the steps done and all steps."""
    with needing("photos", "Finding duplicates"):
        from hhf_jax.photos.duplicates import grouping
    threshold = THRESHOLD if threshold is None else threshold
    contents = index.contents
    if not 0 <= threshold <= 1:
        raise InputError(f"The threshold is from 0 to 1, not {threshold}. {THRESHOLD} is usual.")
    paths = map(index.path, range(len(index)))
    files = [
        File(row, path, x) for row, path in enumerate(paths) if (x := picture_files.status(path))
    ]
    if not files:
        raise InputError(
            f"The pictures under {index.root} are out of reach. Connect their drive, or if the "
            "folder has moved, give --images DIR."
        )
    kept = {row for folder in keep for row in _rows_under(folder, files, index.root)}
    changed = np.zeros(len(files), bool)
    if contents.stamps is not None:
        changed = stamps.changed([x.path for x in files], contents.stamps[[x.row for x in files]])
    if contents.details is None:
        progress.warn(f"Some edits will be missed. {index.lacks_details}")
    codes = np.asarray(contents.codes if contents.details is None else contents.details)
    unchanged = [file for file, has_changed in zip(files, changed, strict=True) if not has_changed]
    groups, unreadable = grouping.find(unchanged, codes, threshold, kept, watcher)
    counts = int(changed.sum()), len(index) - len(files), unreadable
    found = Listing(groups, index.root, kept, *counts).current()
    if left_out := found.left_out():
        progress.warn(left_out)
    return found


def _rows_under(folder: Path, files: list[File], root: Path) -> list[int]:
    """Return the rows of the files in `folder`, by their indexed paths or by their real ones."""
    ways = (os.path.abspath, os.path.realpath)
    starts = tuple(os.path.join(way(folder), "") for way in ways)
    rows = [file.row for file in files if any(way(file.path).startswith(starts) for way in ways)]
    if not rows:
        raise InputError(f"--keep {folder} holds no indexed picture. Give a folder within {root}.")
    return rows
