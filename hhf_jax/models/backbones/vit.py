"""Vision Transformers: DINOv2 and Google's ViT, with the layer names of DINOv2's hub files."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhf_jax.models.convolution import convolve

HEAD_WIDTH = 64
SMALL = nn.initializers.truncated_normal(0.02)


class Embeddings(nn.Module):
    """Make a class token, and a token for each whole patch. Leftover edge pixels are dropped."""

    width: int
    patch: int
    grid: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        count = len(x)
        patch = self.patch
        side = x.shape[1] // self.patch
        x = x[:, : side * patch, : side * patch].reshape(count, side, patch, side, patch, 3)
        project = nn.DenseGeneral(
            self.width, (3, 4, 5), kernel_init=SMALL, name="patch_embeddings.projection"
        )
        patches = project(x.swapaxes(2, 3))
        token = self.param("cls_token", SMALL, (1, 1, self.width))
        stored = self.param("position_embeddings", SMALL, (1, 1 + self.grid**2, self.width))
        resize = _bicubic(self.grid, side)
        rows = (resize @ stored[0, 1:].reshape(self.grid, -1)).reshape(side, self.grid, -1)
        patches += (np.tile(resize, (side, 1, 1)) @ rows)[None]
        first = jnp.broadcast_to(token + stored[:, :1], (count, 1, self.width))
        return jnp.concatenate([first, patches.reshape(count, side**2, -1)], 1).astype(x.dtype)


def _bicubic(old: int, new: int) -> np.ndarray:
    """Return PyTorch's resampling matrix [new, old]. Its cubic has a = −0.75, and JAX's −0.5."""
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    t = np.abs(taps - centres[:, None])
    shares = np.where(t <= 1, (1.25 * t - 2.25) * t**2 + 1, -0.75 * (t - 1) * (t - 2) ** 2)
    matrix = np.zeros((new, old), np.float32)
    np.add.at(matrix, (np.arange(new)[:, None], taps.clip(0, old - 1)), shares)
    return matrix


class Dense(nn.Module):
    """A dense layer that multiplies in bfloat16 when its kernel is bfloat16, as `Conv` does."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", SMALL, (x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,)).astype(x.dtype)
        if kernel.dtype == jnp.bfloat16:
            products = convolve(x[None], kernel[None, None], 1, ((0, 0), (0, 0)))[0]
        else:
            products = x @ kernel.astype(x.dtype)
        return products + bias[None, None]


class Block(nn.Module):
    """Apply attention and an MLP to tokens [N, T, D], and return the first `kept` of them."""

    epsilon: float
    layer_scale: bool

    @nn.compact
    def __call__(self, x: Array, kept: int | None = None) -> Array:
        width = x.shape[-1]

        def scaled(y: Array, name: str) -> Array:
            if not self.layer_scale:
                return y
            gain = self.param(f"{name}.lambda1", nn.initializers.ones, (width,))
            return y * gain.astype(y.dtype)[None, None]

        y = layer_norm(x, self.epsilon, "norm1")
        query = Dense(width, name="attention.attention.query")(y[:, :kept])
        key = Dense(width, name="attention.attention.key")(y)
        value = Dense(width, name="attention.attention.value")(y)
        y = Dense(width, name="attention.output.dense")(_attention(query, key, value))
        x = x[:, :kept] + scaled(y, "layer_scale1")
        y = Dense(4 * width, name="mlp.fc1")(layer_norm(x, self.epsilon, "norm2"))
        return x + scaled(Dense(width, name="mlp.fc2")(gelu(y)), "layer_scale2")


def layer_norm(x: Array, epsilon: float, name: str) -> Array:
    return nn.LayerNorm(epsilon, x.dtype, use_fast_variance=False, name=name)(x)


def gelu(x: Array) -> Array:
    """Return the exact GELU. JAX's own goes through erfc, which costs a CPU much more than erf."""
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def _attention(query: Array, key: Array, value: Array) -> Array:
    """Return multi-head attention for inputs [N, T, D].

    The softmax's division is left until the values are mixed, when there are fewer numbers.
    """
    q, k, v = (x.reshape(*x.shape[:2], -1, HEAD_WIDTH).swapaxes(1, 2) for x in (query, key, value))
    scores = (q * HEAD_WIDTH**-0.5 @ k.swapaxes(2, 3)).astype(jnp.float32)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(3, keepdims=True)))
    mixed = weights.astype(v.dtype) @ v / weights.sum(3, keepdims=True)
    return mixed.swapaxes(1, 2).reshape(query.shape).astype(query.dtype)


class VisionTransformer(nn.Module):
    """Turn normalised square images [N, S, S, 3] into the class token's features."""

    width: int
    patch: int = 14  # pixels a side
    grid: int = 37  # patches a side in the stored position embeddings
    epsilon: float = 1e-6
    layer_scale: bool = True
    depth: int = 12

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        x = Embeddings(self.width, self.patch, self.grid, name="embeddings")(x)
        for number in range(self.depth):
            block = Block(self.epsilon, self.layer_scale, name=f"encoder.layer.{number}")
            x = block(x, 1 if number == self.depth - 1 else None)  # the last skips the patches
        return layer_norm(x, self.epsilon, "layernorm")[:, 0]


class DINOv2Small(VisionTransformer):
    """DINOv2's ViT-S/14. It turns normalised square images into features [N, 384]."""

    width: int = 384


class DINOv2Base(VisionTransformer):
    """DINOv2's ViT-B/14. It turns normalised square images into features [N, 768]."""

    width: int = 768


class ViTBase(VisionTransformer):
    """Google's ViT-B/16. It turns normalised square images into features [N, 768]."""

    width: int = 768
    patch: int = 16
    grid: int = 14
    epsilon: float = 1e-12
    layer_scale: bool = False


DINOV2_SMALL = DINOv2Small(parent=None)
DINOV2_BASE = DINOv2Base(parent=None)
VIT_BASE = ViTBase(parent=None)
