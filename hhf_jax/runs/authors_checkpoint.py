"""Evaluating a checkpoint of the paper's PyTorch code: a torchvision model with a K-row `fc`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import sources
from hhf_jax.errors import InputError
from hhf_jax.models import tensor_names, weights
from hhf_jax.models.precision import parse_precision
from hhf_jax.models.torch_file import read_state_dict
from hhf_jax.models.variables import with_backbone
from hhf_jax.runs.config import Options
from hhf_jax.runs.resolution import resolve
from hhf_jax.runs.scoring import Scorer
from hhf_jax.runs.splits import new_split


def evaluate_checkpoint(path: Path, given: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """Score a checkpoint on the data that `given` names. The file tells the backbone and bits."""
    if not given.get("dataset"):
        raise InputError(f"{path} does not say what it was trained on. Add --dataset.")
    tensors = tensor_names.without_prefix(read_state_dict(path), ["fc.weight", "fc.bias"], path)
    backbone = tensor_names.recognised(tensors)
    if backbone is None or not {"fc.weight", "fc.bias"} <= set(tensors):
        raise InputError(
            f"{path} is no ResNet or Inception-v3 with a layer `fc`. Give their .ckpt."
        )
    output = {"kernel": tensors["fc.weight"].T.astype(np.float32), "bias": tensors["fc.bias"]}
    body = weights.backbone_variables(backbone, tensors, path)
    variables = with_backbone({"params": {"head": {"output": output}}}, body)
    model = {
        "preset": "paper",
        "backbone": backbone,
        "bits": len(output["bias"]),
        "weights": "none",
    }
    config = resolve({**given, **model})
    dataset = sources.load(config)
    split = new_split(config, dataset, options)
    precision = parse_precision(given.get("precision")) or "float32"
    return Scorer(config, dataset, split, None, precision, options).final(variables).scores
