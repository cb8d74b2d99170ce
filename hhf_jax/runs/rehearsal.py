"""What `--dry-run` checks: that the data is there and fits the recipe. It downloads nothing."""

from hhf_jax.data import sources
from hhf_jax.errors import InputError
from hhf_jax.python_parts import is_own
from hhf_jax.runs.config import Config, Options
from hhf_jax.runs.identity import num_classes
from hhf_jax.runs.splits import describe, split_for
from hhf_jax.system import progress


def check_data(config: Config) -> None:
    if is_own(config.dataset):
        return
    if sources.needs_download(config):
        progress.note(f"{config.dataset} is not on this machine. Training will download it.")
        return
    try:
        dataset = sources.load(config)
    except InputError as error:
        if sources.is_path(config.dataset) or config.data_dir:
            raise
        progress.warn(str(error))  # no place was named, so these flags may be for another machine
        return
    split = split_for(config, dataset, Options())
    progress.note(f"Data:   {describe(split, num_classes(dataset, split))}")
