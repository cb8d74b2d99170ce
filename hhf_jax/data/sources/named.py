"""The data sets that have names: the digits, and the paper's. `NAMED` lists them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Pixels
from hhf_jax.data.sources import cifar, coco_annotations, hub_sets, lists, tfds
from hhf_jax.errors import InputError


def digits(_: Source) -> Dataset:
    """Read scikit-learn's file of digits. Importing its own reader would take a second."""
    path = metadata.distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz")
    table = np.loadtxt(str(path), delimiter=",")  # each row has 64 levels up to 16, and the digit
    grey = (table[:, :-1] * (255 / 16)).round().astype(np.uint8).reshape(-1, 8, 8)
    pixels = Pixels(np.repeat(grey[..., None], 3, -1))
    return Dataset(pixels, table[:, -1].astype(np.int32), list("0123456789"))


def _paper_lists(source: Source, subfolders: tuple[str, ...], top_n: int) -> Dataset | None:
    """Read the authors' lists from --data-dir, or else from data/coco or data/imagenet."""
    root = Path(source.data_dir or ".")
    inside = [parent / name for parent in (root, root / "data") for name in subfolders]
    for folder in (root, *inside) if source.data_dir else inside:
        if folder.is_dir() and (files := lists.list_files(folder)):
            return replace(
                lists.read_parts([(x.stem.lower(), x) for x in files], source),
                split_name="its lists",
                top_n=top_n,
            )
    return None


def _no_lists(source: Source, alternative: str = "") -> InputError:
    return InputError(
        f"{source.dataset} cannot be downloaded, and {source.data_dir or 'data/'} does not hold "
        "it. Give --data-dir a folder with the images and with train.txt, test.txt and "
        f"database.txt, as at https://github.com/thuml/HashNet{alternative}. {cifar.OFFLINE_ADVICE}"
    )


def imagenet100(source: Source) -> Dataset:
    if dataset := _paper_lists(source, ("imagenet100", "imagenet"), 1000):
        return dataset
    raise _no_lists(source)


def coco(source: Source) -> Dataset:
    if dataset := _paper_lists(source, ("coco",), 5000):
        return dataset
    annotated = coco_annotations.files_in(Path(source.data_dir)) if source.data_dir else []
    if prepared := tfds.find_prepared("coco/2014", source.data_dir):
        dataset = tfds.read_prepared(prepared, ("train", "validation"))
    elif annotated:  # 2014 and 2017 have the same images, differently divided
        year = annotated[0][1].stem[-4:]
        files = [(part, file) for part, file in annotated if file.stem.endswith(year)]
        dataset = coco_annotations.read_annotations(files, source)
    else:
        raise _no_lists(source, ", or with COCO's annotations folder, or TFDS's coco/2014")
    split = coco_split(len(dataset.labels), source.split_seed)
    name = f"the paper's split with seed {source.split_seed}"
    return replace(dataset, split=split, split_name=name, top_n=5000)


def coco_split(count: int, seed: int) -> Split:
    """Split as the paper does: 5,000 random queries, 10,000 to train on, the rest to search.

    A copy with fewer than the 122,218 labelled images keeps those proportions.
    """
    scale = min(count / 122_218, 1)
    ends = np.cumsum([max(round(5_000 * scale), 1), max(round(10_000 * scale), 2)])
    query, train, database = np.split(np.random.default_rng(seed).permutation(count), ends)
    return Split(np.sort(train), np.sort(query), np.sort(database))


def needs_download(source: Source) -> bool:
    name = source.dataset.removesuffix("-mini") if isinstance(source.dataset, str) else ""
    if name.startswith("hf-hub:"):  # only `datasets` knows what it has cached
        return True
    if name.startswith("tfds:"):
        return not tfds.find_prepared(name.removeprefix("tfds:"), source.data_dir)
    return name in cifar.EDITIONS and not cifar.find(name, source.data_dir)


NAMED: dict[str, Callable[[Source], Dataset]] = {
    "digits": digits,
    "cifar10": partial(cifar.read_cifar, "cifar10"),
    "cifar10-mini": lambda source: cifar.mini(cifar.read_cifar("cifar10", source)),
    "cifar100": partial(cifar.read_cifar, "cifar100"),
    "imagenet100": imagenet100,
    "coco": coco,
}
CATALOGUES = {"tfds:": tfds.read_tfds, "hf-hub:": hub_sets.read_with_datasets}
