"""Random access to the pictures inside Parquet files, in bounded memory.

Parquet compresses many rows together, so one picture cannot be read alone. Each row group is
therefore unpacked once, when it is first needed, into a temporary file. That file has no name, so
the system deletes it when the data set is freed or the process ends in any way.
"""

import errno
import hashlib
import io
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from hhf_jax.data import images
from hhf_jax.data.items import Items
from hhf_jax.data.sources.parquet import ParquetFile
from hhf_jax.errors import UnreadableImageError
from hhf_jax.system import progress, storage

SPARE_BYTES = 1 << 30  # this much of the disk is left free for checkpoints


class Column:
    """The cells of one column across several files, by row number."""

    def __init__(self, tables: list[ParquetFile], name: str) -> None:
        self.name = name
        self.groups = [(table, n) for table in tables for n in range(len(table.groups))]
        self.starts = np.cumsum([0, *(table.groups[n].num_rows for table, n in self.groups)])
        self._offsets: dict[int, np.ndarray] = {}  # each unpacked group's cell boundaries
        self._lock, self._has_room = threading.Lock(), True

    @cached_property
    def digest(self) -> str:
        """Digest all the pictures, however they are compressed and divided among files."""
        sha = hashlib.sha256()
        with progress.bar("reading pictures", int(self.starts[-1]), "img") as bar:
            for group in range(len(self.groups)):
                for content in self._contents(group):
                    sha.update(content)
                    sha.update(len(content).to_bytes(8))
                    bar.update()
        return sha.hexdigest()

    def place(self, row: int) -> str:
        group = self._group_of(row)
        table, number = self.groups[group]
        return f"in {table.path}, row {row - self.starts[group - number] + 1}"

    def __getitem__(self, row: int) -> bytes:
        group = self._group_of(row)
        place = row - int(self.starts[group])
        with self._lock:
            if self._has_room and group not in self._offsets:
                self._unpack(group)
            if group in self._offsets:
                start, end = self._offsets[group][place : place + 2].tolist()
                self._spool.seek(start)
                return self._spool.read(end - start)
        return next(islice(self._contents(group), place, None))

    def _group_of(self, row: int) -> int:
        return int(np.searchsorted(self.starts, row, "right")) - 1

    def _contents(self, group: int) -> Iterator[bytes]:
        table, number = self.groups[group]
        return (table.content(row[self.name]) for row in table.rows([self.name], number))

    def _unpack(self, group: int) -> None:
        table, number = self.groups[group]
        try:
            needed = table.groups[number].total_byte_size + SPARE_BYTES
            if shutil.disk_usage(self._folder).free < needed:
                raise OSError(errno.ENOSPC, "the disk is nearly full")
            offsets = [self._spool.seek(0, io.SEEK_END)]
            for content in self._contents(group):
                if self._spool.write(content) < len(content):
                    raise OSError(errno.ENOSPC, "the disk is full")
                offsets.append(offsets[-1] + len(content))
            self._offsets[group] = np.array(offsets)
        except OSError as error:
            self._has_room = False
            progress.warn(
                f"The pictures cannot be unpacked ({error.strerror}), so reading them will be "
                "slow. Set HHF_CACHE to a folder that has room for them."
            )

    @cached_property
    def _folder(self) -> Path:
        """Return a folder for temporary files: the cache, since the system's is often in memory."""
        with suppress(OSError):
            storage.cache_folder().mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=storage.cache_folder()):
                return storage.cache_folder()
        return Path(tempfile.gettempdir())

    @cached_property
    def _spool(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file


class ParquetPictures(Items):
    def __init__(self, column: Column, rows: np.ndarray) -> None:
        """Take the given `rows` of a column of pictures as the items."""
        self.column, self.rows = column, rows

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, rows: np.ndarray, size: int, resampling: str = "bilinear") -> np.ndarray:
        read = partial(images.read, size=size, resampling=resampling, version=self.reader_version)
        return np.stack([read(self._file(row), name=self.name(row)) for row in rows])

    def identity(self) -> str:
        return storage.digest(self.column.digest, self.rows)

    def content(self, row: int) -> bytes:
        return self.column[int(self.rows[row])] or b""

    def name(self, row: int) -> str:
        return self.column.place(int(self.rows[row]))

    def _file(self, row: int) -> io.BytesIO:
        if not (content := self.column[int(self.rows[row])]):
            raise UnreadableImageError(
                f"Cannot read the image {self.name(row)}: it has no bytes, and names no file that "
                "is here."
            )
        return io.BytesIO(content)
