"""PyTorch's side of `device.py`. Each method returns work that ends with a copy to the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from experiments.benchmarks import torch_models
from experiments.benchmarks.harness import Work
from experiments.benchmarks.training import their_trainer
from hhf_jax.config.settings import Config

LAYOUT = torch.channels_last
QUERIES_AT_ONCE = 128


@dataclass(frozen=True)
class Peer:
    device: str

    @classmethod
    def beside(cls, backend: str) -> "Peer | None":
        """Return PyTorch on the kind of device that JAX uses, or None if it cannot use that."""
        if backend == "gpu" and torch.cuda.is_available():
            torch.backends.cudnn.benchmark = True
            return cls("cuda")
        return cls("cpu") if backend == "cpu" else None

    def step(self, config: Config, variables: Any, images: Any, labels: Any) -> Work | None:
        if config.backbone not in torch_models.NAMES:
            return None
        model = torch_models.network(config.backbone, variables, LAYOUT).to(self.device)
        train = their_trainer(config, model)
        classes = self._tensor(labels).long()
        return lambda: train(self._inputs(images, config.backbone), classes).item()

    def encoding(self, backbone: str, variables: Any, images: np.ndarray) -> Work | None:
        if backbone not in torch_models.NAMES:
            return None
        model = torch_models.network(backbone, variables, LAYOUT).to(self.device).eval()
        return torch.inference_mode()(lambda: model(self._inputs(images, backbone)).cpu().numpy())

    def search(self, queries: np.ndarray, database: np.ndarray, k: int) -> Work:
        """Rank by the inner products of signs, since PyTorch has no popcount."""
        parts = self._signs(queries).split(QUERIES_AT_ONCE)
        items = self._signs(database)
        return lambda: torch.cat([(x @ items.T).topk(k).indices for x in parts]).cpu().numpy()

    def mean_ap(self, queries: Any, database: Any, query_labels: Any, labels: Any) -> Work:
        codes = self._signs(queries)
        items = self._signs(database)
        asked = self._tensor(query_labels)
        known = self._tensor(labels)
        ranks = torch.arange(1, len(items) + 1, device=self.device)

        def average_precision(rows: torch.Tensor) -> torch.Tensor:
            order = (-codes[rows] @ items.T).short().argsort(dim=1, stable=True)
            hits = known[order] == asked[rows, None]
            return (hits * hits.cumsum(1) / ranks).sum(1) / hits.sum(1).clamp(1)

        parts = torch.arange(len(codes), device=self.device).split(QUERIES_AT_ONCE)
        return lambda: torch.cat(list(map(average_precision, parts))).mean().item()

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device)

    def _signs(self, codes: np.ndarray) -> torch.Tensor:
        return self._tensor(np.where(codes >= 0, np.float32(1), np.float32(-1)))

    def _inputs(self, images: np.ndarray, backbone: str) -> torch.Tensor:
        return torch_models.normalised(self._tensor(images), backbone, LAYOUT)
