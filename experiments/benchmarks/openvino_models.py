"""Our PyTorch models, compiled by OpenVINO."""

from collections.abc import Callable

import numpy as np
import openvino as ov
import openvino.opset13 as ops
from torch import nn

from experiments.benchmarks.torch_models import PadForStride, Residual
from hhf_jax.models.backbones import BACKBONES

PRECISIONS = {"float32": "f32", "bfloat16": "bf16"}


def compiled(
    network: Callable[[ov.Node], ov.Node], backbone: str, size: int, precision: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function of uint8 images. It uses a queue of requests, as OpenVINO advises."""
    image = ops.parameter([1, size, size, 3], np.uint8)
    mean, std = (
        np.array(x, np.float32) for x in (BACKBONES[backbone].mean, BACKBONES[backbone].std)
    )
    x = ops.transpose(
        (ops.convert(image, np.float32) - ops.constant(mean)) / ops.constant(std), [0, 3, 1, 2]
    )
    settings = {"PERFORMANCE_HINT": "THROUGHPUT", "INFERENCE_PRECISION_HINT": PRECISIONS[precision]}
    program = ov.compile_model(ov.Model([network(x)], [image]), "CPU", settings)
    queue = ov.AsyncInferQueue(program)

    def encode(images: np.ndarray) -> np.ndarray:
        # A Python callback is avoided, because it can deadlock OpenVINO as it frees the model.
        codes = np.empty((len(images), program.output().shape[1]), np.float32)
        for row in range(len(images)):
            request = queue[queue.get_idle_request_id()]
            request.set_output_tensor(ov.Tensor(codes[row : row + 1], shared_memory=True))
            queue.start_async(images[row : row + 1])
        queue.wait_all()
        return codes

    return encode


def graph(layer: nn.Module, x: ov.Node) -> ov.Node:
    """Convert a layer by hand, since OpenVINO's own converter needs its telemetry package."""
    state = {name: value.numpy() for name, value in layer.state_dict().items()}
    match layer:
        case nn.Sequential():
            for part in layer:
                x = graph(part, x)
            return x
        case Residual():
            return graph(layer.branch, x) + graph(layer.shortcut, x)
        case nn.Conv2d(groups=1):
            return ops.convolution(x, state["weight"], layer.stride, *[layer.padding] * 2, [1, 1])
        case nn.Conv2d():
            kernel = state["weight"][:, None]
            return ops.group_convolution(x, kernel, layer.stride, *[layer.padding] * 2, [1, 1])
        case nn.BatchNorm2d():
            names = ("weight", "bias", "running_mean", "running_var")
            return ops.batch_norm_inference(x, *(state[name] for name in names), layer.eps)
        case nn.ReLU6():
            return ops.clamp(x, 0, 6)
        case nn.ReLU():
            return ops.relu(x)
        case PadForStride():
            return ops.pad(x, *([0, 0, side, side] for side in layer.margins[:2]), "constant")
        case nn.MaxPool2d():
            return ops.convert(
                ops.max_pool(x, [2, 2], [1, 1], [1, 1], [1, 1], [3, 3]).output(0), np.float32
            )
        case nn.AdaptiveAvgPool2d():
            return ops.reduce_mean(x, [2, 3])
        case nn.Linear():
            return ops.matmul(x, state["weight"], False, True) + ops.constant(state["bias"])
    assert isinstance(layer, nn.Flatten)
    return x
