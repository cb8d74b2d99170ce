"""Training against eager PyTorch, from the same weights on the same inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from experiments.benchmarks import torch_models
from experiments.benchmarks.harness import Case, same
from hhf_jax import losses
from hhf_jax.data.items import Embeddings, Pixels
from hhf_jax.models.variables import initialise
from hhf_jax.runs.config import Config
from hhf_jax.runs.resolution import resolve
from hhf_jax.training import centers, devices
from hhf_jax.training.examples import Examples
from hhf_jax.training.feed import Feed
from hhf_jax.training.loop import new_state
from hhf_jax.training.step import Batch, State, Step

CLASSES = 100
rng = np.random.default_rng(0)


def cases() -> Iterator[Case]:
    yield _step("resnet50", 224, 16)
    yield _step("resnet50", 64, 85)
    yield _step("efficientnet_lite0", 224, 16)


class OurTrainer:
    def __init__(self, config: Config, variables: Any) -> None:
        # There are so many rows that no epoch ends, and the learning rate stays constant.
        examples = Examples(Pixels(np.zeros((1, 1, 1, 3))), np.zeros(0), np.arange(10**7), CLASSES)
        self.advance = devices.parallel(Step.of(config, examples))
        start = new_state(config, examples, variables, centers.starting(config, CLASSES))
        self.state: State = devices.replicate(start)

    def __call__(self, batch: Batch, count: int) -> Any:
        """Return the mean metric loss so far."""
        self.state, totals = self.advance(self.state, batch, np.array(count, np.int32))
        return totals.metric / totals.steps


def their_trainer(config: Config, model: torch.nn.Module) -> Callable[[Any, Any], torch.Tensor]:
    proxies = torch_models.tensor(centers.starting(config, CLASSES)).requires_grad_()
    groups: Any = [
        {"params": model.parameters()},
        {"params": [proxies], "lr": config.proxy_learning_rate},
    ]
    optimizer = torch.optim.SGD(groups, config.learning_rate, momentum=0.9, weight_decay=5e-4)
    zeta = losses.zeta(config.bits, CLASSES)

    def train(inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        codes, member = model(inputs), functional.one_hot(labels, CLASSES)
        cosine = functional.normalize(codes) @ functional.normalize(proxies).T
        pull = (torch.expm1(16 * torch.relu(0.8 - cosine)) * member).sum(0).log1p()
        push = (torch.expm1(16 * torch.relu(cosine - zeta - 0.2)) * (1 - member)).sum(0).log1p()
        metric = pull.sum() / member.any(0).sum() + push.mean()
        optimizer.zero_grad()
        (metric + config.beta * (codes - codes.sign()).square().sum()).backward()
        optimizer.step()
        return metric.detach()

    return train


def _step(backbone: str, size: int, count: int) -> Case:
    """Compare a train step. Each side returns its loss and its first convolution's update."""
    config = resolve({"dataset": "cifar100", "backbone": backbone, "image_size": size})
    images = rng.integers(0, 256, (count, size, size, 3), np.uint8)
    labels = rng.integers(0, CLASSES, count)
    fields = images, labels.astype(np.int32), np.ones(count, bool), np.zeros(count, np.uint32)
    batch = Batch(*(x[None, None, None] for x in fields))
    variables = initialise(config.network(), images[:1], 0)
    first, layout = "conv1" if backbone == "resnet50" else "_conv_stem", torch.channels_last
    trainer, stem = OurTrainer(config, variables), variables["params"]["body"][first]["kernel"]
    model = torch_models.network(backbone, variables, layout)
    train, kernel = their_trainer(config, model), next(model.parameters()).detach()

    def ours() -> tuple[Any, np.ndarray]:
        return trainer(batch, 1), np.array(trainer.state.params["body"][first]["kernel"]) - stem

    def theirs() -> tuple[float, np.ndarray]:
        inputs = torch_models.normalised(torch.tensor(images), backbone, layout)
        loss = train(inputs, torch.tensor(labels)).item()
        return loss, kernel.permute(2, 3, 1, 0).numpy() - stem

    name = f"{torch_models.NAMES[backbone]} train step, {count} × {size} px"
    # The heap grows in the first few steps. With three calls a turn, the median skips those.
    return Case(name, ours, {"PyTorch, channels last": theirs}, _same_step, calls=3)


def _same_step(ours: tuple[Any, np.ndarray], theirs: tuple[float, np.ndarray]) -> None:
    """Allow updates to differ by 10%, since float32 itself errs by 2% through 50 random layers."""
    same(ours[0], theirs[0])
    np.testing.assert_array_less(
        np.linalg.norm(ours[1] - theirs[1]), 0.1 * np.linalg.norm(theirs[1])
    )


def head_epoch() -> Case:
    config = resolve({"dataset": "cifar100", "preset": "cpu"})
    labels = rng.integers(0, CLASSES, 50_000)
    features = rng.random((CLASSES, 1280), np.float32)[labels] / 4 + rng.random(
        (50_000, 1280), np.float32
    )
    variables = initialise(config.network(), features[:1], 0)
    ours, theirs = (
        OurTrainer(config, variables),
        their_trainer(config, torch_models.network(None, variables)),
    )
    examples = Examples(Embeddings(features), labels.astype(np.int32), np.arange(50_000), CLASSES)
    feed = Feed(replace(config, epochs=1), examples)
    x, y, order = (
        torch.from_numpy(features),
        torch.tensor(labels),
        torch.tensor(feed.order.epoch(0).rows[:, 0]),
    )

    def our_epoch() -> Any:
        return [ours(*call) for call in feed.calls(0)][-1]

    def their_epoch() -> float:
        return torch.stack([theirs(x[rows], y[rows]) for rows in order]).mean().item()

    name = "`--preset cpu`, an epoch of 50,000 cached features"
    return Case(name, our_epoch, {"PyTorch": their_epoch}, partial(same, tolerance=0.02))
