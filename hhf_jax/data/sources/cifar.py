"""CIFAR-10 and CIFAR-100 (Krizhevsky, 2009), from the official files in any of their layouts."""

import io
import os
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data.dataset import Dataset, Source, Split
from hhf_jax.data.items import Pixels
from hhf_jax.data.sources import tfds
from hhf_jax.errors import InputError
from hhf_jax.system import download, storage
from hhf_jax.system.pickles import AllowListUnpickler

HOME = "https://www.cs.toronto.edu/~kriz/"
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


def url_of(name: str) -> str:
    return f"{HOME}cifar-{EDITIONS[name].classes}-binary.tar.gz"


def is_at_hand(name: str, source: Source) -> bool:
    folder = Path(source.data_dir or storage.cache_folder("data"))
    return bool(_find(folder, EDITIONS[name]) or tfds.find_prepared(name, source.data_dir))


def read_cifar(name: str, source: Source) -> Dataset:
    edition = EDITIONS[name]
    folder = Path(source.data_dir or storage.cache_folder("data"))
    found = _find(folder, edition)
    if found is None and (prepared := tfds.find_prepared(name, source.data_dir)):
        return replace(tfds.read_prepared(prepared), split_name="the official split")
    if found is None:
        target = folder / url_of(name).rpartition("/")[2]
        found = download.fetch(url_of(name), edition.sha256, target, tfds.ADVICE)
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


def _find(folder: Path, edition: Edition) -> Path | None:
    """Find the unpacked files or the archive. `folder` may hold them, or be the archive itself."""
    stem = f"cifar-{edition.classes}-"
    inside = [folder / (stem + end) for end in ("binary", "batches-bin", "python", "batches-py")]
    for place in (*inside, folder):
        if any((place / (edition.batches[0] + end)).is_file() for end in (".bin", "")):
            return place
    archives = [folder / f"{stem}{k}.tar{gz}" for k in ("binary", "python") for gz in (".gz", "")]
    return next((path for path in (folder, *archives) if path.is_file()), None)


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
