"""Codes under the user's ids, to search and to keep."""

import os
import threading
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhf_jax.arrays import AnyArray, on_host
from hhf_jax.dispatch import pad_rows
from hhf_jax.encoding.encoder import Encoder, marked, model_of
from hhf_jax.errors import InputError, a_few
from hhf_jax.hamming.packing import MAX_BITS
from hhf_jax.index import index_files
from hhf_jax.index.code_search import CodeSearch, packed
from hhf_jax.index.index_files import Contents
from hhf_jax.system import storage

Id = str | int
_JOINING = threading.Lock()


class Neighbours(NamedTuple):
    """A search's results. The distances come first, as in `hamming.search` and in FAISS."""

    distances: np.ndarray
    ids: np.ndarray


class Index:
    """An exact index. Ids are all strings or all integers, and ties go to the earlier item.

    Make it from a number of bits, or from an `Encoder`. It stores the encoder, and then refuses the
    codes of any other model.

    Codes are real or ±1 [N, bits], or packed. Any number of threads may search at once, while
    none adds or removes.

    >>> index = Index(4)
    >>> index.add(["a", "b"], np.array([[1, 1, 1, 1], [1, -1, -1, -1]]))
    >>> found = index.search(np.array([[0.5, -2.0, -1.0, 0.1]]), k=2)
    >>> found.ids.tolist(), found.distances.tolist()
    ([['b', 'a']], [[1, 2]])
    """

    def __init__(self, model: Encoder | int) -> None:
        inner, bits = (model_of(model), model.bits) if isinstance(model, Encoder) else (None, model)
        if not isinstance(bits, int | np.integer) or not 1 <= bits <= MAX_BITS:
            raise InputError(
                f"Index takes an Encoder or 1 to {MAX_BITS} bits. To open one, use Index.open."
            )
        codes = np.zeros((0, -(-bits // 32)), np.uint32)
        self._stored = Contents(int(bits), inner, np.zeros(0, np.int64), codes)
        self._added: list[tuple[np.ndarray, np.ndarray]] = []  # joined when next needed
        self._known: set[Id] | None = None  # made when first needed
        self._code_search = CodeSearch()

    @classmethod
    def open(
        cls, folder: str | os.PathLike[str], *, mmap: bool = True, backbone: Any = None
    ) -> "Index":
        """Open a saved index, memory-mapped unless `mmap` is False. Changes need `save`.

        If its model has your own `backbone`, its encoder works only once it is given that module.
        """
        contents = index_files.read(Path(os.path.expanduser(folder)), mmap=mmap, module=backbone)
        index = cls(contents.bits)
        index._stored = contents
        return index

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write to a new folder, or over an index. An interrupted save keeps the old index.

        It refuses to replace another index of pictures, or what was saved since this was opened.
        """
        place = Path(os.path.expanduser(folder))
        index_files.exists(place)  # refuses a foreign folder before a lock is put in it
        with storage.sole_writer(place):
            index_files.require_replaceable(place, self._contents)
            index_files.write(place, self._contents)
            if not self._stored.origin or self._stored.origin[0] == place.resolve():
                origin = place.resolve(), index_files.revision(place)
                self._stored = replace(self._stored, origin=origin)

    @property
    def bits(self) -> int:
        return self._stored.bits

    @property
    def encoder(self) -> Encoder | None:
        return None if self._stored.model is None else Encoder(self._stored.model)

    @property
    def ids(self) -> np.ndarray:
        return _read_only(self._contents.ids)

    @property
    def codes(self) -> np.ndarray:
        """Return the packed codes, in the order of `ids`. `hamming.to_bytes` exports them."""
        model_id = self._stored.model.id if self._stored.model else None
        return marked(_read_only(self._contents.codes), model_id)

    def __len__(self) -> int:
        return len(self._stored.ids) + sum(len(ids) for ids, _ in self._added)

    def __getstate__(self) -> Contents:
        return self._contents.with_rows(np.array)

    def __setstate__(self, contents: Contents) -> None:
        Index.__init__(self, contents.bits)
        self._stored = contents

    def __repr__(self) -> str:
        return f"<Index: {len(self):,} codes of {self.bits} bits>"

    def add(self, ids: Iterable[Id], codes: AnyArray) -> None:
        """Add items under new ids. If any id or code is refused, nothing is added."""
        if self._stored.root is not None:
            raise InputError(
                "This is an index of pictures, whose items need detail codes. Put the file in "
                f"{self._stored.root}, and run hhf index or Gallery.build again."
            )
        new = self._checked_ids(ids)
        words = packed(codes, self._stored).copy()
        if len(new) != len(words):
            raise InputError(f"There are {len(new):,} ids for {len(words):,} codes. Give one each.")
        if _has_repeats(new):
            raise InputError("Some ids occur twice. Give each item its own.")
        if len(self) or self._known is not None:
            known = self._known_ids()
            if taken := [name for name in new.tolist() if name in known]:
                raise InputError(f"The index already has {a_few(taken)}. Remove them first.")
            known.update(new.tolist())
        if len(new):
            self._added.append((new, words))

    def remove(self, ids: Iterable[Id]) -> None:
        """Remove items. If any id is unknown, nothing is removed."""
        gone = set(self._checked_ids(ids).tolist())
        contents = self._contents
        if contents.ids.dtype == object:
            kept = ~np.fromiter(map(gone.__contains__, contents.ids), bool, len(self))
        else:
            kept = ~np.isin(contents.ids, list(gone))
        if unknown := sorted(gone - set(contents.ids[~kept].tolist())):
            raise InputError(f"The index does not have {a_few(unknown)}.")
        self._stored = contents.with_rows(lambda column: column[kept])
        if self._known is not None:
            self._known -= gone

    def search(self, queries: AnyArray, k: int = 10, *, rerank: int | None = None) -> Neighbours:
        """Return the min(k, size) nearest items to each query, as arrays [queries, k].

        With `rerank`, that many candidates are ordered by their inner product with the query's
        real-valued code. Distances are still Hamming distances, so they may then not ascend.

        If the encoder has a fitted code, all items are ranked by the cosine between the query and
        their reconstructions. A distance is then 1 − cosine, and `rerank` has nothing to add.
        """
        contents = self._contents
        if contents.model and (code := contents.model.fitted_code):
            rows, distances = self._code_search.by_cosine(contents, code, queries, k)
        else:
            rows, distances = self._code_search.nearest(contents, queries, k, rerank)
        return Neighbours(distances, np.asarray(contents.ids[rows]))

    def within(self, queries: AnyArray, radius: int) -> list[Neighbours]:
        """Return for each query all items at most `radius` bits away, nearest first."""
        contents = self._contents
        found = self._code_search.within(contents, queries, radius)
        return [Neighbours(distances, np.asarray(contents.ids[rows])) for rows, distances in found]

    @property
    def _contents(self) -> Contents:
        with _JOINING:
            if self._added:
                self._stored = _joined(self._stored, self._added)
                self._added = []
            return self._stored

    def _known_ids(self) -> set[Id]:
        if self._known is None:
            self._known = set(self._contents.ids.tolist())
        return self._known

    def _checked_ids(self, ids: Any) -> np.ndarray:
        if hasattr(ids, "dtype"):
            ids = np.atleast_1d(on_host(ids, "ids"))
        if isinstance(ids, np.ndarray) and ids.dtype.kind == "i" and ids.ndim == 1:
            array = ids.astype(np.int64)
        else:
            array = _id_array([ids] if isinstance(ids, str | int | os.PathLike) else list(ids))
        present = self._added[0][0] if self._added else self._stored.ids
        if len(array) and len(present) and array.dtype != present.dtype:
            raise InputError(
                f"This index has {'text' if present.dtype == object else 'integer'} ids."
            )
        return array


def _joined(stored: Contents, added: list[tuple[np.ndarray, np.ndarray]]) -> Contents:
    parts = [(stored.ids, stored.codes), *added] if len(stored.ids) else added
    ids, codes = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return replace(
        stored.with_rows(lambda column: pad_rows(column, len(ids))), ids=ids, codes=codes
    )


def _has_repeats(ids: np.ndarray) -> bool:
    if ids.dtype == object:
        return len(set(ids)) < len(ids)
    ids = np.sort(ids)  # `np.unique` hashes, which is far slower
    return bool((ids[1:] == ids[:-1]).any())


def _id_array(ids: list[Any]) -> np.ndarray:
    if all(isinstance(name, int | np.integer) and -(2**63) <= name < 2**63 for name in ids):
        return np.array(ids, np.int64)
    if all(isinstance(name, str | os.PathLike) for name in ids):
        return np.array([str(name) for name in ids], object)
    raise InputError("Ids must be all strings, or all integers of at most 64 bits.")


def _read_only(array: np.ndarray) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
