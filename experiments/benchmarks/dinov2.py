"""DINOv2-small's features against `transformers` on PyTorch, and against OpenVINO."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import openvino as ov
import openvino.opset13 as ops
import torch
import transformers

from experiments.benchmarks import openvino_models, torch_models
from experiments.benchmarks.harness import Case, same
from hhf_jax.data.items import Pixels
from hhf_jax.encoding.features import Extractor
from hhf_jax.models import weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.cpu import bfloat16
from hhf_jax.models.precision import MIXED
from hhf_jax.models.variables import Variables

NAME = "dinov2_small"
HUB_NAME = "facebook/dinov2-small"
TORCH_BATCHES = (1, 8)


def cases(images: np.ndarray) -> Iterator[Case]:
    """Yield the comparisons for uint8 images [N, S, S, 3]."""
    size = images.shape[1]
    variables = weights.load_backbone(NAME, "imagenet")
    model = transformers.AutoModel.from_pretrained(HUB_NAME, use_kernels=False).eval()
    exact, rounded = (
        partial(_our_features, Extractor(BACKBONES[NAME], variables, size, precision), images)
        for precision in ("float32", MIXED)
    )

    def openvino(precision: str) -> dict[str, Any]:
        encode = openvino_models.compiled(partial(_graph, model, size), NAME, size, precision)
        return {f"OpenVINO, {precision}": partial(encode, images)}

    peers: Any = {
        f"transformers, batches of {batch}": partial(_their_features, model, images, batch)
        for batch in TORCH_BATCHES
    }
    yield Case(f"DINOv2-small, {len(images)} × {size} px", exact, peers, same)
    yield Case("The same", exact, openvino("float32"), same)
    if bfloat16.has_instructions():
        roughly = partial(same, tolerance=0.15)
        yield Case("The same in bfloat16", rounded, {"Our float32": exact}, roughly)
        yield Case("The same in bfloat16", rounded, openvino("bfloat16"), roughly)
    yield from _against_batches_of_one(variables, images)


def _against_batches_of_one(variables: Variables, images: np.ndarray) -> Iterator[Case]:
    """Yield what the default batch gains on a long job, and what it costs a single query."""
    usual, single = (Extractor(BACKBONES[NAME], variables, images.shape[1]) for _ in range(2))
    single.forward.batch_size = 1
    for name, some in ("The same in float32", images), ("One of those images", images[:1]):
        peer: Any = {"Ours, in batches of one": partial(_our_features, single, some)}
        yield Case(name, partial(_our_features, usual, some), peer, same)


def _our_features(extractor: Extractor, images: np.ndarray) -> np.ndarray:
    batches = extractor.forward.over(Pixels(images), np.arange(len(images)), None)
    return np.concatenate([features for _, features in batches])


@torch.inference_mode()
def _their_features(model: Any, images: np.ndarray, batch: int) -> np.ndarray:
    parts = torch.tensor(images).split(batch)
    inputs = (torch_models.normalised(x, NAME, torch.contiguous_format) for x in parts)
    return torch.cat([model(x).pooler_output for x in inputs]).numpy()


def _graph(model: Any, size: int, image: ov.Node) -> ov.Node:
    """Write the whole model out in OpenVINO's operations, as its converter would."""
    embeddings = model.embeddings
    patch = model.config.patch_size
    width = model.config.hidden_size
    tokens = torch.zeros(1, 1 + (size // patch) ** 2, width)
    positions = _constant(embeddings.interpolate_pos_encoding(tokens, size, size))
    project = embeddings.patch_embeddings.projection
    x = ops.convolution(image, _constant(project.weight), [patch] * 2, [0, 0], [0, 0], [1, 1])
    x = ops.transpose(ops.reshape(x, [1, width, -1], False), [0, 2, 1]) + _constant(project.bias)
    x = ops.concat([_constant(embeddings.cls_token), x], 1) + positions
    for block in model.encoder.layer:
        mixed = _attention(block.attention, _norm(block.norm1, x), width)
        x += mixed * _constant(block.layer_scale1.lambda1)
        hidden = ops.gelu(_linear(block.mlp.fc1, _norm(block.norm2, x)), "erf")
        x += _linear(block.mlp.fc2, hidden) * _constant(block.layer_scale2.lambda1)
    return ops.gather(_norm(model.layernorm, x), 0, 1)


def _attention(attention: torch.nn.Module, x: ov.Node, width: int) -> ov.Node:
    *inputs, output = (part for part in attention.modules() if isinstance(part, torch.nn.Linear))
    heads = [ops.reshape(_linear(layer, x), [1, -1, width // 64, 64], False) for layer in inputs]
    mixed = ops.scaled_dot_product_attention(*(ops.transpose(y, [0, 2, 1, 3]) for y in heads))
    return _linear(output, ops.reshape(ops.transpose(mixed, [0, 2, 1, 3]), [1, -1, width], False))


def _norm(layer: Any, x: ov.Node) -> ov.Node:
    scaled = ops.mvn(x, ops.constant([-1]), True, layer.eps, "inside_sqrt")
    return scaled * _constant(layer.weight) + _constant(layer.bias)


def _linear(layer: Any, x: ov.Node) -> ov.Node:
    return ops.matmul(x, _constant(layer.weight), False, True) + _constant(layer.bias)


def _constant(tensor: torch.Tensor) -> ov.Node:
    return ops.constant(tensor.detach().contiguous().numpy())
