"""The search behind the features of `--preset best`: DINOv2-small's image size, filter and pooling.

    python experiments/tune_features.py

It scores a linear classifier by cross-validation on the first 20 training images of each CIFAR-100
class, so that no head or loss has to be chosen first. It sees no test image. The last trial asks
whether merging tokens saves time at less cost than a smaller image does.
"""

import argparse
import sys
import timeit
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

from experiments import jobs
from experiments.jobs import Grid
from experiments.token_merging import MergingTransformer
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.encoding.features import Extractor
from hhf_jax.models import weights
from hhf_jax.models.backbones import IMAGENET, Backbone
from hhf_jax.models.backbones.vit import VisionTransformer
from hhf_jax.models.layers import Training
from hhf_jax.report.table import Table

PER_CLASS, WIDTH = 20, 384
# Each trial has an image size, a filter, and the number of tokens that each block merges.
TRIALS = [(168, "bicubic", 0), (168, "lanczos", 0), (224, "bicubic", 0), (224, "bicubic", 20)]


class WithPatchMean(VisionTransformer):
    """Join the class token to the mean of the patches, as DINOv2's own classifier does."""

    def __call__(self, x: Array, training: Training | None = None) -> Array:
        tokens = self.tokens(x)
        return jnp.concatenate([tokens[:, 0], tokens[:, 1:].mean(1)], 1)


@dataclass(frozen=True)
class Variant(Backbone):
    merged: int = 0

    @cached_property
    def module(self) -> VisionTransformer:
        return (
            MergingTransformer(WIDTH, merged=self.merged) if self.merged else WithPatchMean(WIDTH)
        )


def accuracy(features: np.ndarray, labels: np.ndarray) -> str:
    probe = LogisticRegression(C=0.01, max_iter=200)
    return f"{cross_val_score(probe, features - features.mean(0), labels, cv=5).mean():.3f}"


def milliseconds(extractor: Extractor) -> str:
    """Return the least time that one image takes."""
    image = np.zeros((1, extractor.size, extractor.size, 3), np.uint8)
    return f"{1000 * min(timeit.repeat(lambda: extractor.forward(image), number=1, repeat=30)):.0f}"


def tune(args: argparse.Namespace, grid: Grid) -> list[str]:
    dataset = sources.load(Source("cifar100", grid.data_dir))
    assert dataset.split is not None
    train, labels = dataset.split.train, dataset.labels
    rows = np.concatenate([train[labels[train] == c][:PER_CLASS] for c in range(100)])
    variables = weights.load_backbone("dinov2_small", "imagenet")
    lines = []
    for size, resampling, merged in TRIALS:
        backbone = Variant(
            f"vit:merging {merged}", resampling=resampling, merged=merged, **IMAGENET
        )
        extractor = Extractor(backbone, variables, size)
        both = extractor.cached(dataset.items, rows).read(rows, 0)
        scores = [accuracy(both[:, :WIDTH], labels[rows])]
        scores.append("–" if merged else accuracy(both, labels[rows]))
        lines.append([f"{size} px", resampling, str(merged), milliseconds(extractor), *scores])
        print(lines[-1], file=sys.stderr, flush=True)
    table = Table(
        "Accuracy of a linear classifier, by five-fold cross-validation on 2,000 training images.",
        [
            "Size",
            "Filter",
            "Merged a block",
            "ms an image",
            "Class token",
            "With the patches' mean",
        ],
        lines,
    )
    table.save(args.results / "features-search")
    print(table.markdown())
    return []


if __name__ == "__main__":
    jobs.main(jobs.parser(__doc__, grid=False), tune)
