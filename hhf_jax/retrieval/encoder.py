"""A trained network, ready to turn images or embeddings into codes."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hhf_jax import storage
from hhf_jax.data import images
from hhf_jax.data.embeddings import checked_vectors
from hhf_jax.data.items import Embeddings, Readable
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.hamming.packing import pack_signs
from hhf_jax.models import weights
from hhf_jax.models.network import Head, Network
from hhf_jax.training.encoding import Forward
from hhf_jax.training.run_folder import Run

Picture = str | os.PathLike[str] | Image.Image | np.ndarray


class Codes(np.ndarray):
    """An array that remembers which model made it, so that an index can refuse another's."""

    model_id: str | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.model_id = getattr(source, "model_id", None)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(function, types, args, kwargs)
        if function not in (np.concatenate, np.stack, np.vstack):
            return result
        makers = {getattr(part, "model_id", None) for part in args[0]} - {None}
        return marked(result, " and ".join(sorted(map(str, makers))) or None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return (
            array[()]
            if return_scalar or array.ndim == 0
            else super().__array_wrap__(array, context)
        )


def marked(array: np.ndarray, model_id: str | None) -> Codes:
    codes = array.view(Codes)
    codes.model_id = model_id
    return codes


@dataclass(frozen=True)
class Architecture:
    """All that is needed, besides weights, to compute codes."""

    bits: int
    backbone: str | None
    image_size: int
    input_width: int | None
    hidden: tuple[int, ...]
    code_norm: bool
    precision: str


class Encoder:
    """Made by `load`. It may be shared between threads."""

    def __init__(self, architecture: Architecture, variables: weights.Variables) -> None:
        self._architecture, self._variables = architecture, variables
        head = Head(architecture.bits, tuple(architecture.hidden), code_norm=architecture.code_norm)
        network = Network(head, architecture.backbone, architecture.precision)
        self._forward = Forward(network.apply, variables, architecture.image_size)
        self._weights_digest = weights.digest(variables)
        self._model_id = storage.digest(asdict(architecture), self._weights_digest)

    @property
    def bits(self) -> int:
        return self._architecture.bits

    @property
    def model_id(self) -> str:
        """A digest of the architecture and the weights. Codes compare only under one id."""
        return self._model_id

    def encode(self, inputs: Picture | Iterable[Picture], *, packed: bool = False) -> np.ndarray:
        """Real-valued codes [N, bits], or with `packed` their signs as `hamming.pack` gives them.

        `inputs` is one image or several, as paths, PIL images or uint8 arrays [H, W, channels].
        A run on embeddings takes [D] or [N, D]. An item's code never depends on the others.
        """
        items = self._items(inputs)
        latent = np.empty((len(items), self.bits), np.float32)
        for rows, outputs in self._forward.over(items, np.arange(len(items)), None):
            latent[rows] = outputs
        return marked(np.asarray(pack_signs(latent) if packed else latent), self.model_id)

    def _items(self, inputs: Any) -> Readable:
        width = self._architecture.input_width
        if width is None:
            return _Pictures(_several(inputs))
        vectors = np.atleast_2d(np.asarray(inputs))
        if vectors.shape[1:] != (width,):
            raise InputError(
                f"This model takes embeddings [N, {width}], and no images or other shapes."
            )
        return Embeddings(checked_vectors(vectors, "inputs"))

    def __repr__(self) -> str:
        takes = self._architecture.backbone or f"{self._architecture.input_width}-d embeddings"
        return f"<Encoder: {takes} to {self.bits} bits, model {self.model_id}>"


def load(run: str | os.PathLike[str]) -> Encoder:
    """The encoder of a run's latest checkpoint. It needs the run folder and nothing else."""
    opened = Run.open(Path(run))
    config, (variables, _) = opened.config, opened.trained()
    precision = config.precision if config.trains_backbone else "float32"
    architecture = Architecture(
        config.bits, config.backbone, config.image_size, opened.facts.input_width,
        config.hidden, config.code_norm, precision,
    )  # fmt: skip
    return Encoder(architecture, weights.with_backbone(variables, opened.frozen_backbone()))


def _several(inputs: Any) -> Any:
    if isinstance(inputs, str | os.PathLike | Image.Image):
        return [inputs]
    if hasattr(inputs, "shape") and np.asarray(inputs).dtype.kind not in "OU":
        array = np.asarray(inputs)
        return [array] if array.ndim <= 3 else array
    return list(inputs)


class _Pictures(Readable):
    def __init__(self, pictures: Any) -> None:
        self.pictures = pictures
        for picture in pictures:
            try:
                if isinstance(picture, Image.Image):
                    picture.load()  # here, since loading is not safe on several threads
            except (OSError, ValueError) as error:
                raise UnreadableImageError(f"Cannot read the image {picture}: {error}.") from error

    def __len__(self) -> int:
        return len(self.pictures)

    def read(self, rows: np.ndarray, size: int) -> np.ndarray:
        return np.stack([_pixels(self.pictures[row], size) for row in rows])


def _pixels(picture: Any, size: int) -> np.ndarray:
    if isinstance(picture, str | os.PathLike):
        return images.read(picture, size)
    if not isinstance(picture, Image.Image):
        array = np.asarray(picture)
        array = array[..., 0] if array.shape[2:] == (1,) else array
        if (
            array.dtype != np.uint8
            or array.shape[2:] not in ((), (3,), (4,))
            or array.ndim < 2
            or not array.size
        ):
            raise InputError(
                f"An image array must be uint8 [H, W], [H, W, 3] or [H, W, 4], from 0 to 255, not "
                f"{array.dtype} {array.shape}. Put channels last, and a batch as [N, H, W, C]."
            )
        picture = Image.fromarray(array)
    return images.resized(images.to_rgb(picture), size)
