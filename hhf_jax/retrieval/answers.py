"""What each of the server's routes computes, away from the web."""

import io
import threading
from typing import Any

import numpy as np

from hhf_jax import dispatch
from hhf_jax.data import images
from hhf_jax.encoding import detail
from hhf_jax.retrieval.finder import Finder, Match, Probe

MAX_UPLOAD_PIXELS = 64_000_000
MAX_OFFSET = 10_000

Answer = dict[str, Any]


class Answers:
    def __init__(self, finder: Finder, order: str | None) -> None:
        self.finder, self.order = finder, finder.order(order)
        self._groups: list[list[int]] | None = None
        self._grouping = threading.Lock()

    def item(self, row: int) -> Answer:
        """A file name need not be valid Unicode, but JSON must be."""
        return {"id": row, "path": self.finder.name(row).encode(errors="replace").decode()}

    def index(self) -> Answer:
        contents, count = self.finder.contents, len(self.finder)
        rows = np.unique(np.linspace(0, count - 1, min(count, 24)).astype(int)).tolist()
        return {
            "count": count,
            "bits": contents.bits,
            "detail_bits": 0 if contents.fit is None else detail.BITS,
            "model": self.finder.model.id,
            "sample": list(map(self.item, rows)),
        }

    def upload(self, content: bytes, *page: Any) -> Answer:
        return self.results(next(self.finder.probes([content], limit=MAX_UPLOAD_PIXELS))[1], *page)

    def results(self, probe: Probe, k: int, offset: int, order: str | None) -> Answer:
        # Few sizes, so that a request rarely waits for a compilation.
        wanted = dispatch.bucket(offset + k + 1, 256)
        matches = self.finder.nearest(probe, wanted, order or self.order)
        listed = [self._match(match) for match in matches[offset : offset + k]]
        return {"results": listed, "more": offset + k < min(len(matches), MAX_OFFSET)}

    def _match(self, match: Match) -> Answer:
        distances = {"distance": match.distance, "detail_distance": match.detail_distance}
        return self.item(match.row) | {k: v for k, v in distances.items() if v is not None}

    def duplicates(self, k: int, offset: int) -> Answer:
        with self._grouping:
            if self._groups is None:
                self._groups = self.finder.duplicates()
            groups = self._groups
        listed = [list(map(self.item, rows)) for rows in groups[offset : offset + k]]
        return {"groups": listed, "count": len(groups), "more": offset + k < len(groups)}

    def jpeg(self, row: int, size: int) -> bytes:
        file = io.BytesIO()
        images.thumbnail(self.finder.path(row), size).save(file, "JPEG", quality=85)
        return file.getvalue()
