"""The model that an index encodes with: its own, a run's, or a backbone and 64 label-free bits."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from hhf_jax.encoding.detail import shrunk_mean
from hhf_jax.encoding.model import Model
from hhf_jax.errors import InputError
from hhf_jax.index.index_files import Contents
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.variables import Variables, digest_of, with_backbone, without_backbone
from hhf_jax.training import projections

BACKBONE = "dinov2_small"
IMAGE_SIZES = {"dinov2_small": 168, "dinov2_base": 168}  # other backbones keep their own size
BITS = 64
ITQ_FROM = 4 * BITS  # pictures. Fitted to fewer, ITQ would suit later pictures badly


@dataclass(frozen=True)
class ModelChoice:
    """What the user has asked for. None leaves the choice to the index, or to the default."""

    trained: Model | None = None  # the model of a run
    precision: str | None = None
    backbone: str | None = None
    weights: str | None = None  # a name on the hub, a folder or a file

    def __post_init__(self) -> None:
        if self.trained and (self.backbone or self.weights):
            raise InputError(
                "A run brings its own backbone and weights. Leave out either the run, or "
                "--backbone and --weights."
            )
        if self.trained and not self.trained.takes_images:
            raise InputError("This run takes embeddings, not images. Give it a file of embeddings.")

    def for_a_new_index(self) -> Model:
        precision = parse_precision(self.precision)
        if self.trained:
            return self.trained.in_precision(precision)
        return unfitted(precision, self.backbone, self.weights)

    def for_an_update(self, old: Contents, folder: Path) -> Model:
        """Return the index's own model, and refuse whatever contradicts it."""

        def refusal(fact: str, asked: str) -> InputError:
            return InputError(f"{folder} {fact}. Leave out {asked}, or give another --out.")

        if old.model is None or not old.model.takes_images:
            raise InputError(f"{folder} has no model that takes images. Give another --out.")
        plan = old.model.architecture
        trained = self.trained and self.trained.in_precision(plan.precision)
        if trained and trained.id != old.model.id:
            raise InputError(
                f"{folder} holds codes of another model. To index with this run, give another "
                "--out. To keep the old model and update the index, leave out the run."
            )
        if parse_precision(self.precision) not in (None, plan.precision):
            raise refusal(f"encodes in {plan.precision}", "--precision")
        if self.backbone not in (None, plan.backbone):
            raise refusal(f"has the backbone {plan.backbone}", "--backbone")
        if self.weights and not self._names_the_weights_of(old.model, old.weights):
            raise refusal(f"has other weights than {self.weights}", "--weights")
        return trained or old.model  # only a run's model can carry a user's module

    def _names_the_weights_of(self, model: Model, stored_name: str | None) -> bool:
        """Return whether `--weights` names this model's weights.

        The name that the index was made with is trusted, unless it is a file that can be checked.
        """
        if self.weights == stored_name and not os.path.exists(os.path.expanduser(str(stored_name))):
            return True
        try:
            named = unfitted(None, model.architecture.backbone, self.weights)
        except InputError as error:
            raise InputError(
                "An index keeps its model, so leave out --weights, or give another --out. These "
                f"weights cannot be compared with its own: {error}"
            ) from error
        return len({digest_of(without_backbone(x.variables)[1]) for x in (named, model)}) == 1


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
    name = implied.pop("backbone", backbone or BACKBONE)
    source = implied.pop("weights", source)
    known = BACKBONES[name]
    body = weights.load_backbone(name, source)
    size = IMAGE_SIZES.get(name, known.image_size)
    plan = Architecture(BITS, name, size, precision=precision or "float32", **implied)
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
