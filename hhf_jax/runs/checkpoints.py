"""States on disk, with orbax. They are plain host arrays, so they restore on any devices."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hhf_jax import migrate
from hhf_jax.errors import InputError
from hhf_jax.models.variables import ROUNDED_ARRAYS, flatten, unflatten
from hhf_jax.system import digests, progress

KEPT = 2
PLAIN = re.compile(r"([A-Z]:\\[\w .\\-]*)|[\w ./=-]*", re.ASCII)


def latest_step(folder: Path) -> int | None:
    """Return the last whole step: orbax gives a folder its bare number once it is complete."""
    return max((int(p.name) for p in folder.glob("*") if p.name.isdecimal()), default=None)


def save(folder: Path, contents: dict[str, Any], lean: bool = False) -> None:
    """Save the fields of a state, and the epoch's totals.

    A `lean` checkpoint replaces all earlier ones. Its optimizer's moments are zeros, which
    compress, and its hidden weights are stored as bfloat16 wherever that loses nothing.
    """
    step = int(contents["step"])
    arrays = flatten(contents)
    if lean:
        moments = (x for x in arrays if x.startswith("opt_state") and not x.endswith("proxies"))
        arrays |= {name: np.zeros_like(arrays[name]) for name in moments}
    arrays["checksum"] = _checksum(arrays)
    for name in filter(ROUNDED_ARRAYS.fullmatch, arrays if lean else ()):
        if np.array_equal(short := arrays[name].astype(jnp.bfloat16), arrays[name]):
            arrays[name] = short
    folder.mkdir(exist_ok=True)
    try:
        with _manager(folder, kept=1 if lean else KEPT) as (ocp, manager):
            manager.save(step, args=ocp.args.StandardSave(unflatten(arrays)))
    except ValueError as error:  # which is how TensorStore reports a full disk
        code = re.search(r"os_error_code='(\d+)'", str(error))
        cause = os.strerror(int(code[1])) if code else str(error)[:200]
        raise InputError(
            f"Step {step:,} could not be saved in {folder} ({cause}). Any earlier "
            "checkpoint is kept. Check the free space and the permissions, and run it again."
        ) from error


def read(folder: Path) -> dict[str, Any]:
    """Return the latest checkpoint as nested dicts, checked against its checksum."""
    if (step := latest_step(folder)) is None:
        raise InputError(f"{folder} holds no checkpoint yet. Run the train command again.")
    try:
        with (
            tempfile.TemporaryDirectory() as scratch,
            _manager(migrate.checkpoint_folder(folder, step, Path(scratch))) as (ocp, manager),
        ):
            arrays = flatten(manager.restore(step, args=ocp.args.StandardRestore()))
        for name in filter(ROUNDED_ARRAYS.fullmatch, arrays):
            if arrays[name].dtype == jnp.bfloat16:
                arrays[name] = arrays[name].astype(np.float32)
        if not np.array_equal(arrays.pop("checksum"), _checksum(arrays)):
            raise ValueError("its checksum differs")
    except Exception as error:  # orbax and TensorStore raise many types
        raise InputError(
            f"The checkpoint {folder / str(step)} is damaged ({str(error)[:120]}). Restore it from "
            "a copy, or delete it and run the train command again to go on from the one before."
        ) from error
    return unflatten(migrate.checkpoint_arrays(arrays))


def proxies_in(stored: dict[str, Any]) -> np.ndarray | None:
    """Return the proxies in a checkpoint that `read` gave, if its loss has any."""
    arrays = flatten(stored.get("opt_state"))
    return next((x for name, x in arrays.items() if name.endswith("proxies")), None)


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(digests.digest_named(arrays)), np.uint8)


@contextmanager
def _manager(folder: Path, kept: int = 0) -> Iterator[tuple[Any, Any]]:
    """Yield orbax, and its manager of `folder`, which can write if checkpoints are to be `kept`.

    Each process acts alone, and waits for no other.
    """
    read_only = not kept
    with progress.quiet_absl(), tempfile.TemporaryDirectory() as scratch:
        import orbax.checkpoint as ocp

        folder = folder.absolute()
        me = jax.process_index()
        if not PLAIN.fullmatch(str(folder)):  # orbax would read the path as a pattern or a URL
            (link := Path(scratch, "checkpoints")).symlink_to(folder, True)
            folder = link
        options = ocp.CheckpointManagerOptions(
            create=False,
            read_only=read_only,
            cleanup_tmp_directories=not read_only,
            enable_async_checkpointing=False,
            preservation_policy=None if read_only else ocp.checkpoint_managers.LatestN(kept),
            multiprocessing_options=ocp.options.MultiprocessingOptions(
                primary_host=me, active_processes={me} if jax.process_count() > 1 else None
            ),
        )
        with ocp.CheckpointManager(folder, options=options) as manager:
            yield ocp, manager
