"""States on disk, with orbax. They are plain host arrays, so they restore on any devices."""

import logging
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


def latest_step(folder: Path) -> int | None:
    """orbax renames a step's folder to its bare number only once it is complete."""
    return max((int(p.name) for p in folder.glob("*") if p.name.isdecimal()), default=None)


def save(folder: Path, state: State) -> None:
    arrays = _named(state)
    arrays["checksum"] = _checksum(arrays)
    folder.mkdir(exist_ok=True)
    with _orbax() as ocp, _manager(ocp, folder, read_only=False) as manager:
        manager.save(int(state.step), args=ocp.args.StandardSave(unflatten(arrays)))


def read(folder: Path) -> dict[str, Any]:
    """The latest checkpoint as nested dicts, checked against its checksum."""
    if (step := latest_step(folder)) is None:
        raise InputError(f"{folder} holds no checkpoint yet. Run the train command again.")
    try:
        with _orbax() as ocp, _manager(ocp, folder, read_only=True) as manager:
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
    stored, wanted = flatten(read(folder)), _named(like)
    if {n: x.shape for n, x in stored.items()} != {n: x.shape for n, x in wanted.items()}:
        raise storage.damaged(folder, "its arrays do not fit the run's config")
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])


def _named(state: State) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(storage.digest_named(arrays)), np.uint8)


@contextmanager
def _orbax() -> Iterator[Any]:
    """The module, kept from logging, and from adding the root handler that undoes `basicConfig`."""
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
