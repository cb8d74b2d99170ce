"""The one way in which files are downloaded: with a time-out, retries, resuming and a lock."""

import email.utils
import hashlib
import http.client
import time
import urllib.error
import urllib.request
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from hhf_jax.errors import InputError
from hhf_jax.system import progress, storage

TIMEOUT_SECONDS = 15  # of silence; a slow download may take any time
PAUSES = (0.5, 1, 2, 4, 8)  # seconds before each retry. Any progress starts the list again
LONGEST_WAIT = 300  # seconds that a server may ask for with Retry-After
RETRY_STATUSES = (408, 429, 500, 502, 503, 504)
NetworkError = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


def fetch(url: str, sha256: str, target: Path, offline_advice: str) -> Path:
    """Download a file whose hash starts with `sha256` to `target`, if need be. Return its path.

    What has arrived is kept beside it, so the next call carries on after a failure or Ctrl-C. If
    `target` is in a cache that is read-only or full, the file returned is a temporary one.
    """
    try:
        return _fetch(url, sha256, target, offline_advice)
    except OSError:
        if not target.is_relative_to(storage.cache_folder()):
            raise
    with suppress(OSError):
        _partial(target).unlink()  # the run may need the room
    spare = storage.spare_cache_folder(*target.relative_to(storage.cache_folder()).parts)
    return _fetch(url, sha256, spare, offline_advice)


def require_reachable(url: str, offline_advice: str) -> None:
    try:
        urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), None, TIMEOUT_SECONDS)
    except NetworkError as error:
        cause = str(getattr(error, "reason", error))[:200]
        raise InputError(f"Cannot reach {url} ({cause}). {offline_advice}") from error


def _partial(target: Path) -> Path:
    return target.with_name(f".{target.name}.download")


def _fetch(url: str, sha256: str, target: Path, offline_advice: str) -> Path:
    if not target.exists():
        partial = _partial(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with storage.waiting_for(partial.with_suffix(".lock"), f"is downloading {target.name}"):
            if not target.exists():
                try:
                    _download_and_verify(url, sha256, partial)
                except NetworkError as error:
                    raise InputError(
                        f"Could not download {url} ({str(getattr(error, 'reason', error))[:200]}). "
                        f"Try again, or fetch it some other way and put it at {target}. "
                        + offline_advice
                    ) from error
                return partial.replace(target)
    if not has_hash(target, sha256):
        raise InputError(
            f"{target} is not the file at {url}: its SHA-256 differs. Delete it to download it "
            "again."
        )
    return target


def _download_and_verify(url: str, sha256: str, partial: Path) -> None:
    for _ in range(2 if _size(partial) else 1):  # a leftover part may be of a different file
        _keep_trying(url, partial)
        if has_hash(partial, sha256):
            return
        partial.unlink()
    raise urllib.error.URLError("what arrived has the wrong SHA-256")


def _keep_trying(url: str, partial: Path) -> None:
    start = furthest = _size(partial)
    pauses = iter(PAUSES)
    while True:
        try:
            return _append(url, partial)
        except NetworkError as error:
            if _size(partial) > furthest:
                furthest, pauses = _size(partial), iter(PAUSES)
            if not _should_retry(error, furthest > start) or (pause := next(pauses, None)) is None:
                raise
            if (asked := _retry_after(error)) > LONGEST_WAIT:
                reason = f"the server asks for a wait of {asked / 60:,.0f} minutes"
                raise urllib.error.URLError(reason) from error
        if asked > pause:
            progress.note(f"The server is busy, and asks for a wait of {asked:.0f} s.")
        time.sleep(max(pause, asked))


def _retry_after(error: Exception) -> float:
    """Return the seconds to wait by the Retry-After header, which holds a number or a date."""
    headers = error.headers if isinstance(error, urllib.error.HTTPError) else None
    text = headers.get("Retry-After", "").strip() if headers else ""
    if text.isdecimal():
        return float(text)
    with suppress(ValueError, OverflowError):
        if date := email.utils.parsedate_tz(text):
            return email.utils.mktime_tz(date) - time.time()
    return 0


def _should_retry(error: Exception, has_worked: bool) -> bool:
    """Return whether to try again. A server that was never reached means there is no network."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code in RETRY_STATUSES
    return has_worked or not isinstance(error, urllib.error.URLError)


def _append(url: str, partial: Path) -> None:
    """Add the rest of the file to `partial`, or all of it if the server cannot resume."""
    have = _size(partial)
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if have and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # there is no more
        raise
    have = have if response.status == HTTPStatus.PARTIAL_CONTENT else 0
    length = response.headers.get("Content-Length", "")
    total = have + int(length) if length.isdecimal() else None
    bar = progress.bar(f"downloading {url.rpartition('/')[2]}", total, "B", have)
    with response, bar, partial.open("ab" if have else "wb") as file:
        while block := _receive(response):
            bar.update(file.write(block))
    if _size(partial) < (total or 0):
        raise ConnectionError("the connection ended early")


def _receive(response: http.client.HTTPResponse) -> bytes:
    try:
        return response.read1(1 << 18)
    except OSError as error:  # such as a TLS error, which `fetch` would take for a disk error
        raise ConnectionError(error) from error


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def has_hash(path: Path, sha256: str) -> bool:
    """Return whether the file exists, and its SHA-256 starts with these hexadecimal digits."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().startswith(sha256)
