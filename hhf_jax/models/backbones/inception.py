"""Inception-v3, the paper's "GoogLeNet", with torchvision's layer names and no auxiliary head."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from hhf_jax.models.convolution import average_pool, max_pool
from hhf_jax.models.layers import BatchNorm, Conv, Dropout

Size = int | tuple[int, int]
ROW = (1, 7)
COLUMN = (7, 1)


class Unit(nn.Module):
    """Convolution, BatchNorm, ReLU.

    A `pooled` unit stands for average pooling and then a 1×1 convolution. The two commute, so it
    pools last, when there are far fewer channels. A `halved` unit is followed by max pooling. That
    commutes with ReLU, which therefore comes last, on a quarter of the pixels.
    """

    features: int
    size: Size
    stride: int = 1
    padding: str = "half"
    pooled: bool = False
    halved: bool = False

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        x = Conv(self.features, self.size, self.stride, self.padding, name="conv")(x)
        x = average_pool(x) if self.pooled else x
        x = BatchNorm(epsilon=1e-3, name="bn")(x, train)
        return nn.relu(max_pool(x) if self.halved else x)


class Mixed(nn.Module):
    """Parallel branches, concatenated. `kind` is the block's letter in torchvision."""

    kind: str
    width: int = 0  # of the pooling branch in A, and of the 7×7 branches in C

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        def branch(name: str, x: Array, *plan: tuple[int, Size], halve: bool = False) -> Array:
            for number, (features, size) in enumerate(plan, 1):
                stride, padding = (2, "valid") if halve and number == len(plan) else (1, "half")
                suffix = f"_{number}" if len(plan) > 1 else ""
                x = Unit(features, size, stride, padding, name=f"branch{name}{suffix}")(x, train)
            return x

        def fork(name: str, x: Array) -> list[Array]:
            return [branch(f"{name}a", x, (384, (1, 3))), branch(f"{name}b", x, (384, (3, 1)))]

        def pool(features: int) -> Array:
            return Unit(features, 1, pooled=True, name="branch_pool")(x, train)

        w = self.width
        if self.kind == "A":
            branches = [
                branch("1x1", x, (64, 1)),
                branch("5x5", x, (48, 1), (64, 5)),
                branch("3x3dbl", x, (64, 1), (96, 3), (96, 3)),
                pool(w),
            ]
        elif self.kind == "B":
            branches = [
                branch("3x3", x, (384, 3), halve=True),
                branch("3x3dbl", x, (64, 1), (96, 3), (96, 3), halve=True),
                max_pool(x),
            ]
        elif self.kind == "C":
            branches = [
                branch("1x1", x, (192, 1)),
                branch("7x7", x, (w, 1), (w, ROW), (192, COLUMN)),
                branch("7x7dbl", x, (w, 1), (w, COLUMN), (w, ROW), (w, COLUMN), (192, ROW)),
                pool(192),
            ]
        elif self.kind == "D":
            branches = [
                branch("3x3", x, (192, 1), (320, 3), halve=True),
                branch("7x7x3", x, (192, 1), (192, ROW), (192, COLUMN), (192, 3), halve=True),
                max_pool(x),
            ]
        else:
            branches = [
                branch("1x1", x, (320, 1)),
                *fork("3x3_2", branch("3x3_1", x, (384, 1))),
                *fork("3x3dbl_3", branch("3x3dbl", x, (448, 1), (384, 3))),
                pool(192),
            ]
        return jnp.concatenate(branches, -1)


BLOCKS = {
    "5b": ("A", 32), "5c": ("A", 64), "5d": ("A", 64),
    "6a": ("B", 0), "6b": ("C", 128), "6c": ("C", 160), "6d": ("C", 160), "6e": ("C", 192),
    "7a": ("D", 0), "7b": ("E", 0), "7c": ("E", 0),
}  # fmt: skip


class InceptionV3(nn.Module):
    """Inception-v3. It turns normalised images of 75 px or more into features [N, 2048].

    With `train=True` it has dropout, and so needs `rngs={"dropout": key}`.
    """

    dropout_rate: float = 0.5

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        x = Unit(32, 3, 2, "valid", name="Conv2d_1a_3x3")(x, train)
        x = Unit(32, 3, 1, "valid", name="Conv2d_2a_3x3")(x, train)
        x = Unit(64, 3, halved=True, name="Conv2d_2b_3x3")(x, train)
        x = Unit(80, 1, name="Conv2d_3b_1x1")(x, train)
        x = Unit(192, 3, 1, "valid", halved=True, name="Conv2d_4a_3x3")(x, train)
        for name, (kind, width) in BLOCKS.items():
            x = Mixed(kind, width, name=f"Mixed_{name}")(x, train)
        return Dropout(self.dropout_rate)(x.mean((1, 2)), train)


INCEPTION_V3 = InceptionV3(parent=None)
