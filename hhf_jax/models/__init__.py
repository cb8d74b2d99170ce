"""Flax Linen modules: the backbones, the network that adds a hashing head, and their weights.

Every module takes `train=`, and works under `jit`, `grad`, `jvp` and `vmap`. The names load when
they are first used, because a search that finds its compiled program does not need Flax.
"""

from typing import TYPE_CHECKING

from hhf_jax import lazy

if TYPE_CHECKING:
    from hhf_jax.models.backbones.efficientnet import EfficientNetLite0
    from hhf_jax.models.backbones.inception import InceptionV3
    from hhf_jax.models.backbones.resnet import ResNet18, ResNet50
    from hhf_jax.models.backbones.vit import DINOv2Base, DINOv2Small, ViTBase
    from hhf_jax.models.network import HashNetwork
    from hhf_jax.models.weights import load_pretrained

__all__ = [
    "DINOv2Base",
    "DINOv2Small",
    "EfficientNetLite0",
    "HashNetwork",
    "InceptionV3",
    "ResNet18",
    "ResNet50",
    "ViTBase",
    "load_pretrained",
]

_HOMES = {
    "DINOv2Base": "backbones.vit",
    "DINOv2Small": "backbones.vit",
    "EfficientNetLite0": "backbones.efficientnet",
    "HashNetwork": "network",
    "InceptionV3": "backbones.inception",
    "ResNet18": "backbones.resnet",
    "ResNet50": "backbones.resnet",
    "ViTBase": "backbones.vit",
    "load_pretrained": "weights",
}


__getattr__ = lazy.attributes(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
