"""What `--dry-run` does: all of a run's checks, with no training and no writing.

It downloads nothing but a hub model's config files. It asks whether the other downloads are there.
"""

from functools import partial
from pathlib import Path

import numpy as np

from hhf_jax.custom import is_custom
from hhf_jax.data import batches, sources
from hhf_jax.data.items import Items
from hhf_jax.data.prefetching import prefetch
from hhf_jax.data.sources import cifar
from hhf_jax.models import weights
from hhf_jax.runs import monitor, open_for_training
from hhf_jax.runs.config import Config, Options
from hhf_jax.system import download, processes, progress, storage


def check(config: Config, out: Path | None, options: Options) -> None:
    if options.tensorboard:
        monitor.board_writer()
    folder = out or open_for_training.default_folder(config)
    storage.require_writable(folder)
    resumes = open_for_training.existing_run(folder, config) and config.weights == "imagenet"
    model = None
    if config.backbone and not is_custom(config.backbone) and not resumes:
        model = weights.to_download(config.backbone, config.weights)
    downloads = [f"{model.repository} from the Hugging Face hub"] if model else []
    lacks_data = not is_custom(config.dataset) and sources.needs_download(config)
    progress.note(f"Downloads: {' and '.join(downloads + [config.dataset] * lacks_data) or 'none'}")
    if lacks_data:
        _check_download_of_data(config)
    else:
        _check_data(config, out, options, with_weights=model is None)
    if model:
        model.require_reachable()


def _check_data(config: Config, out: Path | None, options: Options, with_weights: bool) -> None:
    plan = open_for_training.planned_run(config, out, options, with_weights=with_weights)
    run, dataset, split, _ = plan
    open_for_training.run_to_resume(run, dataset, split)
    open_for_training.announce(run, dataset, split)
    if dataset.items.width is None and not options.skip_unreadable:  # or the split has read them
        _decode(dataset.items, split.rows, options.workers)


def _decode(items: Items, rows: np.ndarray, workers: int | None) -> None:
    with progress.bar("checking images", len(rows), "img") as bar:
        for pixels in prefetch(partial(items.read, size=8), batches.pieces(rows, 64), workers):
            bar.update(len(pixels))


def _check_download_of_data(config: Config) -> None:
    progress.note(f"Model:  {config.describe_model()}, {config.bits} bits")
    progress.note(f"Device: {processes.describe()}")
    if (name := config.dataset.removesuffix("-mini")) in cifar.EDITIONS:
        steps = config.batches(np.arange(50_000 if name == config.dataset else 5_000)).steps
        progress.note(f"Recipe: preset {config.preset}, {steps:,} steps on the standard split")
        download.require_reachable(cifar.url_of(name), "Give --data-dir a folder that has it.")
