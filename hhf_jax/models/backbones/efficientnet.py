"""EfficientNet-Lite0, with the layer names of its PyTorch weight file."""

from functools import partial

import flax.linen as nn
from jax import Array

from hhf_jax.models.layers import BatchNorm, Conv

# Blocks, kernel size, stride, expansion and output channels of each stage.
STAGES = (
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
    (4, 5, 2, 6, 192),
    (1, 3, 1, 6, 320),
)
BLOCKS = [
    (size, 1 if repeat else stride, expansion, features)
    for repeats, size, stride, expansion, features in STAGES
    for repeat in range(repeats)
]
Norm = partial(BatchNorm, epsilon=1e-3)


class InvertedResidual(nn.Module):
    size: int
    stride: int
    expansion: int
    features: int

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        y = x
        width = x.shape[-1] * self.expansion
        if self.expansion > 1:
            y = nn.relu6(Norm(name="_bn0")(Conv(width, 1, name="_expand_conv")(y), train))
        y = Conv(width, self.size, self.stride, "same", depthwise=True, name="_depthwise_conv")(y)
        y = nn.relu6(Norm(name="_bn1")(y, train))
        y = Norm(name="_bn2")(Conv(self.features, 1, name="_project_conv")(y), train)
        return x + y if x.shape == y.shape else y


class EfficientNetLite0(nn.Module):
    """EfficientNet-Lite0. It turns normalised images [N, H, W, 3] into features [N, 1280]."""

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        x = nn.relu6(Norm(name="_bn0")(Conv(32, 3, 2, "same", name="_conv_stem")(x), train))
        for number, block in enumerate(BLOCKS):
            x = InvertedResidual(*block, name=f"_blocks.{number}")(x, train)
        x = nn.relu6(Norm(name="_bn1")(Conv(1280, 1, name="_conv_head")(x), train))
        return x.mean((1, 2))


LITE0 = EfficientNetLite0(parent=None)
