"""Encoding against OpenVINO and PyTorch, with the same weights on the same inputs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmarks import openvino_models, torch_models
from experiments.benchmarks.harness import Case, same
from experiments.benchmarks.our_steps import paper_config, random_variables
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.encoding.model import Model
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.cpu import bfloat16
from hhf_jax.models.precision import MIXED


def model_with(backbone: str) -> Model:
    """Return the backbone under a linear head, with random weights."""
    config = paper_config(backbone, 224, 2)
    variables = random_variables(config, np.zeros((1, 224, 224, 3), np.uint8))
    plan = Architecture(config.bits, backbone, 224)
    return Model(plan, variables)


def cases(images: np.ndarray) -> Iterator[Case]:
    """Yield the comparisons for 128 photos at 224 px."""
    yield from _cases("efficientnet_lite0", images)
    yield from _cases("resnet50", images[:24])


def _cases(backbone: str, images: np.ndarray) -> Iterator[Case]:
    model = model_with(backbone)
    theirs = torch_models.network(backbone, model.variables).eval()
    exact, halved = (partial(Encoder(x).encode, images) for x in (model, model.in_precision(MIXED)))
    roughly = partial(same, tolerance=0.15)

    def openvino(precision: str) -> dict[str, Any]:
        graph = partial(openvino_models.graph, theirs)
        encode = openvino_models.compiled(graph, backbone, 224, precision)
        return {f"OpenVINO, {precision}": partial(encode, images)}

    name = f"{torch_models.NAMES[backbone]}, {len(images)} × 224 px to codes"
    yield Case(name, exact, openvino("float32"), same)
    last = torch_models.network(backbone, model.variables, torch.channels_last).eval()
    peers: Any = {"PyTorch, channels last": partial(_their_codes, last, backbone, images)}
    yield Case("The same", exact, peers, same)
    if bfloat16.has_instructions():
        yield Case("The same in bfloat16", halved, {"Our float32": exact}, roughly)
        yield Case("The same in bfloat16", halved, openvino("bfloat16"), roughly)


@torch.inference_mode()
def _their_codes(model: torch.nn.Module, backbone: str, images: np.ndarray) -> np.ndarray:
    batches = torch.tensor(images).split(8)
    inputs = (torch_models.normalised(x, backbone, torch.channels_last) for x in batches)
    return torch.cat(list(map(model, inputs))).numpy()
