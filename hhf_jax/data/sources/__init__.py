"""What `--dataset` means. The help lists these names, so a reader is imported only when used."""

import os
import pkgutil
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from hhf_jax.custom import PREFIX, is_custom
from hhf_jax.data.reader_versions import LATEST_READER, cleans_labels
from hhf_jax.errors import InputError

if TYPE_CHECKING:
    from hhf_jax.data.dataset import Dataset, Source

NAMED = ("digits", "cifar10", "cifar10-mini", "cifar100", "imagenet100", "coco")  # in `named`
PARQUET = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
EMBEDDING_FILES = (".npz", ".npy", ".mat", *PARQUET)
METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # beside a folder's images
IMAGE_ARRAYS, EMBEDDING_ARRAYS = PREFIX + "images", PREFIX + "embeddings"  # as a run stores them


def load(source: "Source", version: int = LATEST_READER) -> "Dataset":
    from hhf_jax.data import missing_labels, spellings

    dataset = _read(source, version)
    if cleans_labels(version):
        dataset = missing_labels.set_aside(spellings.merged(dataset))
    return dataset


def _read(source: "Source", version: int) -> "Dataset":
    from hhf_jax.data.dataset import Request, Source

    name = source.dataset
    if not isinstance(name, str):
        if name.items.reader_version == version:
            return name
        return replace(name, items=name.items.with_reader_version(version))
    if is_custom(name):
        raise InputError(
            "This run's data was arrays in memory, which a run does not keep. Pass them again "
            "from Python, as in hhf_jax.evaluate(run, (inputs, labels))."
        )
    reader = "detect_layout:read_path" if is_path(name) else "tfds:read_tfds"
    reader = f"named:{name.replace('-', '_')}" if name in NAMED else reader
    asked = {field.name: getattr(source, field.name) for field in fields(Source)}
    request = Request(**asked, reader_version=version)
    dataset = pkgutil.resolve_name(f"{__name__}.{reader}")(request)
    return replace(dataset, items=dataset.items.with_reader_version(version))


def needs_download(source: "Source") -> bool:
    from hhf_jax.data.sources import cifar, tfds

    if source.dataset.startswith("tfds:"):
        return tfds.find_prepared(source.dataset.removeprefix("tfds:"), source.data_dir) is None
    name = source.dataset.removesuffix("-mini")
    return name in cifar.EDITIONS and not cifar.is_at_hand(name, source)


def is_path(dataset: Any) -> bool:
    return not is_custom(dataset) and dataset not in NAMED and not dataset.startswith("tfds:")


def is_embeddings(dataset: Any) -> bool:
    if not isinstance(dataset, str):
        return dataset.items.width is not None
    if dataset.lower().endswith(PARQUET) and os.path.isfile(dataset):
        from hhf_jax.data.sources import embeddings

        return embeddings.are_in_parquet(dataset)
    if dataset.lower().endswith(TABLE_SUFFIXES) and os.path.isfile(dataset):
        from hhf_jax.data.sources import embeddings

        return embeddings.are_in_table(dataset)
    is_file = dataset.lower().endswith(EMBEDDING_FILES) and not os.path.isdir(dataset)
    return is_file or dataset == EMBEDDING_ARRAYS


def stored_name(dataset: Any) -> str:
    if isinstance(dataset, str):
        return dataset
    return EMBEDDING_ARRAYS if is_embeddings(dataset) else IMAGE_ARRAYS


def short_name(dataset: Any, fingerprint: str = "") -> str:
    """Name a data set without its folders. Arrays are told apart by their `fingerprint`."""
    if is_custom(dataset):
        return f"arrays {fingerprint[:6]}".strip()
    return os.path.basename(dataset) if is_path(dataset) else dataset
