"""A run's trained model, from its folder alone."""

import os
from dataclasses import replace
from pathlib import Path

import flax.linen as nn

from hhf_jax.custom import alike, is_custom
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.encoding.model import Architecture, Model, require_custom_backbone
from hhf_jax.models.network import Network
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.variables import Variables, require_fit, with_backbone, without_backbone
from hhf_jax.runs.stored_run import Run
from hhf_jax.system import progress
from hhf_jax.training.methods import is_label_free


def load(
    run: str | os.PathLike[str], *, backbone: nn.Module | None = None, precision: str | None = None
) -> Encoder:
    """Load the encoder of a run's latest checkpoint. This needs the run folder and nothing else.

    A run holds no code, so one that was trained with your own `backbone` needs that module again.
    `precision="bfloat16"` makes a faster model of it, whose codes are slightly different.
    """
    opened = Run.open(Path(os.path.expanduser(run)))
    variables, _ = opened.trained()
    check_module(opened, variables, backbone)
    whole = with_backbone(variables, opened.frozen_backbone())
    model = Model(_architecture(opened), whole, backbone, is_label_free(opened.config.loss))
    return Encoder(model.in_precision(parse_precision(precision)))


def check_module(run: Run, trained: Variables, module: nn.Module | None) -> None:
    """Check that `module` is given exactly when the run has a user's backbone, and fits it."""
    if module is None and not is_custom(run.config.backbone):
        return
    if module is not None:
        require_custom_backbone(run.config.backbone, module)
    config = replace(run.config, backbone=module or run.config.backbone)
    backbone = config.body(run.facts.input_width)
    body = run.frozen_backbone() or without_backbone(trained)[1]
    require_fit(Network(None, backbone), _architecture(run).input_shape, with_backbone({}, body))
    if not alike(backbone.identity, run.facts.own_parts.get("backbone")):
        progress.warn(
            f"This module fits the weights of {run.folder}, but does not compute what its "
            "backbone did. If its code or arguments have changed, so will the codes."
        )


def _architecture(run: Run) -> Architecture:
    config = run.config
    return Architecture(
        config.bits, config.backbone, config.image_size, run.facts.input_width,
        config.hidden, config.code_norm, run.precision, config.slice_width, run.facts.rules,
        config.resampling, config.normalisation,
    )  # fmt: skip
