"""A run's trained model, from its folder alone."""

import os
from pathlib import Path
from typing import Any

from hhf_jax.custom import is_custom, isclose
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.encoding.model import Model
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.variables import Variables, with_backbone
from hhf_jax.runs.run import Run
from hhf_jax.system import progress


def load(
    run: str | os.PathLike[str], *, backbone: Any = None, precision: str | None = None
) -> Encoder:
    """Load the encoder of a run's latest checkpoint. This needs the run folder and nothing else.

    A run holds no code, so one that was trained with your own `backbone` needs that module again.
    `precision="bfloat16"` makes a faster model of it, whose codes are slightly different.
    """
    opened = Run.open(Path(os.path.expanduser(run)))
    model = model_of_run(opened, opened.trained()[0], backbone)
    return Encoder(model.in_precision(parse_precision(precision)))


def model_of_run(run: Run, trained: Variables, module: Any) -> Model:
    """Return the run's model. It takes a `module` exactly if it has a user's own backbone."""
    whole = with_backbone(trained, run.frozen_backbone())
    model = Model(run.model, whole, module, run.facts.label_free)
    if is_custom(run.model.backbone) and not isclose(
        run.model.body(module).identity, run.facts.own_parts.get("backbone")
    ):
        progress.warn(
            f"This module fits the weights of {run.folder}, but does not compute what its "
            "backbone did. If its code or arguments have changed, so will the codes."
        )
    return model
