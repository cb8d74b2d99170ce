"""DINOv2 with token merging (Bolya et al., ICLR 2023), for `tune_features.py` to try.

After its attention, each block averages the pairs of tokens whose keys are most alike. A merged
token counts as many times as the patches that it holds.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from hhf_jax.models.backbones import vit


def merge(x: Array, sizes: Array, keys: Array, count: int) -> tuple[Array, Array]:
    """Merge `count` odd tokens of x [T, D] into even ones. The class token takes no part."""
    keys /= jnp.linalg.norm(keys, axis=1, keepdims=True)
    likeness = keys[1::2] @ keys[2::2].T
    order = jnp.argsort(-likeness.max(1))
    merged, kept = order[:count], order[count:]
    targets = 1 + likeness[merged].argmax(1)

    def summed(values: Array) -> Array:
        odd = values[1::2]
        return jnp.concatenate([values[::2].at[targets].add(odd[merged]), odd[kept]])

    return summed(x * sizes[:, None]) / summed(sizes)[:, None], summed(sizes)


class MergingBlock(nn.Module):
    merged: int

    @nn.compact
    def __call__(self, x: Array, sizes: Array, kept: int | None) -> tuple[Array, Array]:
        width = x.shape[-1]
        gains = [
            self.param(f"layer_scale{n}.lambda1", nn.initializers.ones, (width,)) for n in "12"
        ]
        y = vit.layer_norm(x, 1e-6, "norm1")
        q, k, v = (
            vit.Dense(width, name=f"attention.attention.{name}")(rows)
            .reshape(*rows.shape[:2], -1, vit.HEAD_WIDTH)
            .swapaxes(1, 2)
            for name, rows in (("query", y[:, :kept]), ("key", y), ("value", y))
        )
        scores = q * vit.HEAD_WIDTH**-0.5 @ k.swapaxes(2, 3)
        weights = jnp.exp(scores - scores.max(3, keepdims=True))
        counts = sizes[:, None, :, None]
        y = (weights @ (v * counts) / (weights @ counts)).swapaxes(1, 2).reshape(len(x), -1, width)
        x = x[:, :kept] + gains[0] * vit.Dense(width, name="attention.output.dense")(y)
        if not kept:
            count = min(self.merged, x.shape[1] // 2 - 1)
            x, sizes = jax.vmap(merge, (0, 0, 0, None))(x, sizes, k.mean(1), count)
        y = vit.Dense(4 * width, name="mlp.fc1")(vit.layer_norm(x, 1e-6, "norm2"))
        return x + gains[1] * vit.Dense(width, name="mlp.fc2")(vit.gelu(y)), sizes


class MergingTransformer(vit.VisionTransformer):
    merged: int = 0  # how many tokens each block removes

    @nn.compact
    def tokens(self, x: Array, kept: int | None = None) -> Array:
        x = vit.Embeddings(self.width, self.patch, self.grid, name="embeddings")(x)
        sizes = jnp.ones(x.shape[:2])
        for number in range(self.depth):
            block = MergingBlock(self.merged, name=f"encoder.layer.{number}")
            x, sizes = block(x, sizes, kept if number == self.depth - 1 else None)
        return vit.layer_norm(x, self.epsilon, "layernorm")
