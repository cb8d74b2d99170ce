"""Listing a folder's images, and matching them with the rows of its index."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import stamps
from hhf_jax.data.stamps import SIZE
from hhf_jax.data.walking import Walk
from hhf_jax.errors import InputError, a_few
from hhf_jax.index.index_files import Contents
from hhf_jax.photos import exclusions
from hhf_jax.system import progress


@dataclass(frozen=True)
class Files(Sequence[str]):
    """The whole paths of files that are named within one folder."""

    root: Path
    names: np.ndarray

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, row: Any) -> Any:
        return os.path.join(self.root, self.names[row])


@dataclass(frozen=True)
class Scan:
    """A folder's files, matched with the old index. Each array has a row for each file."""

    files: Files
    stamps: np.ndarray
    earlier: np.ndarray  # its row in the old index, under this name or another, or −1
    unchanged: np.ndarray  # it has the content that the old row was encoded from
    offline: np.ndarray  # it is indexed, but out of reach just now, as on an unplugged drive


def scan_folder(root: Path, old: Contents | None, folder: Path, excluded: Sequence[str]) -> Scan:
    """List the images under `root`, and match them with the `old` contents of the index."""
    known = {} if old is None else {name: row for row, name in enumerate(old.ids.tolist())}
    files = Files(root, np.array(_names(root, list(known), excluded), object))
    earlier = np.fromiter((known.get(name, -1) for name in files.names), np.int64)
    _require_same_folder(earlier >= 0, root, old, folder)  # before a whole other folder is read
    before = np.zeros((len(files), stamps.WIDTH), np.int64)
    stored = before[:0] if old is None or old.stamps is None else old.stamps
    before[earlier >= 0] = stored[earlier[earlier >= 0]]
    now = stamps.of(files, before)

    offline = (earlier >= 0) & ~stamps.has_digest(now)
    unchanged = stamps.has_digest(now) & (stamps.digests(now) == stamps.digests(before))
    in_doubt = (earlier >= 0) & ~stamps.has_digest(before) & (now[:, SIZE] == before[:, SIZE])
    _require_same_folder(unchanged | in_doubt | offline, root, old, folder)
    if renamed := _find_renames(now, stored, earlier, unchanged | offline):
        earlier[list(renamed)] = list(renamed.values())
        unchanged[list(renamed)] = True
        progress.note(f"{len(renamed):,} images have been renamed or moved, and keep their codes.")
    if offline.any():
        progress.warn(
            f"{offline.sum():,} indexed images are out of reach, and keep their codes. To drop "
            "them, remove the link or folder that led to them, or name it with --exclude."
        )
    return Scan(files, now, earlier, unchanged, offline)


def _names(root: Path, indexed: list[str], excluded: Sequence[str]) -> list[str]:
    """Return the images' paths within `root`, plus indexed ones in folders now out of reach."""
    start = len(os.path.join(root, ""))
    matches = Counter[str]()

    def name_of(path: str) -> str:
        return path[start:].replace(os.sep, "/")

    def is_excluded(path: str) -> bool:
        matches.update(patterns := exclusions.matching(excluded, name_of(path)))
        return bool(patterns)

    walk = Walk(root, is_excluded=is_excluded if excluded else None)
    names = [name_of(path) for path in walk.images(root)]
    walk.report()
    if matches:
        counts = [f"{pattern} ({count:,})" for pattern, count in matches.items()]
        progress.note(f"Left out the files and folders that match {a_few(counts, 10)}.")
    if unmatched := [pattern for pattern in excluded if pattern not in matches]:
        progress.warn(f"Nothing under {root} matches --exclude {a_few(unmatched)}.")
    if not names:
        raise InputError(f"There are no images under {root}, so the index is as it was.")
    closed = tuple(f"{name_of(path)}/" for path in walk.closed + walk.emptied)
    behind = (name for name in indexed if f"{name}/".startswith(closed)) if closed else ()
    return names + [name for name in behind if not exclusions.covers(excluded, name)]


def _find_renames(
    now: np.ndarray, stored: np.ndarray, earlier: np.ndarray, settled: np.ndarray
) -> dict[int, int]:
    """Map each file that is not `settled` to an old row with the same digest whose file is gone."""
    lost: dict[bytes, list[int]] = {}
    rows = np.setdiff1d(np.flatnonzero(stamps.has_digest(stored)), earlier[settled])
    for row, digest in zip(rows.tolist(), stamps.digests(stored[rows]).tolist(), strict=True):
        lost.setdefault(digest, []).append(row)
    rows = np.flatnonzero(~settled)
    pairs = zip(rows.tolist(), stamps.digests(now[rows]).tolist(), strict=True)
    return {row: lost[digest].pop() for row, digest in pairs if lost.get(digest)}


def _require_same_folder(alike: np.ndarray, root: Path, old: Contents | None, folder: Path) -> None:
    """Refuse a new root that lacks most of the indexed files. A moved or copied one passes."""
    if old is None or old.root == root:
        return
    if old.stamps is None or 2 * alike.sum() <= len(old.ids):
        raise InputError(
            f"{folder} is the index of {old.root or 'other items'}, not of {root}. "
            "Choose another --out."
        )
