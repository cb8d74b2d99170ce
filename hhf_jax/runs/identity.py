"""What makes two runs the same one: where a run goes by default, and when it may resume."""

import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hhf_jax import losses
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import ImageFiles
from hhf_jax.errors import InputError, some
from hhf_jax.models.variables import digest_of
from hhf_jax.python_parts import PREFIX, alike, fingerprint, is_own, name_of
from hhf_jax.runs import checkpoints
from hhf_jax.runs.config import NAMED_WEIGHTS, Config
from hhf_jax.runs.folder import Facts, Run
from hhf_jax.system import progress, storage
from hhf_jax.training.methods import Method
from hhf_jax.training.start import Origin


def facts_of(
    config: Config, dataset: Dataset, split: Split, origin: Origin, parts: dict[str, float]
) -> Facts:
    count, batches = num_classes(dataset, split), config.batches(split.train)
    zeta = config.loss_options.get("zeta")
    return Facts(
        fingerprint=dataset.fingerprint,
        num_classes=count,
        zeta=losses.zeta(config.bits, max(count, 1)) if zeta is None else zeta,
        input_width=dataset.items.width,
        weights_digest=None if origin.backbone is None else digest_of(origin.backbone),
        steps=batches.steps,
        steps_per_epoch=batches.steps_per_epoch,
        head_digest=None if origin.head is None else digest_of(origin.head),
        classes_digest=classes_digest(dataset, split),
        split_digest=split_digest(dataset),
        own_parts=parts,
        rules=dataset.items.rules,
    )


def num_classes(dataset: Dataset, split: Split) -> int:
    return len(split.seen_classes) or len(dataset.class_names)


def classes_digest(dataset: Dataset, split: Split) -> str:
    return storage.digest(list(dataset.class_names), split.seen_classes.tolist())


def split_digest(dataset: Dataset) -> str:
    return storage.digest(*vars(dataset.split).values() if dataset.split else ())


def own_parts(config: Config, dataset: Dataset) -> dict[str, float]:
    """Fingerprint the user's code, since in a notebook its name stays while its body changes."""
    parts = {}
    if is_own(config.backbone):
        parts["backbone"] = config.body(dataset.items.width).identity
    if is_own(config.loss) and not dataset.no_labels:  # which making the split will refuse
        parts["loss"] = _loss_fingerprint(config, dataset.labels, len(dataset.class_names))
    return parts


def _loss_fingerprint(config: Config, like: np.ndarray, count: int) -> float:
    """Sum up the loss's value and gradient on a fixed batch, which shows early if it can train."""
    method, rng, rows = config.method, np.random.RandomState(0), 16
    assert isinstance(method, Method)
    codes, proxies = (rng.normal(size=(*n, config.bits)).astype("f4") for n in ([2, rows], [count]))
    labels = rng.randint(0, min(count, 4), (2, rows)).astype(np.int32)
    labels = labels if like.ndim == 1 else labels[..., None] == np.arange(count)

    def loss(codes: Any, labels: Any, proxies: Any, where: Any, step: Any) -> Any:
        value = method(codes, labels, proxies, where, step, **config.options(count))
        if np.shape(value) != ():
            raise InputError(f"The loss gives the shape {np.shape(value)}. Make it one number.")
        return value

    positional = [None] * (4 if method.views == 2 else 2 + method.has_proxies)
    supplied = dict.fromkeys({*config.loss_options, *({"where", "step"} & {*method.parameters})})
    try:
        inspect.signature(method.function).bind(*positional, **supplied)
    except TypeError as error:
        raise InputError(
            f"The loss cannot be called ({error}). Write it as loss(codes, labels, proxies, *, "
            "where=None), with or without proxies, and give any other argument a default."
        ) from None
    probe, where = jax.jit(jax.value_and_grad(loss)), np.ones(rows, bool)
    with jax.default_matmul_precision("highest"):
        found = [probe(codes, labels, proxies, where, np.int32(step)) for step in (0, 100, 10**6)]
    return fingerprint(*jax.tree.leaves(found))


