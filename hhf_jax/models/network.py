"""A backbone and a head: images or embeddings in, real-valued codes out."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from hhf_jax.losses.terms import unit
from hhf_jax.models.backbones import Backbone
from hhf_jax.models.layers import BatchNorm, Linear, SlicedLinear, Training, dropout
from hhf_jax.models.mixer import Mixer


class Head(nn.Module):
    """Dropout, then Linear, BatchNorm and ReLU for each hidden width, then Linear(bits).

    If its statistics include a `centre`, it first subtracts that.

    With `wide_bits`, it standardises its input, and its last layer gives a code of that length.
    Training sees this wide code. Outside training, the `Mixer` in its statistics shortens the code.
    """

    bits: int
    hidden: tuple[int, ...] = ()
    dropout: float = 0.0
    code_norm: bool = False
    slice_width: int = 0  # for DNNH: each bit comes from its own slice of this many features
    wide_bits: int = 0
    unit_length: bool = False  # scale each input to a length of 1 first

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        width = self.wide_bits or self.bits
        if self.unit_length:
            x = unit(x / jnp.maximum(jnp.abs(x).max(1, keepdims=True), 1e-30))
        if self.has_variable("batch_stats", "centre"):
            x = x - self.get_variable("batch_stats", "centre")[None]
        if self.wide_bits:
            x = BatchNorm(name="input_norm")(x, training)
        x = dropout(x, self.dropout, training, stream=1)
        for number, hidden_width in enumerate(self.hidden):
            x = Linear(hidden_width, name=f"hidden{number}")(x)
            x = nn.relu(BatchNorm(name=f"norm{number}")(x, training))
        if self.slice_width:
            x = nn.relu(Linear(width * self.slice_width, name="slices")(x))
            x = SlicedLinear(name="output")(x.reshape(len(x), width, self.slice_width))
        else:
            x = Linear(width, name="output")(x)
        if self.code_norm:
            x = BatchNorm(name="code_norm")(x, training)
        if self.wide_bits and training is None and not self.is_initializing():
            x = Mixer(**self.get_variable("batch_stats", "mixer"))(x)
        return x


class Network(nn.Module):
    """Takes uint8 images [N, H, W, 3], or embeddings [N, D]. With no head it gives features."""

    head: Head | None
    backbone: Backbone | None = None
    dtype: str = "float32"  # of the backbone's activations; weights and the head stay float32
    stored_statistics: bool = False  # the backbone runs in inference mode, even in training

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        if self.backbone is not None:
            body = self.backbone.module.clone(parent=self, name="body")
            x = self.backbone.normalise(x).astype(self.dtype)
            x = self.backbone.run(body, x, None if self.stored_statistics else training)
        x = x.astype(jnp.float32)
        return x if self.head is None else self.head(x, training)
