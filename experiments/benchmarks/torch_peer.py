"""PyTorch's side of `device.py`. Each method returns work that ends with a copy to the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from experiments.benchmarks import torch_models
from experiments.benchmarks.harness import Work
from experiments.benchmarks.training import their_trainer
from hhf_jax.config.settings import Config
from hhf_jax.dispatch import pieces

LAYOUT = torch.channels_last
QUERIES_AT_ONCE = 128


class _InPrecision(torch.nn.Module):
    def __init__(self, network: torch.nn.Module, device: str, is_halved: bool) -> None:
        super().__init__()
        self.network = network
        self.device = device
        self.is_halved = is_halved

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        with torch.autocast(self.device, torch.bfloat16, enabled=self.is_halved):
            return self.network(inputs).float()


@dataclass(frozen=True)
class Peer:
    device: str
    BACKBONES = tuple(torch_models.NAMES)

    @classmethod
    def beside(cls, backend: str) -> "Peer | None":
        """Return PyTorch on the kind of device that JAX uses, or None if it cannot use that."""
        if backend == "gpu" and torch.cuda.is_available():
            torch.backends.cudnn.benchmark = True
            torch.set_float32_matmul_precision("high")  # the tensor cores, as JAX has by default
            return cls("cuda")
        return cls("cpu") if backend == "cpu" else None

    def steps(self, config: Config, variables: Any, images: Any, labels: Any, mode: str) -> Work:
        """Return work that takes a step on each batch of these images."""
        train = their_trainer(config, self._model(config, variables, mode))
        parts = range(0, len(images), config.batch_size)

        def work() -> float:
            for start in parts:
                rows = slice(start, start + config.batch_size)
                inputs = self._inputs(images[rows], config.backbone)
                loss = train(inputs, self._tensor(labels[rows]).long())
            return loss.item()

        return work

    def encoding(self, config: Config, variables: Any, images: np.ndarray, mode: str) -> Work:
        model = self._model(config, variables, mode).eval()
        at_once = 256 if self.device == "cuda" else 8

        @torch.inference_mode()
        def work() -> np.ndarray:
            parts = pieces(images, at_once)
            return torch.cat([model(self._inputs(x, config.backbone)) for x in parts]).cpu().numpy()

        return work

    def _model(self, config: Config, variables: Any, mode: str) -> Any:
        network = torch_models.network(config.backbone, variables, LAYOUT).to(self.device)
        model = _InPrecision(network, self.device, config.precision == "bfloat16")
        return torch.compile(model, dynamic=False) if mode == "compiled" else model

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
