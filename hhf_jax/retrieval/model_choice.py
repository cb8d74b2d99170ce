"""Choosing the model that an index encodes with. An existing index keeps its own."""

import os
from dataclasses import dataclass
from pathlib import Path

from hhf_jax.encoding.model import Model
from hhf_jax.errors import InputError
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.variables import digest_of, without_backbone
from hhf_jax.retrieval import default_model
from hhf_jax.retrieval.index_files import Contents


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
            raise InputError(
                "This run takes embeddings, not images. Index them with hhf_jax.Index."
            )

    def for_a_new_index(self) -> Model:
        precision = parse_precision(self.precision)
        if self.trained:
            return self.trained.in_precision(precision)
        return default_model.unfitted(precision, self.backbone, self.weights)

    def for_an_update(self, old: Contents, folder: Path) -> Model:
        """Return the index's own model, and refuse whatever contradicts it."""

        def refusal(fact: str, asked: str) -> InputError:
            return InputError(f"{folder} {fact}. Leave out {asked}, or give another --out.")

        if old.model is None or not old.model.takes_images:
            raise InputError(f"{folder} has no model that takes images. Give another --out.")
        plan = old.model.architecture
        trained = self.trained and self.trained.in_precision(plan.precision)
        if trained and trained.id != old.model.id:
            raise refusal("holds codes of another model", "the run")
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
            named = default_model.unfitted(None, model.architecture.backbone, self.weights)
        except InputError as error:
            raise InputError(
                "An index keeps its model, so leave out --weights, or give another --out. These "
                f"weights cannot be compared with its own: {error}"
            ) from error
        return len({digest_of(without_backbone(x.variables)[1]) for x in (named, model)}) == 1
