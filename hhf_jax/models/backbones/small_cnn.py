"""Two convolutions, for tiny images such as the digits."""

import flax.linen as nn
from jax import Array

from hhf_jax.models.convolution import max_pool
from hhf_jax.models.layers import BatchNorm, Conv


class SmallCNN(nn.Module):
    """Turn normalised images [N, H, W, 3] into a flattened feature map of half their size."""

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        for number, width in enumerate((32, 64), 1):
            x = Conv(width, 3, name=f"conv{number}")(x)
            x = nn.relu(BatchNorm(name=f"bn{number}")(x, train))
        return max_pool(x, padding=1).reshape(len(x), -1)


SMALL_CNN = SmallCNN(parent=None)
