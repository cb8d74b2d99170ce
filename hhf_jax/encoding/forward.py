"""Running a network over items, on all local devices, while threads read the next ones."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import jax
import numpy as np

from hhf_jax import dispatch
from hhf_jax.data import batches
from hhf_jax.data.items import Items, Readable
from hhf_jax.models.network import Network
from hhf_jax.models.variables import Variables
from hhf_jax.system import processes, progress


def in_float32(apply: Callable[..., Any]) -> Callable[[Variables, Any], Any]:
    """A TPU would round each product's operands to bfloat16, and a GPU to TF32. That flips bits."""

    def exact(variables: Variables, inputs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return apply(variables, inputs)

    return exact


class Forward:
    """`apply(variables, inputs)`, always on batches of one size.

    One shape means one compilation, and outputs that do not depend on an item's neighbours.
    """

    def __init__(
        self, apply: Callable[..., Any], variables: Variables, image_size: int | None
    ) -> None:
        self.image_size = image_size or 0  # 0 for embeddings
        # A CPU is fastest while a batch's activations stay in its cache.
        pixels = (4 if dispatch.on_cpu() else 128) * 224 * 224
        self.batch_size = int(np.clip(pixels // max(self.image_size**2, 1), 1, 256))
        self._apply = dispatch.serial_kernel(in_float32(apply))
        self._turn = count()
        self.load(variables)

    def load(self, variables: Variables) -> None:
        self._copies = [jax.device_put(variables, device) for device in jax.local_devices()]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Outputs for at most `batch_size` inputs, from the next device in turn."""
        variables = self._copies[next(self._turn) % len(self._copies)]
        outputs = self._apply(variables, dispatch.pad_rows(inputs, self.batch_size))
        return np.asarray(outputs)[: len(inputs)]

    def workers(self, requested: int | None = None) -> int:
        """Threads that each read a batch and then wait for its outputs. Two spare fill the gaps."""
        return max(requested or dispatch.cores() + 2, dispatch.concurrent_calls())

    def over(
        self, items: Readable, rows: np.ndarray, description: str | None, workers: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(rows, outputs) for each batch in order, with a progress bar if it has a description."""

        def work(piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return piece, self(items.read(piece, self.image_size))

        pieces = batches.pieces(rows, self.batch_size)
        with progress.bar(description, len(rows), "item") as bar:
            for piece, outputs in batches.prefetch(work, pieces, self.workers(workers)):
                bar.update(len(piece))
                yield piece, outputs


class Coder:
    """A network's codes for rows of one set of items, under variables that may change."""

    def __init__(
        self, network: Network, items: Items, image_size: int, workers: int | None
    ) -> None:
        self.items, self.workers = items, workers
        self.forward = Forward(network.apply, {}, None if items.width else image_size)

    def __call__(self, variables: Variables, rows: np.ndarray) -> np.ndarray:
        """Real-valued codes. Each process encodes its share, and all get the whole."""
        self.forward.load(variables)
        own = processes.share_of_rows(rows)
        parts = [codes for _, codes in self.forward.over(self.items, own, "encoding", self.workers)]
        return processes.gather_rows(np.concatenate(parts), len(rows))
