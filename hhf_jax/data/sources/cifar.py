"""CIFAR-10 and CIFAR-100 (Krizhevsky, 2009), from the official files in any of their layouts."""

import io
import os
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.config.settings import Source
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Pixels
from hhf_jax.data.sources import tfds
from hhf_jax.errors import InputError
from hhf_jax.system import cache
from hhf_jax.system import download as downloads
from hhf_jax.system.pickles import AllowListUnpickler

HOME = "https://www.cs.toronto.edu/~kriz/"
OFFLINE_ADVICE = "With no network, --dataset digits works, and so do your own images."
IMAGE_BYTES = 3 * 32 * 32
MAX_FILE_BYTES = 1 << 30


@dataclass(frozen=True)
class Edition:
    classes: int
    batches: tuple[str, ...]  # the last is the test set; binary files add ".bin"
    names_file: str
    meta_file: str
    prefix: str  # of the keys in the pickles
    sha256: str  # of the binary archive


EDITIONS = {
    "cifar10": Edition(
        10, (*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"),
        "batches.meta.txt", "batches.meta", "",
        "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
    ),
    "cifar100": Edition(
        100, ("train", "test"),
        "fine_label_names.txt", "meta", "fine_",
        "58a81ae192c23a4be8b1804d68e518ed807d710a4eb253b1f2a199162a40d8ec",
    ),
}  # fmt: skip


def find(name: str, data_dir: str | None) -> Path | None:
    """Find the unpacked files, the archive, which `data_dir` may itself be, or a TFDS copy."""
    edition = EDITIONS[name]
    folder = Path(data_dir or cache.folder("data"))
    stem = f"cifar-{edition.classes}-"
    inside = [folder / (stem + end) for end in ("binary", "batches-bin", "python", "batches-py")]
    for place in (*inside, folder):
        if any((place / (edition.batches[0] + end)).is_file() for end in (".bin", "")):
            return place
    archives = [folder / f"{stem}{k}.tar{gz}" for k in ("binary", "python") for gz in (".gz", "")]
    return next(filter(Path.is_file, (folder, *archives)), None) or tfds.find_prepared(
        name, data_dir
    )


def download(name: str, data_dir: str | None, dry_run: bool = False) -> Path:
    """Download the archive, and check its hash. A dry run only asks whether it is there."""
    file = f"cifar-{EDITIONS[name].classes}-binary.tar.gz"
    folder = Path(data_dir or cache.folder("data"))
    try:
        if dry_run:
            downloads.check(HOME + file)
        else:
            downloads.fetch(HOME + file, folder / file, EDITIONS[name].sha256)
    except OSError as error:
        raise InputError(
            f"Cannot download {HOME}{file} ({str(error)[:200]}). Try again, or fetch it some other "
            f"way, and put it in {folder} or give its folder as --data-dir. {OFFLINE_ADVICE}"
        ) from error
    return folder / file


def read_cifar(name: str, source: Source) -> Dataset:
    edition = EDITIONS[name]
    found = find(name, source.data_dir) or download(name, source.data_dir)
    if (found / "dataset_info.json").is_file():
        return replace(tfds.read_prepared(found), split_name="the official split")
    try:
        return _parse(_contents(found, edition), edition)
    except Exception as error:  # a corrupt archive or pickle can raise anything
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{found} is not a whole copy of {name}: {cause}. Get it again from {HOME}cifar.html."
        ) from error


def mini(dataset: Dataset) -> Dataset:
    """Make the mini split: each class's first 500 training images, and 100 test ones as queries.

    The database is everything but the queries.
    """
    assert dataset.split is not None

    def first(rows: np.ndarray, count: int) -> np.ndarray:
        return np.sort(np.concatenate([rows[dataset.labels[rows] == c][:count] for c in range(10)]))

    query = first(dataset.split.query, 100)
    database = np.setdiff1d(np.arange(len(dataset.labels)), query)
    split = Split(first(dataset.split.train, 500), query, database)
    return replace(dataset, split=split, split_name="the mini split", top_n=5000)


def _contents(place: Path, edition: Edition) -> dict[str, bytes]:
    wanted = {batch + end for batch in edition.batches for end in (".bin", "")}
    wanted |= {edition.names_file, edition.meta_file}
    if place.is_dir():
        return {name: (place / name).read_bytes() for name in wanted if (place / name).is_file()}
    contents = {}
    with tarfile.open(place) as archive:
        for member in archive:
            name = os.path.basename(member.name)
            if name in wanted and (file := archive.extractfile(member)):
                contents[name] = file.read(MAX_FILE_BYTES)
    return contents


def _parse(files: dict[str, bytes], edition: Edition) -> Dataset:
    if edition.batches[0] + ".bin" in files:
        record = IMAGE_BYTES + (2 if edition.prefix else 1)  # CIFAR-100 has a coarse label first
        tables = [np.frombuffer(files[f"{batch}.bin"], np.uint8) for batch in edition.batches]
        tables = [table.reshape(-1, record) for table in tables]
        batches = [(table[:, -IMAGE_BYTES:], table[:, -IMAGE_BYTES - 1]) for table in tables]
        names = files.get(edition.names_file, b"").decode().split()
    else:
        pickled = [_unpickle(files[batch]) for batch in edition.batches]
        batches = [(batch["data"], batch[edition.prefix + "labels"]) for batch in pickled]
        meta = _unpickle(files[edition.meta_file]) if edition.meta_file in files else {}
        names = meta.get(edition.prefix + "label_names", [])
    pixels, labels = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    if pixels.shape != (len(labels), IMAGE_BYTES) or not set(labels) <= set(range(edition.classes)):
        raise ValueError("its images and labels do not fit together")
    if len(names) != edition.classes:
        names = [str(number) for number in range(edition.classes)]
    images = np.ascontiguousarray(pixels.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), np.uint8)
    train, query = np.split(np.arange(len(labels)), [len(labels) - len(batches[-1][1])])
    split = Split(train, query, train)
    return Dataset(Pixels(images), labels.astype(np.int32), names, split, "the official split")


class _PickledBytes:
    """Stands in for a uint8 array while it is unpickled, so that NumPy never sees the stream."""

    def __init__(self, *_: object) -> None:
        self.state: tuple[Any, ...] = ()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        _, shape, _, fortran, data = self.state
        data = data.encode("latin1") if isinstance(data, str) else data
        return np.frombuffer(data, np.uint8).reshape(shape, order="F" if fortran else "C")


def _unpickle(content: bytes) -> dict[str, Any]:
    allowed: dict[str, Any] = {"numpy.ndarray": _PickledBytes, "numpy.dtype": _PickledBytes}
    allowed["_codecs.encode"] = lambda text, _: text.encode("latin1")
    for core in ("numpy.core", "numpy._core"):
        allowed[f"{core}.multiarray._reconstruct"] = _PickledBytes
    loaded = AllowListUnpickler(io.BytesIO(content), allowed).load()
    return {
        key.decode() if isinstance(key, bytes) else key: (
            value.array() if isinstance(value, _PickledBytes) else value
        )
        for key, value in loaded.items()
    }
