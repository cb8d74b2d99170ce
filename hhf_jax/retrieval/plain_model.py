"""The model of an index with no run: the pretrained backbone, and 64 label-free bits."""

import numpy as np

from hhf_jax.data.rules import RULES
from hhf_jax.encoding.detail import shrunk_mean
from hhf_jax.encoding.model import Architecture, Model
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import Variables, with_backbone, without_backbone
from hhf_jax.training import projections

BACKBONE, WIDTH = "efficientnet_lite0", 1280  # its weights are installed, so this works offline
BITS = 64
ITQ_FROM = 4 * BITS  # pictures. With fewer, its axes would miss whatever comes later


def unfitted(precision: str | None) -> Model:
    from hhf_jax.models import weights

    size = BACKBONES[BACKBONE].image_size
    plan = Architecture(BITS, BACKBONE, size, None, (), False, precision or "float32", rules=RULES)
    body = weights.load_backbone(BACKBONE, "imagenet")
    variables = with_backbone(_head(np.zeros((1, WIDTH), np.float32)), body)
    return Model(plan, variables)


def fitted(model: Model, features: np.ndarray) -> Model:
    """To a sample of the collection's features."""
    body = without_backbone(model.variables)[1]
    new = Model(model.architecture, with_backbone(_head(features), body))
    new.extractor = model.extractor  # already compiled
    return new


def _head(features: np.ndarray) -> Variables:
    mean = shrunk_mean(features)
    fit = projections.itq if len(features) >= ITQ_FROM else projections.lsh
    kernel = fit(features - mean, BITS, np.random.default_rng(0)).astype(np.float32)
    return {"params": {"head": {"output": {"kernel": kernel, "bias": -mean @ kernel}}}}
