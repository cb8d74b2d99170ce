"""Small cuts of a data set, written as folders of images, for experiments that train all layers."""

from PIL import Image

from experiments.jobs import Grid
from hhf_jax.data import sources
from hhf_jax.data.dataset import Source

SIZE = 32  # CIFAR's own, so nothing is resampled


def cifar100_subset(grid: Grid, classes: int, per_class: int, dry_run: bool = False) -> str:
    """Write the first `per_class` training images and all the queries of evenly spaced classes."""
    folder = grid.root / f"cifar100-{classes}x{per_class}"
    if not (folder.exists() or dry_run):
        dataset = sources.load(Source("cifar100", grid.data_dir))
        partial = folder.with_suffix(".partial")
        assert dataset.split is not None
        parts = {"train": dataset.split.train, "test": dataset.split.query}
        for part, rows in parts.items():
            for number in range(0, 100, 100 // classes):
                own = rows[dataset.labels[rows] == number][: per_class if part == "train" else None]
                place = partial / part / dataset.class_names[number]
                place.mkdir(parents=True, exist_ok=True)
                for row, pixels in zip(own, dataset.items.read(own, SIZE), strict=True):
                    Image.fromarray(pixels).save(place / f"{row}.png", compress_level=0)
        partial.rename(folder)
    return str(folder)