def default_folder(config: Config, parts: dict[str, float] | None = None) -> Path:
    """Return a folder that is the same for the same command, and different for any other."""
    more = [f"{value:.5g}" for value in (parts or {}).values()]
    if isinstance(dataset := config.dataset, Dataset):
        files = dataset.items.paths if isinstance(dataset.items, ImageFiles) else ()
        more += [dataset.fingerprint, split_digest(dataset), *files]
    more += [] if isinstance(config.weights, str) else [digest_of(dict(config.weights))]
    data = Path(config.dataset_name).stem.replace(":", "-")
    loss = name_of(config.loss).removeprefix(PREFIX).strip("<>")
    return Path("runs", f"{data}-{loss}-{config.bits}bit-{config.tag(*more)}")


def existing_run(folder: Path, config: Config) -> Run | None:
    """Return the run that has made progress in `folder`, which must have this config."""
    if not (folder / "config.json").exists():
        storage.require_vacant(folder, "a run")
        return None
    run = Run.open(folder)
    if not (run.is_finished or run.has_checkpoint):
        return None
    old, new = _compared(run.config), _compared(config)
    if changes := [f"{k} is {old[k]}, not {new[k]}" for k in new if old[k] != new[k]]:
        raise InputError(
            f"{folder} holds a run with another config: its {some(changes)}. Choose another --out."
        )
    return run


def _compared(config: Config) -> dict[str, Any]:
    """Return the config without N, which only scores, and paths, whose digests are in `Facts`."""
    values = config.to_json() | {"data_dir": None, "top_n": None}
    if sources.is_path(config.dataset):
        values["dataset"] = "a path"
    if values["weights"] not in NAMED_WEIGHTS:
        values["weights"] = "a file"
    return values


def require_same_facts(earlier: Run, facts: Facts) -> None:
    if earlier.facts != facts:
        raise InputError(
            f"{earlier.folder} holds a run on other data or weights than these: the files, or "
            "those skipped, have changed since it began. Choose another --out."
        )
    for part, value in facts.own_parts.items():
        if not alike(earlier.facts.own_parts.get(part), value):
            raise InputError(
                f"{earlier.folder} holds a run whose {part} has this name, but computes something "
                "else. Undo the change, or choose another out."
            )


def changed_files(run: Run, dataset: Dataset, split: Split) -> np.ndarray:
    """Return the split's rows whose files are not what the run had under these names."""
    if (stored := run.file_digests()) is None or (digests := dataset.items.digests()) is None:
        return np.zeros(0, np.int64)
    return np.intersect1d(np.flatnonzero(stored != digests), split.rows)


def describe_changes(dataset: Dataset, rows: np.ndarray) -> str:
    names = some([dataset.items.name(row) for row in rows], 3)
    return f"{len(rows):,} of its files {'has' if len(rows) == 1 else 'have'} changed ({names})"


def require_same_files(earlier: Run, dataset: Dataset, split: Split) -> None:
    """Refuse if a file has changed that the run has used. One that stopped it may be mended."""
    if not len(changed := changed_files(earlier, dataset, split)):
        return
    used = split.rows if earlier.is_finished else _trained_on(earlier, split)
    if np.isin(changed, used).any():
        raise InputError(
            f"{earlier.folder} holds a run on other data: {describe_changes(dataset, changed)}. "
            "Put the originals back, or choose another --out."
        )
    progress.warn(f"Since this run began, {describe_changes(dataset, changed)}, all yet unused.")


def _trained_on(run: Run, split: Split) -> np.ndarray:
    step = checkpoints.latest_step(run.checkpoints) or 0
    if run.config.freeze or run.config.head_steps or step >= run.facts.steps_per_epoch:
        return np.concatenate([split.train, split.validation])
    return run.config.batches(split.train).epoch(0).rows[:step].ravel()
