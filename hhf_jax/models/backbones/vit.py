"""DINOv2's Vision Transformer, with the layer names of its files on the Hugging Face hub."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax.models.layers import Training

PATCH = 14
GRID = 37  # patches a side in the stored position embeddings: 518 px
HEAD_WIDTH = 64
SMALL = nn.initializers.truncated_normal(0.02)


def _layers(x: Array) -> tuple[partial[nn.Dense], partial[nn.LayerNorm]]:
    """Dense and LayerNorm, computing in the type of `x`."""
    norm = partial(nn.LayerNorm, epsilon=1e-6, dtype=x.dtype, use_fast_variance=False)
    return partial(nn.Dense, kernel_init=SMALL, dtype=x.dtype), norm


class Embeddings(nn.Module):
    """A class token, and one for each whole patch. Pixels beyond the last patch are left out."""

    width: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        count, side = len(x), x.shape[1] // PATCH
        x = x[:, : side * PATCH, : side * PATCH].reshape(count, side, PATCH, side, PATCH, 3)
        project = nn.DenseGeneral(
            self.width, (3, 4, 5), kernel_init=SMALL, name="patch_embeddings.projection"
        )
        patches = project(x.swapaxes(2, 3))
        token = self.param("cls_token", SMALL, (1, 1, self.width))
        stored = self.param("position_embeddings", SMALL, (1, 1 + GRID**2, self.width))
        resize, grid = _bicubic(GRID, side), stored[:, 1:].reshape(1, GRID, GRID, -1)
        patches += jnp.einsum("ia,jb,nabd->nijd", resize, resize, grid)
        first = jnp.broadcast_to(token + stored[:, :1], (count, 1, self.width))
        return jnp.concatenate([first, patches.reshape(count, side**2, -1)], 1).astype(x.dtype)


def _bicubic(old: int, new: int) -> np.ndarray:
    """[new, old]: PyTorch's resampling, whose cubic has a = −0.75 where JAX's has −0.5."""
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    t = np.abs(taps - centres[:, None])
    shares = np.where(t <= 1, (1.25 * t - 2.25) * t**2 + 1, -0.75 * (t - 1) * (t - 2) ** 2)
    matrix = np.zeros((new, old), np.float32)
    np.add.at(matrix, (np.arange(new)[:, None], taps.clip(0, old - 1)), shares)
    return matrix


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        width, (dense, norm) = x.shape[-1], _layers(x)

        def scaled(y: Array, name: str) -> Array:
            gain = self.param(f"{name}.lambda1", nn.initializers.ones, (width,))
            return y * gain.astype(y.dtype)[None, None]

        y = norm(name="norm1")(x)
        heads = [
            dense(width, name=f"attention.attention.{role}")(y).reshape(
                *x.shape[:2], -1, HEAD_WIDTH
            )
            for role in ("query", "key", "value")
        ]
        y = jax.nn.dot_product_attention(*heads).reshape(x.shape)
        x += scaled(dense(width, name="attention.output.dense")(y), "layer_scale1")
        y = nn.gelu(dense(4 * width, name="mlp.fc1")(norm(name="norm2")(x)), approximate=False)
        return x + scaled(dense(width, name="mlp.fc2")(y), "layer_scale2")


class VisionTransformer(nn.Module):
    """Normalised square images [N, S, S, 3] to the class token's features."""

    width: int
    depth: int = 12

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        x = Embeddings(self.width, name="embeddings")(x)
        for number in range(self.depth):
            x = Block(name=f"encoder.layer.{number}")(x)
        return _layers(x)[1](name="layernorm")(x[:, 0])


DINOV2_SMALL = VisionTransformer(384)
DINOV2_BASE = VisionTransformer(768)
