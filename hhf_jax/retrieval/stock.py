"""What a folder of images holds now, set beside what its index knew."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import images
from hhf_jax.data.walking import Walk
from hhf_jax.errors import InputError
from hhf_jax.retrieval.index_files import Contents
from hhf_jax.system import progress


@dataclass(frozen=True)
class Stock(Sequence[str]):
    """As a sequence, each file's whole path."""

    root: Path
    names: np.ndarray  # paths within `root`
    stamps: np.ndarray  # [N, 2]: each file's size and modification time
    earlier: np.ndarray  # each one's row in the old index, or −1
    away: np.ndarray  # indexed, but out of reach just now, as on an unplugged drive

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, row: Any) -> Any:
        return os.path.join(self.root, self.names[row])


def take(root: Path, old: Contents | None, folder: Path) -> Stock:
    walk, start = Walk(root), len(os.path.join(root, ""))

    def name_of(path: str) -> str:
        return path[start:].replace(os.sep, "/")

    names = [name_of(path) for path in walk.images(root)]
    walk.report()
    if not names:
        raise InputError(f"There are no images under {root}, so the index is as it was.")
    known = {} if old is None else {name: row for row, name in enumerate(old.ids.tolist())}
    closed = tuple(f"{name_of(path)}/" for path in walk.closed + walk.emptied)
    names += [name for name in known if closed and f"{name}/".startswith(closed)]
    stamps = np.fromiter((images.stamp(f"{root}/{name}") for name in names), (np.int64, 2))
    earlier = np.fromiter((known.get(name, -1) for name in names), np.int64)
    away = (stamps[:, 0] < 0) & (earlier >= 0)
    stock = Stock(root, np.array(names, object), stamps, earlier, away)
    if old is not None:
        _require_same_folder(stock, old, folder)
    if stock.away.any():
        progress.warn(
            f"{stock.away.sum():,} indexed images are out of reach, and keep their codes. To drop "
            "them, remove the link or folder that led to them."
        )
    return stock


def _require_same_folder(stock: Stock, old: Contents, folder: Path) -> None:
    """Another root is the same folder, moved or copied, if it has most of the same files."""
    known = stock.earlier >= 0
    sizes = None if old.stamps is None else old.stamps[stock.earlier[known], 0]
    alike = 0 if sizes is None else ((sizes == stock.stamps[known, 0]) | stock.away[known]).sum()
    if old.root != stock.root and 2 * alike <= len(old.ids):
        raise InputError(
            f"{folder} is the index of {old.root or 'other items'}, not of {stock.root}. "
            "Choose another --out."
        )
