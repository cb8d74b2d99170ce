"""Making queries for an index, of pictures, of their search codes, or of its own rows."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import images, stamps
from hhf_jax.data.python_inputs import BYTES, Pictures, several
from hhf_jax.encoding import detail
from hhf_jax.encoding.model import Model
from hhf_jax.errors import UnreadableImageError
from hhf_jax.index import search_codes
from hhf_jax.index.index_files import Contents
from hhf_jax.photos.ranking import EncodedQuery, distances

MAX_COMPARED = 100  # the most files to read when checking whether a query is itself indexed


class Queries:
    def __init__(self, contents: Contents, model: Model, root: Path) -> None:
        self.contents = contents
        self.model = model
        self.root = root

    def of_pictures(
        self, pictures: Sequence[Any], *, skipping: bool = False, limit: int = images.MAX_PIXELS
    ) -> Iterator[tuple[int, EncodedQuery]]:
        """Yield each picture's position in `pictures`, and its codes.

        With `skipping`, an unreadable file is left out with a warning.
        """
        items = Pictures(pictures, self.model.architecture.quirks, limit)
        fit = self.contents.fit
        forward = self.model.extractor.forward
        positions = np.arange(len(items))
        for piece, features in forward.over(items, positions, "searching", skipping=skipping):
            codes = self.model.head(features)
            details = fit.detail(features) if fit else None
            for n, position in enumerate(piece.tolist()):
                finer = None if details is None else details[n]
                own = self._row_of(items.pictures[position], codes[n] if finer is None else finer)
                yield position, EncodedQuery(codes[n], finer, own)

    def of_anything(self, given: Any) -> Iterator[EncodedQuery]:
        """Make queries of one picture or many, or of their search codes."""
        if (codes := search_codes.given(given, self.contents)) is None:
            return (query for _, query in self.of_pictures(several(given)))
        bits = self.contents.bits
        fit = self.contents.fit
        return (EncodedQuery(x[:bits], x[-detail.BITS :] if fit else None, None) for x in codes)

    def of_row(self, row: int, order: str) -> EncodedQuery:
        """Make a query of an indexed picture.

        The file is encoded again if possible, since the stored bits lack their real values.
        """
        contents = self.contents
        path = self.root / str(contents.ids[row])
        if order == "similar" and contents.fit and contents.stamps is not None:
            with contextlib.suppress(UnreadableImageError, OSError):
                if os.path.getsize(path) == contents.stamps[row, stamps.SIZE]:
                    return next(self.of_pictures([path]))[1]._replace(own_row=row)
        details = None if contents.details is None else _signs(contents.details[row], detail.BITS)
        return EncodedQuery(_signs(contents.codes[row], contents.bits), details, row)

    def _row_of(self, picture: Any, code: np.ndarray) -> int | None:
        """Return the row of an indexed file that has exactly this picture's bytes.

        Only files of the same size and with nearly the same code are read.
        """
        contents = self.contents
        is_path = isinstance(picture, str | os.PathLike)
        if contents.stamps is None or not (is_path or isinstance(picture, BYTES)):
            return None
        with contextlib.suppress(OSError):
            size = os.path.getsize(picture) if is_path else len(picture)
            rows = np.flatnonzero(contents.stamps[:, stamps.SIZE] == size)
            stored = contents.codes if contents.details is None else contents.details
            # Another machine may round a few of the bits the other way.
            near = rows[np.array(distances(stored[rows], code), int) <= len(code) // 50].tolist()
            if is_path and near:  # the file itself comes before its copies
                near.sort(
                    key=lambda row: not str(contents.ids[row]).endswith(os.path.basename(picture))
                )
                picture = Path(picture).read_bytes()
            for row in near[:MAX_COMPARED]:
                with contextlib.suppress(OSError):
                    if (self.root / str(contents.ids[row])).read_bytes() == picture:
                        return row
        return None


def _signs(words: np.ndarray, bits: int) -> np.ndarray:
    return 2.0 * np.unpackbits(np.array(words).view(np.uint8), axis=-1, count=bits) - 1
