"""Downloading a large file from a server that may fail, or cut the connection."""

import hashlib
import http.client
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path

from hhf_jax.system import progress

PAUSES = (1, 2, 4, 8, 16)  # seconds to wait after each attempt in a row that gained nothing
TIMEOUT = 60  # seconds
PASSING_STATUSES = (408, 429, *range(500, 600))


def check(url: str) -> None:
    """Raise an OSError unless the server has this file."""
    urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=TIMEOUT).close()


def fetch(url: str, path: Path, sha256: str) -> None:
    """Download to `path`, or raise an OSError. What has arrived is kept for the next attempt."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    with filelock.FileLock(path.with_name(f".{path.name}.lock"), fallback_to_soft=False):
        if path.exists():  # another job has fetched it
            return
        partial.touch()
        _complete(url, partial)
        with partial.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
        if found != sha256:
            partial.unlink()
            raise OSError(f"its SHA256 hash is {found}, and not {sha256}")
        partial.replace(path)


def _complete(url: str, partial: Path) -> None:
    """Fetch the rest of the file, and try again for as long as attempts bring more of it."""
    pauses = iter(PAUSES)
    most = partial.stat().st_size
    while True:
        try:
            return _append(url, partial)
        except (OSError, http.client.HTTPException) as error:
            status = getattr(error, "code", None)
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # nothing is missing
                return
            if (size := partial.stat().st_size) > most:
                pauses = iter(PAUSES)
                most = size
            pause = next(pauses, None)
            if pause is None or status not in (None, *PASSING_STATUSES):
                raise OSError(str(error)) from error
            progress.note(f"The download failed ({error}). Trying again in {pause} s.")
            time.sleep(pause)


def _append(url: str, partial: Path) -> None:
    size = partial.stat().st_size
    request = urllib.request.Request(url, headers={"Range": f"bytes={size}-"} if size else {})
    with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
        start = size if response.status == HTTPStatus.PARTIAL_CONTENT else 0
        total = response.length and start + response.length
        with partial.open("ab") as file, progress.bar("downloading", total, "B", start) as bar:
            file.truncate(start)
            while block := response.read1(1 << 16):
                file.write(block)
                bar.update(len(block))
        if response.length:  # the bytes that were promised and never came
            raise ConnectionError("the connection was cut")
