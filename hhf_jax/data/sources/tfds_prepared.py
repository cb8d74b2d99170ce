"""Reading what tensorflow-datasets has prepared, without TensorFlow."""

import logging
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np

from hhf_jax.data.dataset import Dataset, consecutive, encode_labels, given_split
from hhf_jax.data.names import ROLES
from hhf_jax.data.sources import records
from hhf_jax.errors import InputError
from hhf_jax.system import storage

_PATCHING = threading.RLock()  # so that patches are undone in the order of their making


def library() -> ModuleType:
    import tensorflow_datasets as tfds

    return tfds


@contextmanager
def contained() -> Iterator[None]:
    """Within this block, keep TFDS from contacting Google Cloud and from setting up logging."""
    with _PATCHING, ExitStack() as undo:
        logging.root.addHandler(placeholder := logging.NullHandler())  # otherwise absl adds its own
        undo.callback(logging.root.removeHandler, placeholder)
        with suppress(AttributeError):  # a private switch, which a later release may lack
            if not (cloud := library().core.utils.gcs_utils)._is_gcs_disabled:
                undo.enter_context(mock.patch.object(cloud, "_is_gcs_disabled", True))
        yield


@contained()
def read_prepared(folder: Path, parts: tuple[str, ...] = tuple(ROLES)) -> Dataset:
    """Read every labelled item of those parts, from array_record or TFRecord files."""
    try:
        info = library().builder_from_directory(folder).info
        image_key, label_key, class_names = _keys(info.features, folder)
        shards: list[Any] = []
        found, open_shard = {}, records.shard_opener()
        for part in (part for part in parts if part in info.splits):
            files = sorted(folder.glob(f"*-{part}.array_record-*"))
            files = files or sorted(folder.glob(f"*-{part}.tfrecord-*"))
            opened = [open_shard(file) for file in files]
            if sum(shard.num_records() for shard in opened) != info.splits[part].num_examples:
                raise ValueError(f"records of the {part} split are missing")
            found[part] = _labelled_records(opened, len(shards), image_key, label_key)
            shards += opened
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise storage.damaged(folder, error) from error
    rows = [row for part in found.values() for row in part]
    if not rows:
        raise InputError(f"{folder} has no labelled train or test split. Choose another data set.")
    items = np.repeat(np.arange(len(rows)), [len(classes) for *_, classes in rows])
    classes = np.concatenate([classes for *_, classes in rows])
    labels = encode_labels(items, classes, (len(rows), len(class_names)))
    sizes = {name: len(part) for name, part in found.items() if part}
    places, checksums = np.array([row[1] for row in rows]), np.array([row[2] for row in rows])
    source = records.Records(shards, places, image_key, storage.digest(checksums))
    split = given_split(consecutive(sizes), folder) if len(sizes) > 1 else None
    return Dataset(source, labels, class_names, split)


def _labelled_records(
    shards: list[Any], first: int, image_key: str, label_key: str
) -> list[tuple[bytes, tuple[int, int], int, list[int]]]:
    """Return the (id, place, image checksum, classes) of each labelled record.

    Builders shuffle. CIFAR's ids are the original positions, so sorting by id undoes that.
    """
    rows = []
    for number, shard in enumerate(shards, first):
        for position, example in enumerate(records.scan(shard)):
            if classes := sorted(set(example[label_key].int64_list.value) - {-1}):
                name = b"".join(example["id"].bytes_list.value)
                checksum = zlib.crc32(example[image_key].bytes_list.value[0])
                rows.append((name, (number, position), checksum, classes))
    return sorted(rows)


def _keys(features: Any, folder: Path) -> tuple[str, str, list[str]]:
    kinds = library().features
    flat: dict[str, Any] = {}
    for key, feature in features.items():
        feature = feature.feature if isinstance(feature, kinds.Sequence) else feature
        nested = isinstance(feature, kinds.FeaturesDict)
        flat |= {f"{key}/{k}": f for k, f in feature.items()} if nested else {key: feature}
    image_keys = [key for key, feature in flat.items() if isinstance(feature, kinds.Image)]
    label_keys = [key for key, feature in flat.items() if isinstance(feature, kinds.ClassLabel)]
    image_keys = [key for key in image_keys if key == "image"] or image_keys
    usual: list[str] = [key for key in ("label", "labels", "objects/label") if key in label_keys]
    label_keys = usual[:1] or label_keys
    if len(image_keys) != 1 or len(label_keys) != 1:
        raise InputError(
            f"{folder} is not an image classification set: it needs one image and one class "
            f"label, and has {', '.join(flat)}."
        )
    return image_keys[0], label_keys[0], list(flat[label_keys[0]].names)
