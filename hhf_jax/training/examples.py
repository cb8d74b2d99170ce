"""What training learns from."""

from dataclasses import dataclass

import numpy as np

from hhf_jax.data.items import Items


@dataclass(frozen=True)
class Examples:
    items: Items  # as the part of the network that trains sees them: images, or features
    labels: np.ndarray  # of all the items
    rows: np.ndarray  # those to train on
    num_classes: int
    workers: int | None = None  # threads that read them
