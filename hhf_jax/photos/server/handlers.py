"""The answers to the server's routes. Nothing here knows HTTP."""

import contextlib
import hashlib
import io
import os
import threading
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax import dispatch
from hhf_jax.data import images
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError
from hhf_jax.photos.duplicates import finder, listing
from hhf_jax.photos.gallery import Gallery
from hhf_jax.photos.ranking import EncodedQuery, Match

MAX_UPLOAD_PIXELS = 64_000_000
MAX_OFFSET = 10_000

Answer = dict[str, Any]


def item_id(name: str) -> int:
    """Return 53 bits of a hash of a picture's path, which outlast indexing and suit JavaScript."""
    return int.from_bytes(hashlib.sha256(name.encode(errors="surrogatepass")).digest()[:7]) >> 3


class Handlers:
    def __init__(self, gallery: Gallery, order: str | None) -> None:
        self.gallery = gallery
        self.order = gallery.order(order)
        self.check = BackgroundCheck(gallery)
        self.rows = {item_id(gallery.name(row)): row for row in range(len(gallery))}

    def item(self, row: int) -> Answer:
        """Return an item's id and path. JSON must be valid Unicode, and a file name may not be."""
        name = self.gallery.name(row)
        return {"id": item_id(name), "path": name.encode(errors="replace").decode()}

    def index(self) -> Answer:
        contents = self.gallery.contents
        count = len(self.gallery)
        rows = np.unique(np.linspace(0, count - 1, min(count, 24)).astype(int)).tolist()
        return {
            "count": count,
            "bits": contents.bits,
            "detail_bits": 0 if contents.fit is None else detail.BITS,
            "model": self.gallery.model.id,
            "sample": list(map(self.item, rows)),
        }

    def upload(self, content: bytes, *page: Any) -> Answer:
        _, query = next(self.gallery.queries.of_pictures([content], limit=MAX_UPLOAD_PIXELS))
        return self.results(query, *page)

    def results(self, query: EncodedQuery, k: int, offset: int, order: str | None) -> Answer:
        # Rounded up to a few sizes, so that a request rarely waits for a compilation.
        wanted = dispatch.bucket(offset + k + 1, 256)
        matches = self.gallery.rank(query, wanted, order or self.order)
        listed = [self._match(match) for match in matches[offset : offset + k]]
        return {"results": listed, "more": offset + k < min(len(matches), MAX_OFFSET)}

    def _match(self, match: Match) -> Answer:
        return self.item(match.row) | match.scores()

    def duplicates(self, k: int, offset: int) -> Answer:
        """Return a page of groups. Those that free the most come first, as the files are now."""
        found = self.check.result()
        page = sorted(found.groups, key=listing.freed, reverse=True)[offset : offset + k]
        return {
            "groups": [list(map(self._member, group)) for group in page],
            "count": len(found.groups),
            "more": offset + k < len(found.groups),
            "freed": list(map(listing.freed, page)),
            "freed_in_all": sum(map(listing.freed, found.groups)),
            "left_out": found.left_out(),
        }

    def _member(self, member: listing.Member) -> Answer:
        file = member.file
        facts: Answer = {"kind": member.kind, "label": member.label, "extra": member.is_extra}
        facts |= {"width": file.header.width, "height": file.header.height, "date": file.date}
        facts |= {"bytes": file.status.bytes, "link": member.is_link}
        return self.item(file.row) | facts

    def jpeg(self, row: int, size: int) -> bytes:
        return preview(self.gallery.path(row), size, images.MAX_PIXELS)


def preview(picture: Path | bytes, size: int, limit: int = MAX_UPLOAD_PIXELS) -> bytes:
    """Return a small JPEG of a picture, which a browser may be unable to show as it is."""
    file = io.BytesIO()
    images.thumbnail(picture, size, limit).save(file, "JPEG", quality=85)
    return file.getvalue()


class Current:
    """The handlers of an index as it is on disk, which `hhf index` may change meanwhile."""

    def __init__(self, gallery: Gallery, order: str | None) -> None:
        self._order = order
        self._lock = threading.Lock()
        self._handlers = Handlers(gallery, order)

    def handlers(self) -> Handlers:
        with self._lock, contextlib.suppress(InputError, OSError):  # the open index still serves
            if (gallery := self._handlers.gallery).is_stale():
                self._handlers = Handlers(gallery.reopened(), self._order)
        return self._handlers


class BackgroundCheck:
    """The search for copies, on a thread of its own, so that other requests are still answered."""

    def __init__(self, gallery: Gallery) -> None:
        self.gallery = gallery
        self.progress: Answer = {"activity": "listing", "done": 0, "total": len(gallery)}
        self._future: Future[listing.Listing] | None = None
        self._missing: list[Path] = []  # the files that the check could not find

    def is_done(self) -> bool:
        """Return whether the check has ended. It starts anew once a file has come back."""
        if self._future is None or (
            self._future.done() and any(map(os.path.isfile, self._missing))
        ):
            self._future = Future()
            threading.Thread(target=self._run, args=[self._future]).start()
        return self._future.done()

    def result(self) -> listing.Listing:
        assert self._future is not None
        return self._future.result().current()

    def _run(self, future: Future[listing.Listing]) -> None:
        try:
            paths = map(self.gallery.path, range(len(self.gallery)))
            self._missing = [path for path in paths if not os.path.isfile(path)]
            future.set_result(finder.find(self.gallery, watcher=self._watch))
        except Exception as error:  # `result` raises it
            future.set_exception(error)

    def _watch(self, activity: str, done: int, total: int) -> None:
        if not threading.main_thread().is_alive():  # the server has been stopped
            raise CancelledError
        self.progress = {"activity": activity, "done": done, "total": total}
