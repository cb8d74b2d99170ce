"""Running a network over items, on all local devices, while threads read the next ones."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from hhf_jax import dispatch
from hhf_jax.data.items import DEVICE_FILTERS, Items
from hhf_jax.dispatch import pieces, prefetch
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.precision import in_precision
from hhf_jax.models.variables import Variables
from hhf_jax.system import processes, progress

Batches = Iterator[tuple[np.ndarray, np.ndarray]]  # rows, and an output for each

# The pixels in a batch. A CPU is fastest while a batch's activations stay in its cache. An
# accelerator has two sizes: one that fills it, and a small one, to which a lone query is padded.
CPU_PIXELS = 224 * 224
ACCELERATOR_PIXELS = 128 * 224 * 224
ACCELERATOR_IMAGES = 512  # at most
FEW_IMAGES = 8
ACCELERATOR_ROWS = 4096  # of features or embeddings
# A CPU repacks a transformer's large weights for every batch, and two images share that cost.
CPU_TRANSFORMER_IMAGES = 2  # at least


def batch_sizes(image_size: int, transformer: bool, rows: int) -> tuple[int, int]:
    """Return the batch's size for a few items and for many. HHF_ENCODE_BATCH sets both for images.

    `rows` is the size for a few features or embeddings, which have an `image_size` of 0.
    """
    if not image_size:
        return rows, rows if dispatch.on_cpu() else ACCELERATOR_ROWS
    if text := os.environ.get("HHF_ENCODE_BATCH"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"HHF_ENCODE_BATCH is {text!r}. Set it to a number of images, from 1.")
        return int(text), int(text)
    if dispatch.on_cpu():
        size = int(np.clip(CPU_PIXELS // image_size**2, 1, rows))
        return size, max(size, CPU_TRANSFORMER_IMAGES) if transformer else size
    many = int(np.clip(ACCELERATOR_PIXELS // image_size**2, 1, ACCELERATOR_IMAGES))
    return min(FEW_IMAGES, many), many


class Forward:
    """`apply(variables, inputs)`, on batches of at most two sizes, so that it compiles little.

    An item's output does not depend on what else is in its batch.
    """

    def __init__(
        self,
        apply: Callable[..., Any],
        variables: Any,
        image_size: int | None,
        most: int = 256,
        precision: str = "float32",
        backbone: Backbone | None = None,
        enlarges: bool = False,
        small_batch: int | None = None,
    ) -> None:
        """With `enlarges`, small images are enlarged on the device, which rounds in its own way.

        A few items are padded to `small_batch`, which by default suits the device.
        """
        self.image_size = image_size or 0  # 0 for embeddings
        self.resampling = backbone.resampling if backbone else "bilinear"
        self.enlarges = enlarges
        transformer = backbone is not None and backbone.is_transformer
        usual_small_batch, self.batch_size = batch_sizes(self.image_size, transformer, most)
        self.small_batch = small_batch or usual_small_batch

        def resized(variables: Any, inputs: Any) -> Any:
            if enlarges and inputs.shape[1:3] != (image_size, image_size):
                inputs = _enlarged(inputs, self.image_size, self.resampling)
            return apply(variables, inputs)

        ynnpack = transformer or precision != "float32"
        self.compiled = dispatch.kernel(
            in_precision(resized, precision), threads=False, ynnpack=ynnpack
        )
        self.load(variables)

    def load(self, variables: Variables) -> None:
        self._copies = [jax.device_put(variables, device) for device in jax.local_devices()]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs. A lone batch goes to the first device, so that it compiles once."""
        size = self._batch_for(len(inputs))
        if len(inputs) <= size:
            return self._on_device(0, inputs, size)
        parts = enumerate(pieces(inputs, size))
        return np.concatenate([self._on_device(*part, size) for part in parts])

    def _batch_for(self, count: int) -> int:
        return self.batch_size if 2 * count > self.batch_size else self.small_batch

    def _on_device(self, number: int, inputs: np.ndarray, size: int) -> np.ndarray:
        """Return the outputs of a call's batch of this number. The devices take them in turn."""
        variables = self._copies[number % len(self._copies)]
        outputs = self.compiled(variables, dispatch.pad_rows(inputs, size))
        return np.asarray(outputs)[: len(inputs)]

    def workers(self, requested: int | None = None) -> int:
        """Return the number of threads. The default is the cores plus two, to keep devices busy."""
        return max(requested or dispatch.cores() + 2, dispatch.concurrent_calls())

    def over(
        self,
        items: Items,
        rows: np.ndarray,
        description: str | None,
        workers: int | None = None,
        *,
        skipping: bool = False,
    ) -> Batches:
        """Yield each batch in order, with a progress bar if there is a `description`.

        With `skipping`, an unreadable image is left out with a warning.
        """
        size = self._batch_for(len(rows))
        batch_count = -(-len(rows) // size)
        small = items.small_images(self.image_size, self.resampling) if self.enlarges else None
        threads = self.workers(workers)
        # With fewer batches than threads, several threads decode each batch.
        decoders = threads // max(batch_count, 1) if self.image_size else 1

        def read(part: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            try:
                return part, items.read(part, self.image_size, self.resampling)
            except UnreadableImageError as error:
                if not skipping:
                    raise
                progress.warn(f"{error} Skipped.")
                return None

        def work(task: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
            number, piece = task
            if small is not None:
                return piece, self._on_device(number, small[piece], size)
            parts = pieces(piece, 1) if skipping or decoders > 1 else [piece]
            found = list(filter(None, _thread_map(read, parts, min(decoders, len(piece)))))
            if not found:
                return None
            readable, inputs = _joined(found)
            return readable, self._on_device(number, inputs, size)

        tasks = enumerate(pieces(rows, size))
        with progress.bar(description, len(rows), "item") as bar:
            for piece, outputs in filter(None, _thread_map(work, tasks, min(threads, batch_count))):
                bar.update(len(piece))
                yield piece, outputs


def _enlarged(images: Any, size: int, resampling: str) -> Any:
    """Enlarge one axis at a time. Without autotuning, XLA cannot compile both at once for a GPU."""
    count, height, _, channels = images.shape
    images = images.astype(np.float32)
    for shape in ((count, height, size, channels), (count, size, size, channels)):
        images = jax.image.resize(images, shape, DEVICE_FILTERS[resampling], precision="default")
        images = jax.lax.optimization_barrier(images)
    return images.clip(0, 255)


def _thread_map(work: Callable[[Any], Any], tasks: Iterable[Any], threads: int) -> Iterable[Any]:
    return prefetch(work, tasks, threads) if threads > 1 else map(work, tasks)


def _joined(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    if len(parts) == 1:
        return parts[0]
    rows, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return rows, values


def regrouped(parts: Batches, size: int) -> Batches:
    """Yield the same rows in batches of at least `size`. The last may be smaller."""
    pending: list[tuple[np.ndarray, np.ndarray]] = []
    for part in parts:
        pending.append(part)
        if sum(len(rows) for rows, _ in pending) >= size:
            yield _joined(pending)
            pending = []
    if pending:
        yield _joined(pending)


class RowEncoder:
    """Computes a network's codes for rows of one set of items, under variables that may change."""

    def __init__(
        self, model: Architecture, module: Any, items: Items, workers: int | None, *, whole: bool
    ) -> None:
        """Take the `whole` network of the `model`, or its head alone if the items are features."""
        self.items = items
        self.workers = workers
        apply = model.network(module, whole=whole).apply
        if items.width:
            self.forward = Forward(apply, {}, None)
        else:
            self.forward = Forward(
                apply,
                {},
                model.image_size,
                precision=model.precision,
                backbone=model.body(module),
                enlarges=not dispatch.on_cpu(),
            )

    def __call__(self, variables: Variables, rows: np.ndarray) -> np.ndarray:
        """Return real-valued codes. Each process encodes its share, and all get the whole."""
        self.forward.load(variables)
        own = processes.share_of_rows(rows)
        parts = [codes for _, codes in self.forward.over(self.items, own, "encoding", self.workers)]
        return processes.gather_rows(np.concatenate(parts), len(rows))
