"""Image classification sets of tensorflow-datasets. Only preparing one needs TensorFlow."""

import contextlib
import importlib.util
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data.dataset import Dataset, consecutive, encode_labels, given_split
from hhf_jax.data.items import Items
from hhf_jax.data.names import ROLES, natural_order
from hhf_jax.errors import InputError
from hhf_jax.system import cache, digests, progress


def find_prepared(name: str, data_dir: str | None) -> Path | None:
    """Find the newest prepared version of "name", "name/config" or "name:1.2.3"."""
    usual = [os.environ.get("TFDS_DATA_DIR"), "~/tensorflow_datasets", cache.folder("data")]
    inside, _, version = name.partition(":")
    for root in (Path(root).expanduser() for root in ([data_dir] if data_dir else usual) if root):
        found = [*(root / inside).glob(f"{version or '*'}/dataset_info.json")]
        found = found or [*(root / inside).glob(f"*/{version or '*'}/dataset_info.json")]
        found = [path for path in found if re.fullmatch(r"[\d.]+", path.parent.name)]
        if len(configs := {path.parent.parent.name for path in found}) > 1:
            raise InputError(f"{root / inside} has several configs. Give {inside}/{min(configs)}.")
        if found:
            return max(found, key=lambda path: natural_order(path.parent.name)).parent
    return None


def read_tfds(source: Source) -> Dataset:
    name = source.dataset.removeprefix("tfds:")
    if not re.fullmatch(r"\w[\w.:/-]*", name):
        raise InputError(f"tfds:{name} names no data set. Give one such as tfds:fashion_mnist.")
    folder = find_prepared(name, source.data_dir) or _prepare(name, source.data_dir)
    return read_prepared(folder, label_column=source.label_column)


def require_preparing_is_possible(name: str) -> None:
    """Refuse before any download, since TFDS itself would find TensorFlow missing only after."""
    if importlib.util.find_spec("tensorflow") is None:
        raise InputError(
            f"{name} is not prepared yet, and preparing it needs TensorFlow. Run: pip install "
            f'"hhf-jax[tfds]". Or run `tfds build {name}` elsewhere, and give the result with '
            "--data-dir."
        )


def _prepare(name: str, data_dir: str | None) -> Path:
    """Download and prepare a set in another process, so that TensorFlow never enters this one."""
    require_preparing_is_possible(name)
    progress.note(f"Preparing {name} with tensorflow-datasets. This is needed only once.")
    arguments = [name, os.path.expanduser(data_dir or "")]
    # TensorFlow must not claim a GPU's memory. -P keeps our modules from hiding any of its own.
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "TF_CPP_MIN_LOG_LEVEL": "3"}
    script = Path(__file__).with_name("prepare_tfds.py")
    done = subprocess.run(
        [sys.executable, "-P", script, *arguments],
        stdout=subprocess.PIPE,
        env=environment,
        text=True,
    )
    said = done.stdout.strip().rpartition("\n")[2]
    if done.returncode:
        raise InputError(
            f"tensorflow-datasets cannot prepare {name} ({said or 'it was stopped'}). Check the "
            "name and any manual download in its catalogue, and the network."
        )
    return Path(said)


@contextlib.contextmanager
def _library(work: str) -> Iterator[Any]:
    try:
        with progress.quiet_absl():
            import tensorflow_datasets

            yield tensorflow_datasets
    except InputError:
        raise
    except Exception as error:  # each builder raises its own
        cause = str(error).strip().partition("\n")[0][:300] or type(error).__name__
        raise InputError(
            f"tensorflow-datasets cannot {work} ({cause}). Delete that folder, and prepare the set "
            "again."
        ) from error


