"""Finding the duplicates in an index, with its files as they are now."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hhf_jax.data import stamps
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError
from hhf_jax.retrieval import THRESHOLD, picture_files
from hhf_jax.retrieval.duplicates import grouping, similar_shots
from hhf_jax.retrieval.duplicates.listing import Listing, Member
from hhf_jax.retrieval.picture_files import File
from hhf_jax.retrieval.search import Searcher
from hhf_jax.system import progress


def find(
    index: Searcher,
    threshold: float | None = None,
    keep: Sequence[Path] = (),
    similar: bool = False,
    watcher: grouping.Watcher | None = None,
) -> Listing:
    """Return the groups of copies, or with `similar` those of similar shots.

    If no picture can be reached, the groups are also those of similar shots, with a warning.
    """
    threshold = THRESHOLD if threshold is None else threshold
    if not 0 <= threshold <= 1:
        raise InputError(f"The threshold is from 0 to 1, not {threshold}. {THRESHOLD} is usual.")
    if similar and keep:
        raise InputError("Groups of similar shots have no keepers. Drop --keep or --similar.")
    paths = map(index.path, range(len(index)))
    files = [File(row, path, picture_files.status(path)) for row, path in enumerate(paths)]
    present = [file for file in files if file.status]
    if not present:
        groups = [
            [Member(files[x], "similar") for x in rows] for rows in _similar_rows(index, threshold)
        ]
        progress.warn(
            f"The pictures under {index.root} are out of reach, so these groups are unchecked, "
            "and may hold different pictures. If the folder has moved, give --images DIR."
        )
        return Listing(groups, False, index.root)

    unchanged = _unchanged_files(present, index.contents.stamps)
    kept = {row for folder in keep for row in _rows_under(folder, files, index.root)}
    if similar:
        groups, unreadable = _similar_groups(index, unchanged, threshold)
    else:
        groups, unreadable = grouping.find(unchanged, _codes(index), threshold, kept, watcher)
    changed, gone = len(present) - len(unchanged), len(files) - len(present)
    found = Listing(groups, not similar, index.root, kept, changed, gone, unreadable).current()
    if left_out := found.left_out():
        progress.warn(left_out)
    return found


def _unchanged_files(present: list[File], all_stamps: np.ndarray | None) -> list[File]:
    if all_stamps is None:
        return present
    stored = all_stamps[[file.row for file in present]]
    changed = stamps.changed([file.path for file in present], stored)
    # An index of version 1 or 2 recognises files by modification time, which copying may change.
    if changed.all() and not stamps.has_digest(stamps.with_all_columns(stored)).any():
        progress.warn(
            "Every file seems to have changed since it was indexed, as when a folder is "
            "copied. They are compared as they are now. If they are other pictures, some "
            "copies will be missed until you run hhf index again."
        )
        return present
    return [file for file, has_changed in zip(present, changed, strict=True) if not has_changed]


def _codes(index: Searcher) -> np.ndarray:
    """Return the packed codes that propose pairs: the detail codes, if the index has them."""
    if index.contents.details is not None:
        return np.asarray(index.contents.details)
    progress.warn(
        f"{index.folder} has no detail codes, so some edits will be missed. {index.upgrade_advice}"
    )
    return np.asarray(index.contents.codes)


def _rows_under(folder: Path, files: list[File], root: Path) -> list[int]:
    """Return the rows of the files in `folder`, by their indexed paths or by their real ones."""
    ways = (os.path.abspath, os.path.realpath)
    starts = tuple(os.path.join(way(folder), "") for way in ways)
    rows = [file.row for file in files if any(way(file.path).startswith(starts) for way in ways)]
    if not rows:
        raise InputError(f"--keep {folder} holds no indexed picture. Give a folder within {root}.")
    return rows


def _similar_rows(index: Searcher, threshold: float) -> list[list[int]]:
    """Return the rows of each group of similar shots, judged by the detail codes alone."""
    if (fit := index.contents.fit) is None:
        raise InputError(
            f"{index.folder} has no detail codes to group pictures by. {index.upgrade_advice}"
        )
    shrinkage = detail.shrinkage(fit.blend, fit.size, max(len(index), 1))
    return similar_shots.groups(np.asarray(index.contents.details), threshold, shrinkage)


def _similar_groups(
    index: Searcher, files: list[File], threshold: float
) -> tuple[list[list[Member]], int]:
    """Return the groups of similar shots among these files, and how many could not be read."""
    by_row, groups, unreadable = {file.row: file for file in files}, [], 0
    for rows in _similar_rows(index, threshold):
        listed = [by_row[row] for row in rows if row in by_row]
        described = [file._replace(header=picture_files.header(file.path)) for file in listed]
        groups.append([Member(file, "similar") for file in described if file.header])
        unreadable += len(listed) - len(groups[-1])
    return [group for group in groups if len(group) > 1], unreadable
