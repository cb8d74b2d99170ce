"""The facts of a run: the digests and counts that identify its data, weights and code."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hhf_jax import losses
from hhf_jax.codes.bounds import MAX_BITS
from hhf_jax.config.methods import Method, is_label_free
from hhf_jax.config.settings import Config
from hhf_jax.custom import fingerprint, is_custom
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.losses.signature import Signature
from hhf_jax.models.variables import digest_of
from hhf_jax.system import digests
from hhf_jax.training.examples import batch_order
from hhf_jax.training.start import WarmStart


@dataclass(frozen=True)
class Facts:
    """Values derived from a config, its data and its weights. A run resumes only if they match."""

    fingerprint: str
    num_classes: int
    zeta: float
    weights_digest: str | None  # of the starting backbone
    steps: int
    steps_per_epoch: int
    frozen: bool  # it has a backbone, which is stored apart from the checkpoints
    label_free: bool
    head_digest: str | None = None  # of a head taken from an earlier run
    classes_digest: str | None = field(default=None, compare=False)
    split_digest: str | None = field(default=None, compare=False)  # of the data's own split
    own_parts: dict[str, float] = field(default_factory=dict, compare=False)  # fingerprints
    loss_program: str | None = field(default=None, compare=False)  # see `loss_program`

    @property
    def epochs(self) -> int:
        return self.steps // self.steps_per_epoch


def facts_of(config: Config, dataset: Dataset, split: Split, warm_start: WarmStart) -> Facts:
    count = num_classes(dataset, split)
    batches = batch_order(config, split.train)
    zeta = config.options(max(count, 1)).get("zeta")
    if zeta is None:  # the loss has none, and so a report marks that of the table
        zeta = losses.zeta(min(config.bits, MAX_BITS), max(count, 1))
    return Facts(
        fingerprint=dataset.fingerprint,
        num_classes=count,
        zeta=zeta,
        weights_digest=None if warm_start.backbone is None else digest_of(warm_start.backbone),
        steps=batches.steps,
        steps_per_epoch=batches.steps_per_epoch,
        frozen=config.backbone is not None and config.freeze,
        label_free=is_label_free(config.loss),
        head_digest=None if warm_start.head is None else digest_of(warm_start.head),
        classes_digest=classes_digest(dataset, split),
        split_digest=split_digest(dataset),
        own_parts=custom_fingerprints(config, dataset),
        loss_program=loss_program(config, dataset),
    )


def num_classes(dataset: Dataset, split: Split) -> int:
    return len(split.seen_classes) or len(dataset.class_names)


def classes_digest(dataset: Dataset, split: Split) -> str:
    return digests.digest(list(dataset.class_names), split.seen_classes.tolist())


def split_digest(dataset: Dataset) -> str:
    return digests.digest(*vars(dataset.split).values() if dataset.split else ())


def custom_fingerprints(config: Config, dataset: Dataset) -> dict[str, float]:
    """Fingerprint the user's code, since in a notebook its name stays while its body changes."""
    parts = {}
    if is_custom(config.backbone):
        parts["backbone"] = config.architecture(dataset.items.width).body(config.module).identity
    if is_custom(config.loss) and not dataset.no_labels:  # `make_split` refuses unlabelled data
        parts["loss"] = _loss_fingerprint(config, dataset.labels, len(dataset.class_names))
    return parts


def loss_program(config: Config, dataset: Dataset) -> str | None:
    """Return a digest of all that a user's loss and its gradients compute, with its constants.

    Another release of JAX may write the same computation otherwise, so its version comes first.
    """
    if not is_custom(config.loss) or dataset.no_labels:
        return None
    loss, batch = _loss_and_batch(config, dataset.labels, len(dataset.class_names))
    traced = jax.jit(jax.value_and_grad(loss, (0, 2))).trace(*batch, np.int32(0))
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    return f"{jax.__version__} {digests.digest(program)}"


def programs_differ(first: str | None, second: str | None) -> bool:
    """Return whether two results of `loss_program` are known to be those of different losses."""
    if first is None or second is None:
        return False
    return first != second and first.split()[0] == second.split()[0]


def _loss_fingerprint(config: Config, like: np.ndarray, count: int) -> float:
    """Fingerprint the loss by its value and gradient on a fixed batch, in any release of JAX.

    This also reveals, before training, a loss that cannot be called or differentiated.
    """
    loss, batch = _loss_and_batch(config, like, count)
    probe = jax.jit(jax.value_and_grad(loss))
    with jax.default_matmul_precision("highest"):
        found = [probe(*batch, np.int32(step)) for step in (0, 100, 10**6)]
    return fingerprint(*jax.tree.leaves(found))


def _loss_and_batch(
    config: Config, like: np.ndarray, count: int
) -> tuple[Callable[..., Any], tuple[np.ndarray, ...]]:
    """Return the loss as the step calls it, and all its arguments but the step's number."""
    method = config.method
    rng = np.random.RandomState(0)
    rows = 16
    assert isinstance(method, Method)
    codes, proxies = (
        rng.normal(size=(*n, config.loss_bits)).astype("f4") for n in ([2, rows], [count])
    )
    labels = rng.randint(0, min(count, 4), (2, rows)).astype(np.int32)
    labels = labels if like.ndim == 1 else labels[..., None] == np.arange(count)

    def loss(codes: Any, labels: Any, proxies: Any, where: Any, step: Any) -> Any:
        bound = Signature(method.with_options(config.options(count)))
        value = bound(codes, labels, proxies, where, step)
        if np.shape(value) != ():
            raise InputError(f"The loss gives the shape {np.shape(value)}. Make it one number.")
        return value

    positional = ["codes", "labels"]
    if method.views == 2:
        positional += ["other_codes", "other_labels"]
    elif method.has_proxies:
        positional.append("proxies")
    supplied = dict.fromkeys({*config.loss_options, *({"where", "step"} & {*method.parameters})})
    try:
        inspect.signature(method.function).bind(*positional, **supplied)
    except TypeError as error:
        raise InputError(
            f"The loss cannot be called ({error}). Write it as loss(codes, labels, proxies, *, "
            "where=None), with or without proxies. Give any other argument a default, or a value "
            'as in set={"margin": 0.3}.'
        ) from None
    return loss, (codes, labels, proxies, np.ones(rows, bool))
