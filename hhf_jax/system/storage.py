"""Writing files so that a kill or a full disk leaves the old ones whole, and reading them back."""

import atexit
import errno
import functools
import hashlib
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from hhf_jax.errors import InputError
from hhf_jax.system import progress

FORMAT_VERSION = 3  # of run folders and indexes
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def cache_folder(*parts: str) -> Path:
    """Return where downloads, features and compiled programs go. All of it can be deleted."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    try:
        root = Path(os.environ.get("HHF_CACHE") or user_cache / "hhf_jax").expanduser()
    except RuntimeError:  # a container's user may have no home
        root = temporary_cache()
    return root.absolute().joinpath(*parts)


def spare_cache_folder(*parts: str) -> Path:
    """Return a stand-in for a cache that cannot be written. It is deleted when the process ends."""
    warn_of_unwritable_cache()
    return temporary_cache().joinpath(*parts)


def writable_cache_folder(*parts: str) -> Path:
    """Return this folder of the cache, or its stand-in if it cannot be written."""
    folder = cache_folder(*parts)
    return folder if is_writable(folder) else spare_cache_folder(*parts)


@functools.cache
def temporary_cache() -> Path:
    """Return a folder that is deleted when the process ends."""
    folder = tempfile.mkdtemp(prefix="hhf_jax-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def is_writable(folder: Path) -> bool:
    """Return whether files can be made in `folder`, without making it."""
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def require_writable(folder: Path) -> None:
    if not is_writable(folder.absolute()):
        raise InputError(f"{folder} cannot be written. Choose another --out.")


def warn_of_unwritable_cache() -> None:
    progress.warn_once(
        f"The cache {cache_folder()} cannot be written, so later jobs must repeat this one's work. "
        "Set HHF_CACHE to a folder that can."
    )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is written in full."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Make renames reach the disk in order. Some file systems do not offer this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    # Before NumPy 2.2, savez has no `allow_pickle`, and stores that keyword as one more array.
    if pickled := [name for name, x in arrays.items() if np.asarray(x).dtype.hasobject]:
        raise TypeError(f"{pickled} hold Python objects, which would have to be pickled.")
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read a .npz file, without any "allow_pickle" array that NumPy before 2.2 stored in it."""
    with reporting_damage(path), np.load(path) as file:
        return {name: file[name] for name in file if name != "allow_pickle"}


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged ({cause}). Restore it from a copy, or make it anew in another folder."
    )


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report whatever goes wrong while one of our own files is parsed as damage to it."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {str(error)[:120]}") from error


def read_versioned(path: Path) -> dict[str, Any]:
    """Read a JSON file with a `format_version` that this program can read."""
    with reporting_damage(path):
        stored = json.loads(path.read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {stored['format_version']}, and this hhf_jax reads "
                f"up to {FORMAT_VERSION}. Upgrade hhf_jax."
            )
    return stored


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it when the process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = _lock(folder / ".lock")
    try:
        _acquire(lock, 0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def waiting_for(path: Path, activity: str) -> Iterator[None]:
    """Hold the lock at `path`, once no other process does.

    Where the lock cannot be written, the block runs without it and finds out what it can write.
    """
    lock = _lock(path)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _acquire(lock, 2)
        except filelock.Timeout:
            progress.note(f"Waiting for another process that {activity}.")
            _acquire(lock, -1)
    try:
        yield
    finally:
        lock.release()


def _lock(path: Path) -> filelock.BaseFileLock:
    """Return the system's lock. filelock's fallback, a marker file, would outlive a killed job."""
    return filelock.FileLock(path, fallback_to_soft=False)


def _acquire(lock: filelock.BaseFileLock, seconds: float) -> None:
    """Take the lock, or go on with a warning on a network share that has no locks."""
    try:
        lock.acquire(timeout=seconds)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in NO_LOCKS:
            raise
        progress.warn_once(
            f"{Path(lock.lock_file).parent} cannot be locked. Let no other process write to it."
        )


def require_vacant(folder: Path, kind: str, ours: re.Pattern[str] | None = None) -> None:
    """Refuse to start a run or an index among somebody's other files."""
    names = (path.name for path in folder.glob("[!.]*"))
    if folder.is_file() or any(not (ours and ours.fullmatch(name)) for name in names):
        raise InputError(f"{folder} exists and is not {kind}. Choose a new or empty folder.")


def digest(*parts: object) -> str:
    """Return a short name for exactly these arrays and values."""
    sha = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            sha.update(f"{part.dtype}{part.shape}".encode())
            sha.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            sha.update(json.dumps(part, sort_keys=True).encode())
    return sha.hexdigest()[:20]


def digest_named(arrays: Mapping[str, np.ndarray]) -> str:
    return digest(*(part for name in sorted(arrays) for part in (name, np.asarray(arrays[name]))))


def file_checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            checksum = zlib.crc32(block, checksum)
    return checksum
