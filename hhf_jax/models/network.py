"""A backbone and a head: images or embeddings in, real-valued codes out."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from hhf_jax import fitted
from hhf_jax.errors import InputError
from hhf_jax.losses.terms import unit
from hhf_jax.models import precision
from hhf_jax.models.backbones import BACKBONES, Backbone, built_in_name, mode_keywords
from hhf_jax.models.layers import BatchNorm, Dropout, Linear, SlicedLinear
from hhf_jax.models.mixer import Mixer


class HashNetwork(nn.Module):
    """A backbone, called `body`, and a `head` that turns its features into real-valued codes.

    It takes images [N, H, W, 3] with pixels from 0 to 255, of any type, and normalises them as the
    backbone expects. With no backbone it takes embeddings [N, D]. It gives codes [N, bits], whose
    signs are the bits. By default the head is one linear layer, as in the paper.

    >>> import jax
    >>> from hhf_jax.models import ResNet18
    >>> model = HashNetwork(ResNet18(), bits=12)
    >>> images = jnp.zeros((2, 32, 32, 3), jnp.uint8)
    >>> codes, variables = jax.eval_shape(model.init_with_output, jax.random.key(0), images)
    >>> codes.shape, sorted(variables["params"])
    ((2, 12), ['body', 'head'])
    """

    body: nn.Module | None
    bits: int
    hidden: tuple[int, ...] = ()  # the widths of the head's hidden layers
    dropout: float = 0.0  # the share of the features that training drops
    code_norm: bool = False  # the head ends with BatchNorm
    # Three means and three deviations, of pixels from 0 to 1. The default is that of a built-in
    # backbone's published weights. Any other backbone is given pixels from −1 to 1.
    normalisation: tuple[float, ...] = ()
    # The type of the backbone's activations. The weights and the head stay float32. On a CPU,
    # "bfloat16 products" is faster than "bfloat16": it rounds only the convolutions' operands.
    dtype: str = "float32"
    stored_statistics: bool = False  # the backbone runs as in evaluation, even in training
    slice_width: int = 0  # for DNNH: each bit comes from its own slice of this many features
    wide_bits: int = 0  # see `Head`
    unit_length: bool = False  # each embedding is first scaled to a length of 1

    @nn.compact
    def __call__(self, inputs: Array, train: bool = False) -> Array:
        head = Head(
            self.bits,
            self.hidden,
            self.dropout,
            self.code_norm,
            self.slice_width,
            self.wide_bits,
            self.unit_length,
            name="head",
        )
        return head(self.features(inputs, train), train)

    def features(self, inputs: Array, train: bool = False) -> Array:
        """Return the backbone's features [N, D], as in `model.apply(..., method="features")`."""
        if self.body is None:
            return inputs.astype(jnp.float32)
        backbone = BACKBONES.get(built_in_name(self.body) or "", Backbone(None))
        normalised = backbone.with_preprocessing(None, self.normalisation).normalise(inputs)
        mode = mode_keywords(self.body, train and not self.stored_statistics)
        with precision.convolving_in(self.dtype):
            features = self.body(normalised.astype(precision.activations(self.dtype)), **mode)
        return features.astype(jnp.float32)


class Head(nn.Module):
    """Dropout, then Linear, BatchNorm and ReLU for each hidden width, then Linear(bits).

    If its statistics include a `centre`, it first subtracts that. If they include a `fitted` code,
    that code is the whole head.

    With `wide_bits`, it standardises its input, and its last layer gives a code of that length.
    Training sees this wide code. Outside training, a `Mixer` shortens it to `bits`: it sums the
    classes' short codewords, each weighted by how near the wide code is to that class's proxy. The
    mixer gets no gradients, and so is kept with the statistics.
    """

    bits: int
    hidden: tuple[int, ...]
    dropout: float
    code_norm: bool
    slice_width: int
    wide_bits: int
    unit_length: bool

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        if self.has_variable("batch_stats", "fitted"):
            return fitted.encode(fitted.FittedCode(**self.get_variable("batch_stats", "fitted")), x)
        width = self.wide_bits or self.bits
        if self.unit_length:
            x = unit(x / jnp.maximum(jnp.abs(x).max(1, keepdims=True), 1e-30))
        if self.has_variable("batch_stats", "centre"):
            x = x - self.get_variable("batch_stats", "centre")[None]
        if self.wide_bits:
            x = BatchNorm(name="input_norm")(x, train)
        x = Dropout(self.dropout, stream=1)(x, train)
        for number, hidden_width in enumerate(self.hidden):
            x = Linear(hidden_width, name=f"hidden{number}")(x)
            x = nn.relu(BatchNorm(name=f"norm{number}")(x, train))
        if self.slice_width:
            x = nn.relu(Linear(width * self.slice_width, name="slices")(x))
            x = SlicedLinear(name="output")(x.reshape(len(x), width, self.slice_width))
        else:
            x = Linear(width, name="output")(x)
        if self.code_norm:
            x = BatchNorm(name="code_norm")(x, train)
        if not self.wide_bits or train or self.is_initializing():
            return x
        if not self.has_variable("batch_stats", "mixer"):
            raise InputError(
                "A wide head needs the codewords that hhf_jax.train makes for it. Take the "
                "variables from hhf_jax.restore(run), or leave out wide_bits."
            )
        return Mixer(**self.get_variable("batch_stats", "mixer"))(x)
