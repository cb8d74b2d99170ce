"""What `--weights` stands for: nothing, pretrained weights, an earlier run, or variables."""

from pathlib import Path

import jax
import numpy as np

from hhf_jax.config.settings import Config
from hhf_jax.custom import PREFIX, is_custom
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.errors import InputError
from hhf_jax.models import weights
from hhf_jax.models.variables import (
    Variables,
    initialise,
    require_fit,
    with_backbone,
    without_backbone,
)
from hhf_jax.runs import checkpoints
from hhf_jax.runs.facts import classes_digest
from hhf_jax.runs.run import Run, is_run
from hhf_jax.system import progress
from hhf_jax.training.start import WarmStart


def load_warm_start(config: Config, dataset: Dataset, split: Split) -> WarmStart:
    if is_run(config.weights):
        warm_start = _of_run(Run.open(Path(config.weights)), config, dataset, split)
    elif config.backbone is None:
        return WarmStart()
    else:
        warm_start = WarmStart(_backbone(config, dataset))
    if is_custom(config.backbone) and warm_start.backbone is not None:
        model = config.architecture(dataset.items.width)
        variables = with_backbone({}, warm_start.backbone)
        require_fit(model.network(config.module), model.input_shape, variables)
    return warm_start


def _backbone(config: Config, dataset: Dataset) -> Variables | None:
    """Return the backbone's starting variables, or None if it is to start and train at random."""
    given = config.weights
    is_users_own = is_custom(config.backbone)
    if not isinstance(given, str) and is_users_own:
        return jax.tree.map(np.asarray, dict(given))
    if not isinstance(given, str) or given.startswith(PREFIX) or (is_users_own and given != "none"):
        raise InputError(
            "Your own backbone takes weights=variables, as its init gives them, or an earlier run. "
            "A built-in one takes imagenet, a hub name, a folder, a file or a run."
        )
    if given != "none":
        return weights.load_backbone(config.backbone, given)
    if not config.freeze:
        return None
    model = config.architecture(dataset.items.width)
    sample = np.zeros((1, *model.input_shape), np.float32)
    key = jax.random.key(config.seed)
    if not is_users_own:
        return initialise(model.body().module, sample, key)
    return without_backbone(initialise(model.network(config.module), sample, key))[1]


def _of_run(run: Run, config: Config, dataset: Dataset, split: Split) -> WarmStart:
    """Load an earlier run's weights, and its proxies if the classes and `proxy_init` match."""
    if run.model.input_width != dataset.items.width:
        raise InputError(
            f"--weights is a run on embeddings of {run.model.input_width} numbers, and these have "
            f"{dataset.items.width}. Give embeddings from the same model."
        )
    stored = checkpoints.read(run.checkpoints)
    head, body = without_backbone(with_backbone(stored, run.frozen_backbone()))
    fitting = run.config.proxy_init == config.proxy_init and _same_classes(run, dataset, split)
    proxies = checkpoints.proxies_in(stored) if fitting else None
    inherited = "network" if proxies is None else "network and proxies"
    progress.note(f"Starting from the {inherited} of {run.folder}.")
    return WarmStart(body if run.model.backbone else None, head, proxies)


def _same_classes(run: Run, dataset: Dataset, split: Split) -> bool:
    if run.facts.fingerprint == dataset.fingerprint:
        return np.array_equal(run.split().seen_classes, split.seen_classes)
    return run.facts.classes_digest == classes_digest(dataset, split)
