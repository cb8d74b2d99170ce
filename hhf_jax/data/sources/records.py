"""Images inside the record files that tensorflow-datasets prepares, read without TensorFlow."""

import functools
import io
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from hhf_jax.data import images
from hhf_jax.data.items import Items
from hhf_jax.errors import InputError
from hhf_jax.system import storage

MOST_OPEN = 64


class TFRecordFile:
    """Random access to a TFRecord: a length and its checksum, the bytes, and their checksum."""

    def __init__(self, path: Path) -> None:
        self.path, self.spans = path, []
        with path.open("rb", buffering=0) as file:
            while header := file.read(12):
                self.spans.append((file.tell(), int.from_bytes(header[:8], "little")))
                file.seek(self.spans[-1][1] + 4, os.SEEK_CUR)
            if file.tell() > path.stat().st_size:
                raise ValueError(f"{path.name} is cut short")

    def num_records(self) -> int:
        return len(self.spans)

    def read(self, positions: list[int]) -> list[bytes]:
        with self.path.open("rb") as file:
            return [_read_span(file, *self.spans[position]) for position in positions]


def _read_span(file: IO[bytes], start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


class ArrayRecordFile:
    """Only the most recently used files stay open: ImageNet has more than a process may hold."""

    def __init__(self, path: Path, opener: Callable[[str], Any]) -> None:
        self.path, self.opener = str(path), opener

    def num_records(self) -> int:
        return int(self.opener(self.path).num_records())

    def read(self, positions: list[int]) -> list[bytes]:
        return list(self.opener(self.path).read(positions))


def array_record() -> Any:
    """Import the class that reads ArrayRecord files. TFDS installs its package only on Linux."""
    try:
        from array_record.python.array_record_module import ArrayRecordReader
    except ImportError:
        raise InputError(
            "This needs the package array_record. Run `pip install array_record`, or where there "
            "is no build of it, give --data-dir a copy that was prepared as TFRecord files."
        ) from None
    return ArrayRecordReader


def shard_opener() -> Callable[[Path], Any]:
    """Return a function that opens one data set's shards, which share a limit on open files."""

    @functools.lru_cache(MOST_OPEN)
    def reader(path: str) -> Any:
        return array_record()(path, "readahead_buffer_size:0")

    return lambda path: (
        TFRecordFile(path) if ".tfrecord" in path.name else ArrayRecordFile(path, reader)
    )


def fields(record: bytes) -> Any:
    """Return a serialised tf.Example's features, by name."""
    from tensorflow_datasets.proto import tf_example_pb2

    return tf_example_pb2.Example.FromString(record).features.feature


def scan(shard: Any) -> Iterator[Any]:
    count = shard.num_records()
    for start in range(0, count, 256):
        yield from map(fields, shard.read(list(range(start, min(start + 256, count)))))


class Records(Items):
    def __init__(self, shards: list[Any], places: np.ndarray, key: str, checksums: str) -> None:
        """Take each item's shard and position from `places` [N, 2], and its image from `key`."""
        self.shards, self.places, self.key, self.checksums = shards, places, key, checksums

    def __len__(self) -> int:
        return len(self.places)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        read = partial(images.read, size=size, resampling=resampling, version=self.reader_version)
        return np.stack([read(self._file(row), name=self.name(row)) for row in rows])

    def identity(self) -> str:
        return storage.digest(self.checksums)

    def content(self, row: int) -> bytes:
        return self._file(row).getvalue()

    def _file(self, row: int) -> io.BytesIO:
        shard, position = self.places[row].tolist()
        (record,) = self.shards[shard].read([position])
        return io.BytesIO(fields(record)[self.key].bytes_list.value[0])