def read_prepared(
    folder: Path, parts: tuple[str, ...] = tuple(ROLES), label_column: str | None = None
) -> Dataset:
    """Read every labelled item of those parts, from array_record or TFRecord files."""
    with _library(f"read {folder}") as tfds:
        builder = tfds.builder_from_directory(folder)
        image_key, label_key, names = _keys(
            builder.info.features, tfds.features, folder, label_column
        )
        found = {}
        for part in (part for part in parts if part in builder.info.splits):
            if files := sorted(folder.glob(f"*-{part}.tfrecord-*")):
                records = _TFRecords(files)  # TFDS reads these only with TensorFlow
            else:
                raw = tfds.decode.DeserializeMethod.RAW_BYTES
                records = builder.as_data_source(part, deserialize_method=raw)
            if len(records) != builder.info.splits[part].num_examples:
                raise ValueError(f"records of the {part} split are missing")
            found[part] = sorted(_labelled(records, image_key, label_key), key=lambda row: row[0])
    if not (rows := [row for part in found.values() for row in part]):
        raise InputError(f"{folder} has no labelled train or test split. Choose another data set.")
    _, places, checksums, classes = zip(*rows, strict=True)
    items = np.repeat(np.arange(len(rows)), list(map(len, classes)))
    labels = encode_labels(items, np.concatenate(classes), (len(rows), len(names)))
    sizes = {name: len(part) for name, part in found.items() if part}
    split = given_split(consecutive(sizes), folder) if len(sizes) > 1 else None
    return Dataset(_Pictures(places, image_key, np.array(checksums)), labels, names, split)


def _labelled(records: Any, image_key: str, label_key: str) -> Iterator[tuple[Any, ...]]:
    """Yield the id, place, image checksum and classes of each labelled record.

    Builders shuffle. CIFAR's ids are the original positions, so sorting by id undoes that.
    """
    for position in range(len(records)):
        example = _parsed(records[position])
        if classes := sorted(set(example[label_key].int64_list.value) - {-1}):
            checksum = zlib.crc32(example[image_key].bytes_list.value[0])
            yield b"".join(example["id"].bytes_list.value), (records, position), checksum, classes


def _parsed(record: bytes) -> Any:
    from tensorflow_datasets.proto import tf_example_pb2

    return tf_example_pb2.Example.FromString(record).features.feature


def _keys(
    features: Any, kinds: Any, folder: Path, chosen: str | None
) -> tuple[str, str, list[str]]:
    flat: dict[str, Any] = {}
    for key, feature in features.items():
        feature = feature.feature if isinstance(feature, kinds.Sequence) else feature
        nested = isinstance(feature, kinds.FeaturesDict)
        flat |= {f"{key}/{k}": f for k, f in feature.items()} if nested else {key: feature}
    image_keys = [key for key, feature in flat.items() if isinstance(feature, kinds.Image)]
    label_keys = [key for key, feature in flat.items() if isinstance(feature, kinds.ClassLabel)]
    image_keys = [key for key in image_keys if key == "image"] or image_keys
    if len(image_keys) != 1 or not label_keys:
        raise InputError(
            f"{folder} is not an image classification set: it needs one image and a class label, "
            f"and has {', '.join(flat)}."
        )
    label_keys = sorted(label_keys)  # their stored order differs between processes
    wanted = [chosen.lower()] if chosen else ["label", "labels", "objects/label"]
    matching = [key for name in wanted for key in label_keys if key.lower() == name]
    if not matching and (chosen or len(label_keys) > 1):
        raise InputError(
            f"{folder} has the class labels {', '.join(label_keys)}. Choose one with "
            f"--label-column, as in --label-column {label_keys[0]}."
        )
    label_keys = matching or label_keys
    return image_keys[0], label_keys[0], list(flat[label_keys[0]].names)


class _TFRecords:
    """Random access to records: each has a length and its checksum, the bytes, and theirs."""

    def __init__(self, paths: list[Path]) -> None:
        self.spans = []
        for path in paths:
            with path.open("rb", buffering=0) as file:
                while header := file.read(12):
                    self.spans.append((path, file.tell(), int.from_bytes(header[:8], "little")))
                    file.seek(self.spans[-1][2] + 4, os.SEEK_CUR)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, position: int) -> bytes:
        path, start, length = self.spans[position]
        with path.open("rb") as file:
            file.seek(start)
            return file.read(length)


class _Pictures(Items):
    def __init__(self, places: tuple[Any, ...], key: str, checksums: np.ndarray) -> None:
        self.places = places
        self.key = key
        self.checksums = checksums

    def __len__(self) -> int:
        return len(self.places)

    def picture(self, row: int) -> bytes:
        records, position = self.places[row]
        return _parsed(records[position])[self.key].bytes_list.value[0]

    def identity(self) -> str:
        return digests.digest(digests.digest(self.checksums))
