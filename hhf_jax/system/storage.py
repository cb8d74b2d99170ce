"""Writing files so that a kill or a full disk leaves the old ones whole, and reading them back."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from hhf_jax.errors import InputError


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
    with reporting_damage(path), np.load(path) as file:
        return dict(file)


def read_json(path: Path) -> dict[str, Any]:
    with reporting_damage(path):
        return dict(json.loads(path.read_bytes()))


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


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it when the process ends, however it ends."""
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    try:
        # A marker file, which is filelock's fallback, would outlast a killed process.
        lock = filelock.FileLock(folder / ".lock", fallback_to_soft=False).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be locked ({error}). Choose another --out.") from error
    with lock:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield


def require_writable(folder: Path, remedy: str) -> None:
    """Refuse a folder in which no files can be made. This does not make it."""
    nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{folder} cannot be written. {remedy}")


def require_vacant(folder: Path, kind: str, ours: re.Pattern[str] | None = None) -> None:
    """Refuse to start a run or an index among somebody's other files."""
    names = (path.name for path in folder.glob("[!.]*"))
    if folder.is_file() or any(not (ours and ours.fullmatch(name)) for name in names):
        raise InputError(f"{folder} exists and is not {kind}. Choose a new or empty folder.")
