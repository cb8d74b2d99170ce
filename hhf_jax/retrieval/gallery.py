"""An index of pictures, as the search command and the server use it."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.encoding.encoder import Encoder
from hhf_jax.errors import InputError
from hhf_jax.retrieval import index_files
from hhf_jax.retrieval.lookup import Lookup, packed

MAX_COMPARED = 100  # files of one size

Match = dict[str, Any]  # id (the row in the index), path and distance


class Gallery:
    def __init__(self, folder: Path, root: Path | None = None) -> None:
        """`root` is where the images are, if they have moved."""
        self.contents, self._lookup = index_files.read(folder), Lookup()
        if (model := self.contents.model) is None or not model.takes_images:
            raise InputError(
                f"{folder} has no model that takes images. Search it with hhf_jax.Index."
            )
        if root is not None and not root.is_dir():
            raise InputError(f"--images {root} is not a folder.")
        self.encoder = Encoder(model)
        self.root = root or self.contents.root or Path()

    def __len__(self) -> int:
        return len(self.contents.ids)

    def name(self, row: int) -> str:
        return str(self.contents.ids[row])

    def path(self, row: int) -> Path:
        return self.root / self.name(row)

    def row_of(self, content: bytes) -> int | None:
        """The indexed file with exactly these bytes, if there is one."""
        if (stamps := self.contents.stamps) is None:
            return None
        for row in np.flatnonzero(stamps[:, 0] == len(content))[:MAX_COMPARED].tolist():
            with contextlib.suppress(OSError):
                if self.path(row).read_bytes() == content:
                    return row
        return None

    def nearest(
        self, codes: np.ndarray, k: int, own_rows: Sequence[int | None], rerank: int | None = None
    ) -> list[list[Match]]:
        """A query that is itself indexed, at its entry of `own_rows`, comes before its ties.

        Hundreds of pictures may share its code, and it would be lost among them.
        """
        results = []
        rankings = zip(
            *(x.tolist() for x in self._lookup.nearest(self.contents, codes, k, rerank)),
            strict=True,
        )
        for (rows, distances), own, words in zip(
            rankings, own_rows, packed(codes, self.contents), strict=True
        ):
            found = dict(zip(rows, distances, strict=True))
            if own is not None and np.array_equal(self.contents.codes[own], words):
                found = {own: 0} | found
            results.append(
                [{"id": r, "path": self.name(r), "distance": d} for r, d in found.items()][:k]
            )
        return results
