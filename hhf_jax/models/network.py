"""A backbone and a head: images or embeddings in, real-valued codes out."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.layers import BatchNorm, Linear, Training, dropout


class Head(nn.Module):
    """Dropout, then Linear, BatchNorm and ReLU for each hidden width, then Linear(bits)."""

    bits: int
    hidden: tuple[int, ...] = ()
    dropout: float = 0.0
    code_norm: bool = False

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        x = dropout(x, self.dropout, training, stream=1)
        for number, width in enumerate(self.hidden):
            x = Linear(width, name=f"hidden{number}")(x)
            x = nn.relu(BatchNorm(name=f"norm{number}")(x, training))
        x = Linear(self.bits, name="output")(x)
        return BatchNorm(name="code_norm")(x, training) if self.code_norm else x


class Network(nn.Module):
    """Takes uint8 images [N, H, W, 3], or features [N, D] when `backbone` is None."""

    head: Head
    backbone: str | None = None
    dtype: str = "float32"  # of the backbone's activations; weights and the head stay float32
    stored_statistics: bool = False  # the backbone's BatchNorm ignores the batch, in training too

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        if self.backbone is not None:
            backbone = BACKBONES[self.backbone]
            body = backbone.module.clone(parent=self, name="body")
            x = backbone.normalise(x).astype(self.dtype)
            x = body(x, None if self.stored_statistics else training)
        return self.head(x.astype(jnp.float32), training)
