"""What `--dry-run` checks: that the weights and the data are there, and fit the recipe.

It downloads nothing but a hub model's config files.
"""

import os

from hhf_jax.custom import is_custom
from hhf_jax.data import sources
from hhf_jax.errors import InputError
from hhf_jax.models import hub, published, weights
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.facts import num_classes
from hhf_jax.runs.splits import describe, new_split
from hhf_jax.runs.warm_start import is_run
from hhf_jax.system import progress


def check_weights(config: Config) -> None:
    if config.backbone is None or config.weights == "none" or is_run(config.weights):
        return
    if is_custom(config.backbone) or is_custom(config.weights):
        return
    if config.weights == "imagenet":
        model = weights.needs_the_hub(config.backbone)
    elif (model := hub.parse(config.weights)) is None and not os.path.exists(config.weights):
        progress.warn(f"There is no weight file {config.weights} on this machine.")
        return
    elif model is None or any(map(model.cached, published.WEIGHT_FILES)):
        weights.load_backbone(config.backbone, config.weights)
        return
    if model is not None:
        try:
            model._replace(revision=None).require_reachable()
        except hub.UnreachableError as error:
            if config.weights != "imagenet" or config.preset == "best":
                raise
            progress.warn(str(error))  # a dry run with default weights must pass offline
            return
        progress.note(f"{model.repository} is not on this machine. Training will download it.")


def check_data(config: Config) -> None:
    if is_custom(config.dataset):
        return
    if sources.needs_download(config):
        progress.note(f"{config.dataset} is not on this machine. Training will download it.")
        return
    try:
        dataset = sources.load(config)
    except InputError as error:
        if sources.is_path(config.dataset) or config.data_dir:
            raise
        progress.warn(str(error))  # no path was given, so these flags may be for another machine
        return
    split = new_split(config, dataset, Options())
    progress.note(f"Data:   {describe(split, num_classes(dataset, split))}")
