"""Encoding against eager PyTorch, with the same weights on the same inputs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

from experiments.benchmarks import torch_models
from experiments.benchmarks.harness import Case, same
from hhf_jax import dispatch
from hhf_jax.data import walking
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.encoding.model import Architecture, Model
from hhf_jax.models import weights
from hhf_jax.models.variables import initialise
from hhf_jax.runs.resolution import resolve


def cases(photos: Path | None) -> Iterator[Case]:
    """`photos` is a folder of JPEG files."""
    images = np.random.default_rng(0).integers(0, 256, (32, 224, 224, 3), np.uint8)
    name = "ResNet-50 encoding, 32 × 224 px"
    yield from _cases(name, "resnet50", None, images, torch.tensor(images).split(8), 1.2)
    if photos:
        files = walking.images_under(photos)[:128]
        loader = DataLoader(
            _Photos(files),
            8,
            num_workers=dispatch.cores(),
            persistent_workers=True,
            multiprocessing_context="spawn",
        )
        name, backbone = f"Lite0, {len(files)} JPEG files to codes", "efficientnet_lite0"
        body = weights.load_backbone(backbone, "imagenet")
        yield from _cases(name, backbone, body, files, loader, 1.5)


def _cases(
    name: str, backbone: str, body: Any, inputs: Any, batches: Any, target: float
) -> Iterator[Case]:
    """Against PyTorch as it comes, and then against its faster memory layout."""
    config = resolve({"dataset": "cifar100", "backbone": backbone})
    variables = initialise(config.network(), np.zeros((1, 224, 224, 3), np.uint8), 0, body)
    architecture = Architecture(config.bits, backbone, 224, None, (), False, "float32")
    ours = partial(Encoder(Model(architecture, variables)).encode, inputs)

    def peer(layout: torch.memory_format) -> Any:
        model = torch_models.network(backbone, variables, layout).eval()
        return partial(_their_codes, model, backbone, batches, layout)

    yield Case(name, ours, {"PyTorch": peer(torch.contiguous_format)}, same, target)
    yield Case("The same", ours, {"PyTorch, channels last": peer(torch.channels_last)}, same, None)


@torch.inference_mode()
def _their_codes(
    model: torch.nn.Module, backbone: str, batches: Any, layout: torch.memory_format
) -> np.ndarray:
    return torch.cat([model(torch_models.normalised(x, backbone, layout)) for x in batches]).numpy()


class _Photos(torch.utils.data.Dataset):
    def __init__(self, files: list[str]) -> None:
        self.files = files

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, row: int) -> np.ndarray:
        with Image.open(self.files[row]) as image:
            return np.array(image.convert("RGB").resize((224, 224), Image.Resampling.BILINEAR))
