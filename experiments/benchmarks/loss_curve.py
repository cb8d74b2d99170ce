"""Check that our ResNet-50 and PyTorch's follow one loss curve for a hundred steps on CIFAR-100.

    python -m experiments.benchmarks.loss_curve --data-dir DIR

Both take the paper's recipe at 32 px, from the same weights and on the same batches. The weights
are random, with each block's last scale at 0.1. At 1, rounding alone soon sets any two runs apart.
"""

import argparse
import sys

import jax
import numpy as np
import torch

from experiments.benchmarks import torch_models
from experiments.benchmarks.our_steps import CLASSES, OurTrainer, paper_config, random_variables
from experiments.benchmarks.training import their_trainer
from hhf_jax.data import sources
from hhf_jax.models.variables import flatten, unflatten
from hhf_jax.system import runtime
from hhf_jax.training.examples import Examples
from hhf_jax.training.loop import Feed

STEPS = 100
WINDOW = 10
TOLERANCE = 0.1  # for the mean of each ten steps, as a share of how far the loss falls


def curves(data_dir: str | None) -> np.ndarray:
    """Return our metric loss and PyTorch's at each step, as [steps, 2]."""
    config = paper_config("resnet50", 32, 32, bits=12, data_dir=data_dir)
    dataset = sources.load(config)
    arrays = flatten(random_variables(config, dataset.items.read(np.arange(1), 32)))
    variables = unflatten(
        {k: x * (0.1 if k.endswith("bn3/scale") else 1) for k, x in arrays.items()}
    )
    ours = OurTrainer(config, variables)
    layout = torch.contiguous_format
    theirs = their_trainer(config, torch_models.network("resnet50", variables))
    feed = Feed(config, Examples(dataset.items, dataset.labels, np.arange(50_000), CLASSES))
    totals = [0.0]
    their_losses = []
    for step, (batch, count) in zip(range(1, STEPS + 1), feed.calls(0), strict=False):
        totals.append(float(ours(batch, count)) * step)
        images, labels = (torch.tensor(x[0, 0, 0]) for x in (batch.inputs, batch.labels))
        inputs = torch_models.normalised(images, "resnet50", layout)
        their_losses.append(theirs(inputs, labels.long()).item())
    return np.stack([np.diff(totals), their_losses], 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data-dir", metavar="DIR", help="where CIFAR-100 is")
    data_dir = parser.parse_args().data_dir
    runtime.prepare()
    runtime.keep_large_scratch()
    if jax.device_count() > 1:
        sys.exit("Run this on one device.")
    losses = curves(data_dir)
    means = losses.reshape(-1, WINDOW, 2).mean(1)
    for number, (our_mean, their_mean) in enumerate(means):
        print(f"steps {number * WINDOW + 1:3} on: ours {our_mean:.4f}, PyTorch {their_mean:.4f}")
    gap = np.abs(means[:, 0] - means[:, 1]).max()
    fall = means[0, 1] - means[-1, 1]
    worst = np.abs(losses[:, 0] / losses[:, 1] - 1).max()
    print(
        f"The loss falls by {fall:.4f}. The means differ by up to {gap:.4f}, a step by {worst:.2%}."
    )
    sys.exit(0 if gap < TOLERANCE * fall else "The curves differ.")
