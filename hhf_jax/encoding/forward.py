"""Running a network over items, on all local devices, while threads read the next ones."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hhf_jax import dispatch
from hhf_jax.data import batches
from hhf_jax.data.items import Items, Readable
from hhf_jax.errors import UnreadableImageError
from hhf_jax.models.precision import in_precision
from hhf_jax.models.variables import Variables
from hhf_jax.system import processes, progress

if TYPE_CHECKING:
    from hhf_jax.models.network import Network

Batches = Iterator[tuple[np.ndarray, np.ndarray]]  # rows, and an output for each


class Forward:
    """`apply(variables, inputs)`, always on batches of one size.

    One shape means one compilation, and outputs that do not depend on an item's neighbours.
    """

    def __init__(
        self,
        apply: Callable[..., Any],
        variables: Variables,
        image_size: int | None,
        most: int = 256,
        precision: str = "float32",
        resampling: str = "bilinear",
    ) -> None:
        self.image_size = image_size or 0  # 0 for embeddings
        self.resampling = resampling
        # A CPU is fastest while a batch's activations stay in its cache.
        pixels = (1 if dispatch.on_cpu() else 128) * 224 * 224
        self.batch_size = int(np.clip(pixels // max(self.image_size**2, 1), 1, most))
        exact = in_precision(apply, precision)
        self._apply = dispatch.kernel(exact, threads=False, ynnpack=precision != "float32")
        self._turn = count()
        self.load(variables)

    def load(self, variables: Variables) -> None:
        self._copies = [jax.device_put(variables, device) for device in jax.local_devices()]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Each batch goes to the next device in turn."""
        if len(inputs) > self.batch_size:
            return np.concatenate([self(part) for part in batches.pieces(inputs, self.batch_size)])
        variables = self._copies[next(self._turn) % len(self._copies)]
        outputs = self._apply(variables, dispatch.pad_rows(inputs, self.batch_size))
        return np.asarray(outputs)[: len(inputs)]

    def workers(self, requested: int | None = None) -> int:
        """Threads that each read a batch and then wait for its outputs. Two spare fill the gaps."""
        return max(requested or dispatch.cores() + 2, dispatch.concurrent_calls())

    def over(
        self,
        items: Readable,
        rows: np.ndarray,
        description: str | None,
        workers: int | None = None,
        *,
        skipping: bool = False,
    ) -> Batches:
        """Each batch in order, with a progress bar if it has a description.

        With `skipping`, an unreadable image is left out with a warning.
        """

        def work(piece: np.ndarray) -> tuple[np.ndarray, Any]:
            if not skipping:
                return piece, self(items.read(piece, self.image_size, self.resampling))
            found = _readable(items, piece, self.image_size, self.resampling)
            return np.array([*found], int), found and self(np.concatenate([*found.values()]))

        pieces = batches.pieces(rows, self.batch_size)
        several = len(rows) > self.batch_size
        done = (
            batches.prefetch(work, pieces, self.workers(workers)) if several else map(work, pieces)
        )
        with progress.bar(description, len(rows), "item") as bar:
            for piece, outputs in done:
                bar.update(len(piece))
                if len(piece):
                    yield piece, outputs


def _readable(
    items: Readable, rows: np.ndarray, size: int, resampling: str
) -> dict[int, np.ndarray]:
    found = {}
    for row in rows.tolist():
        try:
            found[row] = items.read(np.array([row]), size, resampling)
        except UnreadableImageError as error:
            progress.warn(f"{error} Skipped.")
    return found


def regrouped(parts: Batches, size: int) -> Batches:
    """The same rows, in batches of at least `size`. The last may be smaller."""
    pending: list[tuple[np.ndarray, np.ndarray]] = []

    def joined() -> tuple[np.ndarray, np.ndarray]:
        rows, outputs = (np.concatenate(column) for column in zip(*pending, strict=True))
        pending.clear()
        return rows, outputs

    for part in parts:
        pending.append(part)
        if sum(len(rows) for rows, _ in pending) >= size:
            yield joined()
    if pending:
        yield joined()


class Coder:
    """A network's codes for rows of one set of items, under variables that may change."""

    def __init__(
        self, network: "Network", items: Items, image_size: int, workers: int | None
    ) -> None:
        self.items, self.workers = items, workers
        size = None if items.width else image_size
        resampling = network.backbone.resampling if network.backbone else "bilinear"
        self.forward = Forward(network.apply, {}, size, resampling=resampling)

    def __call__(self, variables: Variables, rows: np.ndarray) -> np.ndarray:
        """Real-valued codes. Each process encodes its share, and all get the whole."""
        self.forward.load(variables)
        own = processes.share_of_rows(rows)
        parts = [codes for _, codes in self.forward.over(self.items, own, "encoding", self.workers)]
        return processes.gather_rows(np.concatenate(parts), len(rows))
