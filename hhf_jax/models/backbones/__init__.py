"""The backbones by name: architecture, expected input, and where the published weights are.

An architecture is imported only when it is used, since a search may need no Flax.
"""

import inspect
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

NAMED_WEIGHTS = ("imagenet", "none")  # any other text is a path or a hub name
RESAMPLING = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")  # by Pillow's numbers
IMAGENET: dict[str, Any] = {
    "mean": (255 * 0.485, 255 * 0.456, 255 * 0.406),
    "std": (255 * 0.229, 255 * 0.224, 255 * 0.225),
}
RESNET_EARLY_LAYERS = ("conv1", "bn1", "layer1.", "layer2.")


@dataclass(frozen=True)
class Backbone:
    architecture: Any  # "file:NAME" of a Flax module in this folder
    image_size: int = 224
    smallest_image: int = 8
    largest_image: int = 1024
    mean: tuple[float, ...] = (127.5,)
    std: tuple[float, ...] = (127.5,)
    resampling: str = "bilinear"  # the filter that images are resized with
    weights: str | None = None  # a name on the hub
    tuning_rate: float = 1.0  # a factor on the backbone's learning rate when it is fine-tuned
    early_layers: tuple[str, ...] = ()  # how the names of its first stages' layers begin

    @cached_property
    def module(self) -> Any:
        # This may import the file inside another Flax module's call, so its modules name no parent.
        return pkgutil.resolve_name(f"{__name__}.{self.architecture}")

    @property
    def identity(self) -> Any:
        """Return a value that tells this architecture from any other."""
        return self.architecture

    @property
    def is_transformer(self) -> bool:
        return isinstance(self.architecture, str) and self.architecture.startswith("vit:")

    @property
    def preprocessing_identity(self) -> Any:
        return self.resampling, self.mean, self.std

    def with_preprocessing(
        self, resampling: str | None, normalisation: Sequence[float]
    ) -> "Backbone":
        """Return the backbone with a run's filter and normalisation.

        `normalisation` holds three means and then three deviations, of pixels from 0 to 1. If
        either setting is empty, the backbone keeps its publisher's value.
        """
        scaled = tuple(255 * value for value in normalisation)
        mean = scaled[:3] or self.mean
        std = scaled[3:] or self.std
        return replace(self, resampling=resampling or self.resampling, mean=mean, std=std)

    def normalise(self, images: Any) -> Any:
        """Scale pixels from 0 to 255, [N, H, W, 3], as they were scaled to train the weights.

        Embeddings [N, D], which a user's backbone may take, are left as they are.
        """
        if images.ndim == 2:
            return images
        mean, std = (np.array(x, np.float32).reshape(1, 1, 1, -1) for x in (self.mean, self.std))
        return (images.astype(np.float32) - mean) / std

    def features(self, variables: Any, images: Any, dtype: str = "float32") -> Any:
        """Return float32 features [N, D] of pixels, computed with activations of this type."""
        inputs = self.normalise(images).astype(dtype)
        features = self.module.apply(variables, inputs, **mode_keywords(self.module, train=False))
        return features.astype(np.float32)


def mode_keywords(module: Any, train: bool) -> dict[str, Any]:
    """Return the keywords that tell a Flax module whether it is training, under its own names."""
    modes = dict.fromkeys(("train", "training", "is_training"), train)
    modes |= dict.fromkeys(("deterministic", "use_running_average"), not train)
    taken = inspect.signature(type(module).__call__).parameters
    return {name: value for name, value in modes.items() if name in taken}


def built_in_name(module: Any) -> str | None:
    """Return the name in `BACKBONES` of this Flax module, or None if it is a user's own."""
    names = (name for name, known in BACKBONES.items() if type(module) is type(known.module))
    return next(names, None)


BACKBONES = {
    "resnet50": Backbone(
        "resnet:RESNET50",
        weights="hf-hub:timm/resnet50.tv_in1k@78f3ecfdb38e06d9b8397f662e7ab8fee96026fa",
        early_layers=RESNET_EARLY_LAYERS,
        **IMAGENET,
    ),
    "resnet18": Backbone(
        "resnet:RESNET18",
        weights="hf-hub:timm/resnet18.tv_in1k@bbd144b3e5565108aad885f145491d11bc6ce807",
        early_layers=RESNET_EARLY_LAYERS,
        **IMAGENET,
    ),
    "inception_v3": Backbone(
        "inception:INCEPTION_V3",
        image_size=299,
        smallest_image=75,
        weights="hf-hub:timm/inception_v3.tv_in1k@393d84cc85c467d8fbc0dc81a65c04e87a32572c",
    ),
    "efficientnet_lite0": Backbone(
        "efficientnet:LITE0",
        mean=(127.0,),
        std=(128.0,),
        weights="hf-hub:timm/tf_efficientnet_lite0.in1k",
    ),
    "dinov2_small": Backbone(
        "vit:DINOV2_SMALL",
        smallest_image=14,
        resampling="bicubic",
        weights="hf-hub:facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056",
        tuning_rate=0.1,
        **IMAGENET,
    ),
    "dinov2_base": Backbone(
        "vit:DINOV2_BASE",
        smallest_image=14,
        resampling="bicubic",
        weights="hf-hub:facebook/dinov2-base@f9e44c814b77203eaa57a6bdbbd535f21ede1415",
        tuning_rate=0.1,
        **IMAGENET,
    ),
    "vit_base": Backbone(
        "vit:VIT_BASE",
        smallest_image=16,
        weights="hf-hub:google/vit-base-patch16-224@3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3",
        tuning_rate=0.1,
    ),
    "small_cnn": Backbone("small_cnn:SMALL_CNN", image_size=8, largest_image=64),
}
