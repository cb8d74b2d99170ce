"""A run's model and whole state, to inspect or to train further in a loop of one's own."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import optax

from hhf_jax.config.settings import Config
from hhf_jax.custom import is_custom
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.errors import InputError
from hhf_jax.models.network import HashNetwork
from hhf_jax.models.variables import with_backbone
from hhf_jax.runs import checkpoints, resume
from hhf_jax.runs.load import model_of_run
from hhf_jax.runs.run import Run
from hhf_jax.training.examples import batch_order
from hhf_jax.training.parts import Parts
from hhf_jax.training.state import TrainState
from hhf_jax.training.step import TrainStep, make_train_step


def restore(
    run: str | os.PathLike[str], *, backbone: Any = None, loss: Callable[..., Any] | None = None
) -> "RestoredRun":
    """Restore a run's latest checkpoint. This needs the run's folder and no data.

    A run holds no code, so one that was trained with your own `backbone` or `loss` needs it again.
    """
    return RestoredRun(Run.open(Path(os.path.expanduser(run))), backbone, loss)


class RestoredRun:
    """What `restore` gives. `model.apply(state.variables, images)` computes the run's codes."""

    config: Config
    model: HashNetwork
    state: TrainState
    optimizer: optax.GradientTransformation  # the one that `state.opt_state` belongs to
    encoder: Encoder  # as `hhf_jax.load` gives it

    def __init__(self, run: Run, backbone: Any, loss: Callable[..., Any] | None) -> None:
        stored = checkpoints.read(run.checkpoints)
        trained = model_of_run(run, with_backbone(stored, None), backbone)
        self.folder = run.folder
        self.encoder = Encoder(trained)
        self.config = _with_own_code(run.config, backbone, loss)
        self._is_frozen = run.facts.frozen
        self._parts = _parts(run, self.config, stored)
        # The model gives the run's codes, even if training rounded more, or took cached features.
        in_training = self._parts.network
        self.model = in_training.clone(dtype=trained.network.dtype)
        if self._is_frozen:
            self.model = trained.network.clone(dropout=in_training.dropout, stored_statistics=True)
        self.optimizer = self._parts.optimizer
        self.state = resume.as_state(run, stored, trained.variables, self.optimizer)

    @property
    def proxies(self) -> Any:
        """Return the class proxies [C, K] from the optimizer's state, or None if it has none."""
        return self.state.proxies

    @property
    def loss(self) -> Callable[..., Any]:
        """Return the run's loss, with its settings bound to it."""
        return self._parts.loss

    @cached_property
    def train_step(self) -> TrainStep:
        """Return the step that the run trains with, for images of its full size."""
        if not self._is_frozen:
            return self._parts.step(self.config.image_size, donate=False)
        beta = self.config.beta
        return make_train_step(self.model, self.loss, self.optimizer, beta=beta, frozen=["body/"])

    def __repr__(self) -> str:
        return f"<Run {self.folder}, restored at step {int(self.state.step):,}>"


def _with_own_code(config: Config, backbone: Any, loss: Callable[..., Any] | None) -> Config:
    """Return the config with the user's objects in place of their stored names."""
    if loss is not None and not is_custom(config.loss):
        raise InputError(f"This run's loss is {config.loss}, not your own. Leave out loss.")
    if loss is None and is_custom(config.loss):
        raise InputError(
            "This run has its author's own loss, and no code is ever loaded from a file. Pass it "
            "again, as in hhf_jax.restore(run, loss=my_loss). For codes alone, use hhf_jax.load."
        )
    return replace(config, backbone=backbone or config.backbone, loss=loss or config.loss)


def _parts(run: Run, config: Config, stored: dict[str, Any]) -> Parts:
    """Return the run's parts. What followed from its data is taken from its files."""
    if run.facts.frozen:  # the optimizer must keep no moments for the backbone
        config = replace(config, backbone_rate=0.0)
    proxies = checkpoints.proxies_in(stored)
    num_proxies = run.facts.num_classes if proxies is None else len(proxies)
    proxy_rate = run.used_settings()["proxy_learning_rate"] or 0.0
    order = batch_order(config, run.split().train)
    return Parts(
        config, order, run.model.input_width, num_proxies, proxy_rate, run.model.unit_length
    )
