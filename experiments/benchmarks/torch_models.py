"""ResNet-50, Inception-v3 and EfficientNet-Lite0 in eager PyTorch, built from our own variables."""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hhf_jax.models.backbones import BACKBONES, inception
from hhf_jax.models.backbones.efficientnet import BLOCKS

NAMES = {"efficientnet_lite0": "Lite0", "resnet50": "ResNet-50", "inception_v3": "Inception-v3"}

Tree = dict[str, Any]


def tensor(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def conv(params: Tree, stride: int = 1, depthwise: bool = False, pad: bool = True) -> nn.Conv2d:
    height, width, inputs, outputs = params["kernel"].shape
    groups = outputs if depthwise else 1
    padding = (height // 2, width // 2) if pad else 0
    size = height, width
    layer = nn.Conv2d(inputs * groups, outputs, size, stride, padding, groups=groups, bias=False)
    layer.weight.data = tensor(params["kernel"].transpose(3, 2, 0, 1))
    return layer


def norm(params: Tree, stats: Tree, epsilon: float = 1e-5, kind: Any = nn.BatchNorm2d) -> nn.Module:
    layer = kind(len(params["scale"]), epsilon)
    layer.weight.data = tensor(params["scale"])
    layer.bias.data = tensor(params["bias"])
    layer.running_mean = tensor(stats["mean"])
    layer.running_var = tensor(stats["var"])
    return layer


def linear(params: Tree) -> nn.Linear:
    layer = nn.Linear(*params["kernel"].shape)
    layer.weight.data = tensor(params["kernel"].T)
    layer.bias.data = tensor(params["bias"])
    return layer


class Residual(nn.Module):
    def __init__(self, branch: list[nn.Module], shortcut: list[nn.Module]) -> None:
        super().__init__()
        self.branch = nn.Sequential(*branch)
        self.shortcut = nn.Sequential(*shortcut)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.branch(x).add_(self.shortcut(x))


class Branches(nn.ModuleList):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(x) for branch in self], 1)


class PadForStride(nn.Module):
    """Pad an input of even size as TensorFlow's "SAME" does at stride 2."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.margins = (size // 2 - 1, size // 2) * 2

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return functional.pad(x, self.margins)


def resnet50(params: Tree, stats: Tree) -> nn.Module:
    layers = [conv(params["conv1"], 2), norm(params["bn1"], stats["bn1"]), nn.ReLU(True)]
    layers.append(nn.MaxPool2d(3, 2, 1))
    for name in sorted(name for name in params if name.startswith("layer")):
        p = params[name]
        s = stats[name]
        stride = 2 if name.endswith(".0") and name != "layer1.0" else 1
        branch: list[nn.Module] = []
        for n in (1, 2, 3):
            branch += [conv(p[f"conv{n}"], stride if n == 2 else 1), norm(p[f"bn{n}"], s[f"bn{n}"])]
            branch += [nn.ReLU(True)] if n < 3 else []
        shortcut = []
        if "downsample.0" in p:
            shortcut = [conv(p["downsample.0"], stride), norm(p["downsample.1"], s["downsample.1"])]
        layers += [Residual(branch, shortcut), nn.ReLU(True)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def lite0(params: Tree, stats: Tree) -> nn.Module:
    def unit(p: Tree, s: Tree, name: str, bn: str, stride: int = 1) -> list[nn.Module]:
        pad = [PadForStride(len(p[name]["kernel"]))] if stride > 1 else []
        layer = conv(p[name], stride, "depthwise" in name, pad=stride == 1)
        activation = [] if "project" in name else [nn.ReLU6(True)]
        return [*pad, layer, norm(p[bn], s[bn], 1e-3), *activation]

    layers = unit(params, stats, "_conv_stem", "_bn0", 2)
    width = 32
    for number, (_, stride, expansion, features) in enumerate(BLOCKS):
        p = params[f"_blocks.{number}"]
        s = stats[f"_blocks.{number}"]
        block = unit(p, s, "_expand_conv", "_bn0") if expansion > 1 else []
        block += unit(p, s, "_depthwise_conv", "_bn1", stride) + unit(p, s, "_project_conv", "_bn2")
        layers += [Residual(block, [])] if stride == 1 and features == width else block
        width = features
    layers += unit(params, stats, "_conv_head", "_bn1")
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def _unit(params: Tree, stats: Tree, stride: int = 1, pad: bool = True) -> nn.Module:
    layers = conv(params["conv"], stride, pad=pad), norm(params["bn"], stats["bn"], 1e-3)
    return nn.Sequential(*layers, nn.ReLU(True))


def _mixed(params: Tree, stats: Tree, kind: str) -> nn.Module:
    """Return a block of Inception-v3. A branch is the units whose names start with its own."""
    halves = kind in "BD"

    def branch(start: str) -> nn.Module:
        names = sorted(name for name in params if name.split("_")[0] == f"branch{start}")
        last = [(2, False) if halves and name == names[-1] else () for name in names]
        units = [_unit(params[n], stats[n], *how) for n, how in zip(names, last, strict=True)]
        forked = names[-1].endswith("b")
        return nn.Sequential(*units[:-2], Branches(units[-2:])) if forked else nn.Sequential(*units)

    starts = {
        "A": "1x1 5x5 3x3dbl", "B": "3x3 3x3dbl", "C": "1x1 7x7 7x7dbl", "D": "3x3 7x7x3",
        "E": "1x1 3x3 3x3dbl",
    }  # fmt: skip
    pool: nn.Module = nn.MaxPool2d(3, 2)
    if not halves:
        projection = _unit(params["branch_pool"], stats["branch_pool"])
        pool = nn.Sequential(nn.AvgPool2d(3, 1, 1), projection)
    return Branches([*map(branch, starts[kind].split()), pool])


def inception_v3(params: Tree, stats: Tree) -> nn.Module:
    """Return the network without its dropout, which no two libraries would draw alike."""
    layers = []
    for name in sorted(name for name in params if name.startswith("Conv2d")):
        layers.append(_unit(params[name], stats[name], 1 + ("1a" in name), pad="2b" in name))
        layers += [nn.MaxPool2d(3, 2)] * ("2b" in name or "4a" in name)
    for name, (kind, _) in inception.BLOCKS.items():
        layers.append(_mixed(params[f"Mixed_{name}"], stats[f"Mixed_{name}"], kind))
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def normalised(images: torch.Tensor, backbone: str, layout: torch.memory_format) -> torch.Tensor:
    known = BACKBONES[backbone]
    mean, std = (torch.tensor(x, device=images.device) for x in (known.mean, known.std))
    return ((images.float() - mean) / std).permute(0, 3, 1, 2).contiguous(memory_format=layout)


def network(
    backbone: str | None, variables: Tree, layout: torch.memory_format = torch.contiguous_format
) -> nn.Module:
    params = variables["params"]
    stats = variables["batch_stats"]
    layers = []
    head = params["head"]
    if backbone:
        make = {"resnet50": resnet50, "inception_v3": inception_v3, "efficientnet_lite0": lite0}
        layers.append(make[backbone](params["body"], stats["body"]))
    if "hidden0" in head:
        layers += [
            linear(head["hidden0"]),
            norm(head["norm0"], stats["head"]["norm0"], kind=nn.BatchNorm1d),
        ]
        layers.append(nn.ReLU(True))
    model: Any = nn.Sequential(*layers, linear(head["output"]))
    return model.to(memory_format=layout)
