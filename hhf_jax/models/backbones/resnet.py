"""ResNet-18 and ResNet-50 (v1.5), with torchvision's layer names."""

import flax.linen as nn
from jax import Array

from hhf_jax.models.convolution import max_pool, stored_relu
from hhf_jax.models.layers import BatchNorm, Conv, Training


class Block(nn.Module):
    """Two 3×3 convolutions, or a 1×1, 3×3, 1×1 bottleneck, beside a shortcut."""

    width: int
    stride: int
    bottleneck: bool

    @nn.compact
    def __call__(self, x: Array, training: Training | None) -> Array:
        if self.bottleneck:
            plan = [(self.width, 1, 1), (self.width, 3, self.stride), (4 * self.width, 1, 1)]
        else:
            plan = [(self.width, 3, self.stride), (self.width, 3, 1)]
        y = x
        for number, (features, size, stride) in enumerate(plan, 1):
            y = Conv(features, size, stride, name=f"conv{number}")(nn.relu(y) if number > 1 else y)
            y = BatchNorm(name=f"bn{number}")(y, training)
        if self.stride > 1 or x.shape != y.shape:
            x = Conv(y.shape[-1], 1, self.stride, name="downsample.0")(x)
            x = BatchNorm(name="downsample.1")(x, training)
        return stored_relu(x + y)


class ResNet(nn.Module):
    """Normalised images [N, H, W, 3] to pooled features."""

    depths: tuple[int, ...]
    bottleneck: bool

    @nn.compact
    def __call__(self, x: Array, training: Training | None = None) -> Array:
        x = BatchNorm(name="bn1")(Conv(64, 7, 2, name="conv1")(x), training)
        x = nn.relu(max_pool(x, padding=1))  # the same as ReLU first, on a quarter of the pixels
        for stage, depth in enumerate(self.depths):
            for number in range(depth):
                stride = 2 if stage > 0 and number == 0 else 1
                name = f"layer{stage + 1}.{number}"
                x = Block(64 << stage, stride, self.bottleneck, name=name)(x, training)
        return x.mean((1, 2))


RESNET18 = ResNet((2, 2, 2, 2), bottleneck=False)
RESNET50 = ResNet((3, 4, 6, 3), bottleneck=True)
