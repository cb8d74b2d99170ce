"""ResNet-18 and ResNet-50 (v1.5), with torchvision's layer names."""

import flax.linen as nn
from jax import Array

from hhf_jax.models.convolution import max_pool, stored_relu
from hhf_jax.models.layers import BatchNorm, Conv


class Block(nn.Module):
    """Two 3×3 convolutions, or a 1×1, 3×3, 1×1 bottleneck, beside a shortcut."""

    width: int
    stride: int
    bottleneck: bool

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        if self.bottleneck:
            plan = [(self.width, 1, 1), (self.width, 3, self.stride), (4 * self.width, 1, 1)]
        else:
            plan = [(self.width, 3, self.stride), (self.width, 3, 1)]
        y = x
        for number, (features, size, stride) in enumerate(plan, 1):
            if number > 1:
                y = nn.relu(y)
            y = Conv(features, size, stride, name=f"conv{number}")(y)
            y = BatchNorm(name=f"bn{number}")(y, train)
        if self.stride > 1 or x.shape != y.shape:
            x = Conv(y.shape[-1], 1, self.stride, name="downsample.0")(x)
            x = BatchNorm(name="downsample.1")(x, train)
        return stored_relu(x + y)


class ResNet(nn.Module):
    """A ResNet with `depths` blocks in its four stages. It ends with the pooled features."""

    depths: tuple[int, ...]
    bottleneck: bool

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        x = BatchNorm(name="bn1")(Conv(64, 7, 2, name="conv1")(x), train)
        x = nn.relu(max_pool(x, padding=1))  # the same as ReLU first, on a quarter of the pixels
        for stage, depth in enumerate(self.depths):
            for number in range(depth):
                stride = 2 if stage > 0 and number == 0 else 1
                name = f"layer{stage + 1}.{number}"
                x = Block(64 << stage, stride, self.bottleneck, name=name)(x, train)
        return x.mean((1, 2))


class ResNet18(ResNet):
    """ResNet-18. It turns normalised images [N, H, W, 3] into features [N, 512]."""

    depths: tuple[int, ...] = (2, 2, 2, 2)
    bottleneck: bool = False


class ResNet50(ResNet):
    """ResNet-50. It turns normalised images [N, H, W, 3] into features [N, 2048].

    With `train=True`, BatchNorm uses the batch's statistics, and "batch_stats" must be mutable.
    """

    depths: tuple[int, ...] = (3, 4, 6, 3)
    bottleneck: bool = True


RESNET18 = ResNet18(parent=None)
RESNET50 = ResNet50(parent=None)
