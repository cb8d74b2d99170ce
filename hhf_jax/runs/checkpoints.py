"""States on disk, with orbax. They are plain host arrays, so they restore on any devices."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hhf_jax.errors import InputError
from hhf_jax.models.variables import flatten, unflatten
from hhf_jax.system import storage
from hhf_jax.training.step import State

KEPT = 2
PLAIN = re.compile(r"([A-Z]:\\[\w .\\-]*)|[\w ./=-]*", re.ASCII)


def latest_step(folder: Path) -> int | None:
    """Return the last whole step: orbax gives a folder its bare number once it is complete."""
    return max((int(p.name) for p in folder.glob("*") if p.name.isdecimal()), default=None)


def save(folder: Path, state: State) -> None:
    arrays = flatten(state)
    arrays["checksum"] = _checksum(arrays)
    folder.mkdir(exist_ok=True)
    try:
        with (
            _orbax() as ocp,
            _orbax_safe_path(folder) as place,
            _manager(ocp, place, read_only=False) as manager,
        ):
            manager.save(int(state.step), args=ocp.args.StandardSave(unflatten(arrays)))
    except ValueError as error:  # which is how TensorStore reports a full disk
        code = re.search(r"os_error_code='(\d+)'", str(error))
        cause = os.strerror(int(code[1])) if code else str(error)[:200]
        raise InputError(
            f"Step {state.step:,} could not be saved in {folder} ({cause}). Any earlier "
            "checkpoint is kept. Check the free space and the permissions, and run it again."
        ) from error


def read(folder: Path) -> dict[str, Any]:
    """Return the latest checkpoint as nested dicts, checked against its checksum."""
    if (step := latest_step(folder)) is None:
        raise InputError(f"{folder} holds no checkpoint yet. Run the train command again.")
    try:
        with (
            _orbax() as ocp,
            _readable_folder(folder, step) as place,
            _manager(ocp, place, read_only=True) as manager,
        ):
            arrays = flatten(manager.restore(step, args=ocp.args.StandardRestore()))
        if not np.array_equal(arrays.pop("checksum"), _checksum(arrays)):
            raise ValueError("its checksum differs")
    except Exception as error:  # orbax and TensorStore raise many types
        raise InputError(
            f"The checkpoint {folder / str(step)} is damaged ({str(error)[:120]}). Restore it from "
            "a copy, or delete it and run the train command again to go on from the one before."
        ) from error
    return unflatten(arrays)


def restore(folder: Path, like: State) -> State:
    stored, wanted = flatten(read(folder)), flatten(like)
    if {n: x.shape for n, x in stored.items()} != {n: x.shape for n, x in wanted.items()}:
        raise storage.damaged(folder, "its arrays do not fit the run's config")
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(storage.digest_named(arrays)), np.uint8)


@contextmanager
def _orbax_safe_path(folder: Path) -> Iterator[Path]:
    """Yield `folder`, or a link to it if orbax would read its path as a pattern or a URL."""
    if PLAIN.fullmatch(str(folder.absolute())):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        try:
            (link := Path(scratch, "checkpoints")).symlink_to(folder.absolute(), True)
        except OSError:  # Windows may not allow links
            with _working_copy(folder, link):
                yield link
        else:
            yield link


@contextmanager
def _working_copy(folder: Path, copy: Path) -> Iterator[None]:
    """Copy `folder` to `copy`. After the block, apply the copy's added and deleted steps to it."""
    before = {path.name for path in shutil.copytree(folder, copy).iterdir()}
    yield
    after = {path.name for path in copy.iterdir()}
    for name in after - before:
        partial = shutil.copytree(copy / name, folder / f"{name}.partial", dirs_exist_ok=True)
        partial.rename(folder / name)
    for name in before - after:
        shutil.rmtree(folder / name)


@contextmanager
def _readable_folder(folder: Path, step: int) -> Iterator[Path]:
    """Yield a folder from which orbax can read `step`.

    A checkpoint of format version 1 may have its OCDBT store only under `ocdbt.process_0`. It is
    then read from a temporary copy, with that store one level up.
    """
    store = Path(str(step), "default")
    unmerged = folder / store / "ocdbt.process_0"
    if (folder / store / "manifest.ocdbt").exists() or not unmerged.exists():
        with _orbax_safe_path(folder) as place:
            yield place
        return
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder / str(step), Path(scratch, str(step)))
        shutil.copytree(unmerged, scratch / store, dirs_exist_ok=True)
        yield Path(scratch)


@contextmanager
def _orbax() -> Iterator[Any]:
    """Yield orbax, with only its errors logged.

    A placeholder keeps absl from adding a root handler, which would disable `logging.basicConfig`.
    """
    logger, placeholder = logging.getLogger("absl"), logging.NullHandler()

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logger.addFilter(is_error)
    logging.root.addHandler(placeholder)
    try:
        import orbax.checkpoint

        yield orbax.checkpoint
    finally:
        logging.root.removeHandler(placeholder)
        logger.removeFilter(is_error)


def _manager(ocp: Any, folder: Path, *, read_only: bool) -> Any:
    me = jax.process_index()  # each process acts alone, and waits for no other
    options = ocp.CheckpointManagerOptions(
        create=False,
        read_only=read_only,
        cleanup_tmp_directories=not read_only,
        enable_async_checkpointing=False,
        preservation_policy=None if read_only else ocp.checkpoint_managers.LatestN(KEPT),
        multiprocessing_options=ocp.options.MultiprocessingOptions(
            primary_host=me, active_processes={me} if jax.process_count() > 1 else None
        ),
    )
    return ocp.CheckpointManager(folder.absolute(), options=options)
