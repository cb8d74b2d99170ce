"""What `--dry-run` does: all of a run's checks, with no training and no writing.

It downloads nothing but a hub model's config files. It asks whether the other downloads are there.
"""

from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Config, Options
from hhf_jax.custom import is_custom
from hhf_jax.data import protocols
from hhf_jax.data.sources import cifar, named, tfds
from hhf_jax.models import weights
from hhf_jax.runs import monitor, opening
from hhf_jax.system import processes, progress, storage
from hhf_jax.training.examples import batch_order


def check(config: Config, out: Path | None, options: Options, read: opening.Reader) -> None:
    if options.tensorboard:
        monitor.board_writer()
    folder = out or opening.default_folder(config)
    model = None
    storage.require_writable(folder, "Choose another --out.")
    has_weights = opening.has_its_weights(opening.existing_run(folder, config), config)
    if config.backbone and not is_custom(config.backbone) and not has_weights:
        model = weights.to_download(config.backbone, config.weights)
    downloads = [f"{model.repository} from the Hugging Face hub"] if model else []
    lacks_data = named.needs_download(config)
    if lacks_data:
        downloads.append(config.dataset)
    progress.note(f"Downloads: {' and '.join(downloads) or 'none'}")
    if not lacks_data:
        setup = opening.planned_run(config, out, options, read, with_weights=model is None)
        opening.run_to_resume(setup)
        opening.announce(setup)
        if setup.dataset.items.width is None and not options.skip_unreadable:
            for _, error in protocols.unreadable(setup.dataset.items, setup.split.rows, None):
                raise error
    else:
        if config.dataset.startswith("tfds:"):
            tfds.require_preparing_is_possible(config.dataset.removeprefix("tfds:"))
        network = f"{config.describe_model()}, {config.bits} bits"
        progress.note(f"Device: {processes.describe()}\nModel:  {network}")
        if (name := config.dataset.removesuffix("-mini")) in cifar.EDITIONS:
            order = batch_order(config, np.arange(50_000 if name == config.dataset else 5_000))
            progress.note(f"Recipe: preset {config.preset}, {order.steps:,} steps")
            cifar.download(name, config.data_dir, dry_run=True)
    if model:
        model.download("model.safetensors", dry_run=True)
