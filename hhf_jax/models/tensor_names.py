"""Translating other libraries' tensor names into those of the built-in backbones.

A ResNet here has torchvision's names, which timm shares. A Vision Transformer has the names of
DINOv2's files in `transformers`.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hhf_jax.errors import a_few
from hhf_jax.models.backbones.efficientnet import STAGES
from hhf_jax.system import progress

Tensors = Mapping[str, np.ndarray]
LAYERS = {"convolution": "conv", "normalization": "bn"}
TRANSFORMERS_RESNET: dict[str, Any] = {
    r"embedder\.embedder\.(\w+)": lambda m: f"{LAYERS.get(m[1])}1",
    r"encoder\.stages\.(\d)\.layers": lambda m: f"layer{int(m[1]) + 1}",
    r"layer\.(\d)\.(convolution|normalization)": lambda m: f"{LAYERS[m[2]]}{int(m[1]) + 1}",
    r"shortcut\.convolution": "downsample.0",
    r"shortcut\.normalization": "downsample.1",
}
TRANSFORMERS_VIT = {
    "layernorm_before": "norm1",
    "layernorm_after": "norm2",
    r"intermediate\.dense": "mlp.fc1",
    r"(?<=\d\.)output\.dense": "mlp.fc2",
}
TRANSFORMERS_5 = {  # the names from `state_dict()`; `save_pretrained` writes the older ones
    r"(?:encoder\.)?layers(?=\.\d)": "encoder.layer",
    "q_proj": "attention.query",
    "k_proj": "attention.key",
    "v_proj": "attention.value",
    "o_proj": "output.dense",
}
TIMM_VIT = {  # DINOv2's authors use these names too
    "(?=cls_token|mask_token)": "embeddings.",
    "pos_embed": "embeddings.position_embeddings",
    r"patch_embed\.proj": "embeddings.patch_embeddings.projection",
    r"blocks\.(?:\d+\.)?(\d+)": r"encoder.layer.\1",
    r"attn\.proj": "attention.output.dense",
    r"ls(\d)\.gamma": r"layer_scale\1.lambda1",
    r"norm(?=\.)": "layernorm",
}
TIMM_LITE0: dict[str, Any] = {
    r"blocks\.0\.0\.conv_pw(?=\.)": "blocks.0.0.conv_pwl",  # the first block does not expand
    r"blocks\.0\.0\.bn(\d)": lambda m: f"blocks.0.0.bn{int(m[1]) + 1}",
    r"blocks\.(\d)\.(\d)": lambda m: f"_blocks.{_blocks_before(int(m[1])) + int(m[2])}",
    r"bn(\d)": lambda m: f"_bn{int(m[1]) - 1}",
    "conv_pwl": "_project_conv",
    "conv_pw": "_expand_conv",
    "conv_dw": "_depthwise_conv",
    "conv_(stem|head)": r"_conv_\1",
}
# Each table of renamings, keyed by a substring that occurs only in that library's tensor names.
SPELLINGS: dict[str, Mapping[str, Any]] = {
    "embedder.embedder.": TRANSFORMERS_RESNET,
    ".layernorm_before.": TRANSFORMERS_VIT,
    ".attention.q_proj.": TRANSFORMERS_5,
    ".attn.qkv.": TIMM_VIT,
    ".conv_dw.": TIMM_LITE0,
}


def _blocks_before(stage: int) -> int:
    return sum(repeats for repeats, *_ in STAGES[:stage])


def translated(tensors: Tensors) -> Tensors:
    """Return the tensors under the built-in names, with any joint `qkv` split in three."""
    for sign, changes in SPELLINGS.items():
        if any(sign in name for name in tensors):
            for old, new in changes.items():
                tensors = {re.sub(rf"\b{old}", new, name): x for name, x in tensors.items()}
    split: dict[str, np.ndarray] = {}
    for name, tensor in tensors.items():
        if "attn.qkv." in name and tensor.ndim:
            parts = zip(("query", "key", "value"), np.array_split(tensor, 3), strict=True)
            split |= {name.replace("attn.qkv", f"attention.attention.{r}"): x for r, x in parts}
        else:
            split[name] = tensor
    return split


def recognised(tensors: Tensors) -> str | None:
    """Return the built-in backbone that these tensors most resemble. Loading checks the rest."""
    tensors = translated(tensors)

    def shape(ending: str) -> tuple[int, ...] | None:
        return next((x.shape for name, x in tensors.items() if name.endswith(ending)), None)

    signs = {
        "inception_v3": shape("Mixed_5b.branch1x1.conv.weight"),
        "efficientnet_lite0": shape("_conv_stem.weight"),
        "resnet50": shape("layer1.0.conv3.weight"),
        "resnet18": shape("layer1.0.conv2.weight"),
        "dinov2_small": shape("projection.weight") == (384, 3, 14, 14),
        "dinov2_base": shape("projection.weight") == (768, 3, 14, 14),
        "vit_base": shape("projection.weight") == (768, 3, 16, 16),
        "small_cnn": shape("conv2.weight") == (64, 32, 3, 3),
    }
    return next((backbone for backbone, sign in signs.items() if sign), None)


def without_prefix(tensors: Tensors, wanted: Collection[str], origin: object) -> Tensors:
    """Strip a prefix that a trainer added: the one under which most `wanted` names are found."""
    counts = Counter(
        name[:start]
        for name in tensors
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
        if name[start:] in wanted
    )
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if not best or "" in best or 2 * counts[best[0]] < len(wanted):
        return tensors
    prefix, *others = best
    if others:
        progress.warn(
            f"{origin} holds this backbone under {a_few(best)}. Reading the first. For another, "
            "save it alone."
        )
    return {n.removeprefix(prefix): x for n, x in tensors.items() if n.startswith(prefix)}
