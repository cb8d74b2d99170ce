"""Finding the rows of an index that lie nearest to some codes."""

import threading
from typing import Any

import jax
import numpy as np

from hhf_jax import dispatch, fitted, hamming
from hhf_jax.arrays import AnyArray, on_host
from hhf_jax.errors import InputError
from hhf_jax.hamming import packing
from hhf_jax.index.index_files import Contents


def packed(codes: AnyArray, contents: Contents) -> np.ndarray:
    """Return real, ±1 or packed codes as packed words. Refuse those of another model or length."""
    maker = getattr(codes, "model_id", None)
    bits = contents.bits
    if maker and contents.model and maker != contents.model.id:
        raise InputError(
            f"These codes are from the model {maker}, and the index holds those of "
            f"{contents.model.id}. Encode with index.encoder."
        )
    codes = np.atleast_2d(on_host(codes, "codes"))
    if codes.dtype == np.uint32:
        packing.check_spare_bits(packing.checked_words(codes, "codes"), bits)
        return codes
    words = np.asarray(packing.pack_signs(codes))
    if codes.shape[1] != bits:
        raise InputError(f"These codes have {codes.shape[1]} bits, and the index {bits}.")
    return words


class CodeSearch:
    """Search over an index's codes, by Hamming distance or by a fitted code's own ranking.

    An accelerator keeps its copy of the codes between searches. A CPU reads them in place.
    """

    def __init__(self) -> None:
        self._copy: tuple[Any, Any] = (None, None)
        self._table: tuple[Any, Any] = (None, None)
        self._lock = threading.Lock()

    def by_cosine(
        self, contents: Contents, code: fitted.FittedCode, queries: AnyArray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (rows, 1 − cosine), each [queries, min(k, size)], for an index of fitted codes."""
        words = packed(queries, contents)
        values = np.atleast_2d(on_host(queries, "queries"))
        if values.dtype.kind in "ub":
            values = np.asarray(hamming.unpack(words, contents.bits))
        with self._lock:
            if self._table[0] is not contents.codes:
                self._table = contents.codes, fitted.Table(code, contents.codes)
            table = self._table[1]
        cosines, rows = table.search(values, k)
        return rows, (1 - cosines).clip(0)

    def nearest(
        self, contents: Contents, queries: AnyArray, k: int, rerank: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (rows, distances), each [queries, min(k, size)]."""
        codes = contents.codes
        words = packed(queries, contents)
        queries = on_host(queries, "queries")
        if rerank is not None and (queries.dtype.kind in "ub" or not 1 <= k <= rerank):
            raise InputError("Re-ranking needs real-valued query codes, and at least k candidates.")
        distances, rows = map(np.array, hamming.search(words, self._on_device(codes), rerank or k))
        if rerank is not None:
            for number, query in enumerate(np.atleast_2d(np.asarray(queries, np.float64))):
                flags = np.unpackbits(codes[rows[number]].view(np.uint8), axis=1, count=len(query))
                order = np.argsort(-(flags * query).sum(1), kind="stable")
                rows[number] = rows[number, order]
                distances[number] = distances[number, order]
        return rows[:, :k], distances[:, :k]

    def within(
        self, contents: Contents, queries: AnyArray, radius: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return (rows, distances) of all items at most `radius` bits from each query."""
        if radius < 0:
            raise InputError(f"A radius is 0 or more, not {radius}.")
        words = packed(queries, contents)
        found = {}
        pending = np.arange(len(words))
        k = 32
        while len(pending):
            rows, distances = self.nearest(contents, words[pending], k)
            counts = (distances <= radius).sum(1)
            for row in np.flatnonzero(counts < k):  # the other queries need a larger k
                found[pending[row]] = rows[row, : counts[row]], distances[row, : counts[row]]
            pending = pending[counts == k]
            k = 8 * k
        return [found[query] for query in range(len(words))]

    def _on_device(self, codes: np.ndarray) -> AnyArray:
        if dispatch.on_cpu():
            return codes
        if (copy := self._copy)[0] is not codes:
            self._copy = copy = (codes, jax.device_put(codes))
        return copy[1]
