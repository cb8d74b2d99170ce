"""Training against eager PyTorch, from the same weights on the same inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import torch
from torch.nn import functional

from experiments.benchmarks import torch_models
from experiments.benchmarks.harness import Case, same
from experiments.benchmarks.our_steps import CLASSES, OurTrainer, paper_config, random_variables
from hhf_jax import losses
from hhf_jax.config.settings import Config
from hhf_jax.data.items import Embeddings
from hhf_jax.models.backbones import inception
from hhf_jax.runs.configuring import make_config
from hhf_jax.training import proxy_rules
from hhf_jax.training.examples import Examples
from hhf_jax.training.loop import Feed
from hhf_jax.training.shuffling import Batch

rng = np.random.default_rng(0)


def cases() -> Iterator[Case]:
    yield _step("resnet50", 224, 16)
    yield _step("resnet50", 64, 85)
    yield _step("efficientnet_lite0", 224, 16)
    with mock.patch.object(
        inception, "Dropout", lambda _: lambda x, train: x
    ):  # PyTorch's would differ
        yield _step("inception_v3", 139, 32)


def their_trainer(config: Config, model: torch.nn.Module) -> Callable[[Any, Any], torch.Tensor]:
    device = next(model.parameters()).device
    proxies = torch_models.tensor(proxy_rules.starting(config, CLASSES)).to(device).requires_grad_()
    groups: Any = [
        {"params": model.parameters()},
        {"params": [proxies], "lr": config.proxy_learning_rate},
    ]
    optimizer = torch.optim.SGD(groups, config.learning_rate, momentum=0.9, weight_decay=5e-4)
    zeta = losses.zeta(config.bits, CLASSES)

    def train(inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        codes = model(inputs)
        member = functional.one_hot(labels, CLASSES)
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
    config = paper_config(backbone, size, count)
    images = rng.integers(0, 256, (count, size, size, 3), np.uint8)
    labels = rng.integers(0, CLASSES, count)
    fields = images, labels.astype(np.int32), np.ones(count, bool), np.zeros(count, np.uint32)
    batch = Batch(*(x[None, None, None] for x in fields))
    variables = random_variables(config, images)
    trainer = OurTrainer(config, variables)
    stem = _first_kernel(variables["params"])
    layout = torch.channels_last
    model = torch_models.network(backbone, variables, layout)
    train = their_trainer(config, model)
    kernel = next(model.parameters()).detach()

    def ours() -> tuple[Any, np.ndarray]:
        return trainer(batch, 1), _first_kernel(trainer.state.params) - stem

    def theirs() -> tuple[float, np.ndarray]:
        inputs = torch_models.normalised(torch.tensor(images), backbone, layout)
        loss = train(inputs, torch.tensor(labels)).item()
        return loss, kernel.permute(2, 3, 1, 0).numpy() - stem

    name = f"{torch_models.NAMES[backbone]} train step, {count} × {size} px"
    # The heap grows in the first few steps. With three calls a turn, the median skips those.
    return Case(name, ours, {"PyTorch, channels last": theirs}, _same_step, calls=3)


def _first_kernel(params: Any) -> np.ndarray:
    return next(np.array(x) for x in jax.tree.leaves(params["body"]) if x.shape[2:3] == (3,))


def _same_step(ours: tuple[Any, np.ndarray], theirs: tuple[float, np.ndarray]) -> None:
    """Allow updates to differ by 10%, since float32 itself errs by 2% through 50 random layers."""
    same(ours[0], theirs[0])
    np.testing.assert_array_less(
        np.linalg.norm(ours[1] - theirs[1]), 0.1 * np.linalg.norm(theirs[1])
    )


def head_epoch() -> Case:
    frozen = {"dataset": "cifar100", "backbone": "efficientnet_lite0", "freeze": True}
    head = {"hidden": (512,), "learning_rate": 0.02, "schedule": "cosine", "drop_remainder": True}
    config = make_config(frozen | head | {"preset": "paper", "epochs": 20})
    labels = rng.integers(0, CLASSES, 50_000)
    features = rng.random((CLASSES, 1280), np.float32)[labels] / 4 + rng.random(
        (50_000, 1280), np.float32
    )
    variables = random_variables(config, features)
    ours = OurTrainer(config, variables)
    theirs = their_trainer(config, torch_models.network(None, variables))
    examples = Examples(Embeddings(features), labels.astype(np.int32), np.arange(50_000), CLASSES)
    feed = Feed(replace(config, epochs=1), examples)
    x = torch.from_numpy(features)
    y = torch.tensor(labels)
    order = torch.tensor(feed.order.epoch(0).rows[:, 0])

    def our_epoch() -> Any:
        return [ours(*call) for call in feed.calls(0)][-1]

    def their_epoch() -> float:
        return torch.stack([theirs(x[rows], y[rows]) for rows in order]).mean().item()

    name = "A head's epoch on 50,000 cached features"
    return Case(name, our_epoch, {"PyTorch": their_epoch}, partial(same, tolerance=0.02))
