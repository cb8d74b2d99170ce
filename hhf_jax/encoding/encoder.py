"""A trained network, ready to turn images or embeddings into codes."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax.arrays import AnyArray, as_array, is_traced, on_host
from hhf_jax.data.images import Picture
from hhf_jax.data.items import Embeddings, Items, as_rows, checked_vectors
from hhf_jax.data.pixels import UNIT_CEILING
from hhf_jax.data.python_inputs import Pictures, several
from hhf_jax.encoding.forward import regrouped
from hhf_jax.encoding.model import HEAD_BATCH, Model
from hhf_jax.errors import InputError
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.models.precision import in_precision, prepared
from hhf_jax.models.variables import Variables
from hhf_jax.system import progress


class Codes(np.ndarray):
    """An array that remembers which model made it, so that an index can refuse another's."""

    model_id: str | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.model_id = getattr(source, "model_id", None)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return marked, (np.asarray(self), self.model_id)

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


class Encoder:
    """A trained model, as `load` gives it. It may be shared between threads, and pickled."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def bits(self) -> int:
        return self._model.architecture.bits

    @property
    def model_id(self) -> str:
        """Return a digest of the architecture and weights. Only codes of one id can be compared."""
        return self._model.id

    @property
    def variables(self) -> Variables:
        """Return Flax's `params` and `batch_stats`, each with `head` and any backbone's `body`."""
        return jax.tree.map(jnp.asarray, self._model.variables)

    def apply(self, variables: Variables, inputs: AnyArray) -> Array:
        """Compute real-valued codes [..., bits], as a pure function for jit, grad and vmap.

        `inputs` are embeddings [..., D], or images at the model's size: [..., S, S, C] with 1, 3
        or 4 channels, or grey [S, S] or [N, S, S]. As in `encode`, each image runs from 0 to 255
        or from 0 to 1. To differentiate by the pixels, give them as floats.
        """
        inputs = jnp.asarray(as_array(inputs))
        shape = self._model.architecture.input_shape
        if self._model.takes_images:
            inputs = _as_rgb(inputs, shape[0])
        if inputs.shape[-len(shape) :] != shape:
            raise InputError(
                f"apply takes [..., {', '.join(map(str, shape))}], not {inputs.shape}. Resize "
                "images first, or give them to encode."
            )
        precision = self._model.architecture.precision
        apply = in_precision(self._model.network.apply, precision)
        codes = apply(prepared(variables, precision), inputs.reshape(-1, *shape))
        return codes.reshape(*inputs.shape[: -len(shape)], self.bits)

    def encode(self, inputs: Picture | Iterable[Picture], *, packed: bool = False) -> np.ndarray:
        """Compute real-valued codes [N, bits], or with `packed` their signs as `hamming.pack` does.

        `inputs` is one picture or several, in any form that `train` takes: paths, open files,
        bytes, PIL images, or grey, RGB or RGBA arrays from 0 to 255 or from 0 to 1. A run on
        embeddings takes [D] or [N, D]. An item's code never depends on the others.
        """
        model = self._model
        items = self._items(inputs)
        latent = np.empty((len(items), self.bits), np.float32)
        rows = np.arange(len(items))
        if model.architecture.backbone is None:
            for piece, codes in model.head.over(items, rows, None):
                latent[piece] = codes
        else:
            extracted = model.extractor.forward.over(items, rows, None)
            for piece, features in regrouped(extracted, HEAD_BATCH):
                latent[piece] = model.head(features)
        return marked(np.asarray(pack_flags(latent >= 0) if packed else latent), self.model_id)

    def _items(self, inputs: Any) -> Items:
        width = self._model.architecture.input_width
        if width is None:
            return Pictures(several(inputs), self._model.architecture.quirks)
        vectors = as_rows(np.atleast_2d(on_host(inputs, "inputs")))
        if vectors.shape[1:] != (width,):
            raise InputError(
                f"This model takes embeddings [N, {width}], and no images or other shapes."
            )
        return Embeddings(checked_vectors(vectors, "inputs"))

    def __repr__(self) -> str:
        plan = self._model.architecture
        takes = plan.backbone or f"{plan.input_width}-d embeddings"
        return f"<Encoder: {takes} to {self.bits} bits, model {self.model_id}>"


def _as_rgb(images: Array, size: int) -> Array:
    """Convert images to RGB from 0 to 255, as the reader does, but traceably and differentiably."""
    if images.shape[-3:] not in [(size, size, channels) for channels in (1, 3, 4)]:
        if images.ndim > 3 or images.shape[-2:] != (size, size):
            return images  # the caller refuses it
        images = images[..., None]
    if images.dtype != jnp.uint8:
        images = images.astype(jnp.float32)
        if not is_traced(images) and images.size and images.min() < -images.max() / 4:
            progress.warn_once(
                "These images look normalised. apply takes them from 0 to 255, or from 0 to 1."
            )
        high = images.max((-3, -2, -1), keepdims=True)
        images = jnp.where((high > 0) & (high < UNIT_CEILING), 255 * images, images)
    if images.shape[-1] == 4:
        opacity = images[..., 3:] / 255
        images = images[..., :3] * opacity + 255 * (1 - opacity)
    return jnp.broadcast_to(images, (*images.shape[:-1], 3))


def model_of(encoder: Encoder) -> Model:
    """Return an encoder's model. This is a function because an attribute would look public."""
    return encoder._model
