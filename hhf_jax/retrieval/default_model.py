"""The model of an index with no run: a pretrained backbone, and 64 label-free bits."""

import jax
import numpy as np

from hhf_jax.data.reader_versions import LATEST_READER
from hhf_jax.encoding.detail import shrunk_mean
from hhf_jax.encoding.model import Architecture, Model
from hhf_jax.errors import InputError
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import Variables, with_backbone, without_backbone
from hhf_jax.training import projections

BACKBONE = "dinov2_small"
IMAGE_SIZES = {"dinov2_small": 168, "dinov2_base": 168}  # other backbones keep their own size
BITS = 64
ITQ_FROM = 4 * BITS  # pictures. Fitted to fewer, ITQ would suit later pictures badly


def unfitted(
    precision: str | None, backbone: str | None = None, source: str | None = None
) -> Model:
    """Return a pretrained backbone with a head that has seen no picture yet."""
    from hhf_jax.models import weights  # it imports Flax, which updating an index may not need

    if backbone is not None and backbone not in BACKBONES:
        raise InputError(f"--backbone {backbone} is unknown. Choose from: {', '.join(BACKBONES)}.")
    source = weights.portable(source or "imagenet")
    if source == "none":
        raise InputError("An index with no run needs pretrained weights. Leave out --weights none.")
    implied = weights.implied_settings(source, backbone)
    name, source = implied.pop("backbone", backbone or BACKBONE), implied.pop("weights", source)
    known, body = BACKBONES[name], weights.load_backbone(name, source)
    size = IMAGE_SIZES.get(name, known.image_size)
    plan = Architecture(
        BITS, name, size, None, (), False, precision or "float32", rules=LATEST_READER, **implied
    )
    image = jax.ShapeDtypeStruct((1, size, size, 3), np.float32)
    features = np.zeros(jax.eval_shape(known.module.apply, body, image).shape, np.float32)
    return Model(plan, with_backbone(_head(features), body))


def fitted(model: Model, features: np.ndarray) -> Model:
    """Return the model with its head fitted to a sample of the collection's features."""
    body = without_backbone(model.variables)[1]
    new = Model(model.architecture, with_backbone(_head(features), body))
    new.extractor = model.extractor  # already compiled
    return new


def _head(features: np.ndarray) -> Variables:
    mean = shrunk_mean(features)
    fit = projections.itq if len(features) >= ITQ_FROM else projections.lsh
    kernel = fit(features - mean, BITS, np.random.default_rng(0)).astype(np.float32)
    return {"params": {"head": {"output": {"kernel": kernel, "bias": -mean @ kernel}}}}
