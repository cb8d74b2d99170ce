"""Real embeddings for `fitted_code`: DINOv2's of CIFAR-100, and MiniLM's of Debian's packages."""

import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hhf_jax.data import sources
from hhf_jax.encoding.features import Extractor
from hhf_jax.models import weights
from hhf_jax.runs.configuring import make_config

TEXT_MODEL = "Xenova/all-MiniLM-L6-v2"


def images(data_dir: str | None) -> np.ndarray:
    config = make_config({"dataset": "cifar100", "preset": "best", "data_dir": data_dir})
    items = sources.load(config).items
    body = weights.load_backbone(config.backbone, config.weights)
    rows = np.sort(np.unique(items.content_digests(), return_index=True)[1])  # with no copies
    return Extractor.of(config.architecture(), body).cached(items, rows).read(rows, 0)


def texts(_: str | None) -> np.ndarray:
    """Embed the different one-line descriptions that apt knows. This needs `tokenizers`."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    listing = subprocess.check_output(["apt-cache", "dumpavail"], text=True)
    lines = sorted({x.lower() for x in re.findall("^Description: (.+)", listing, re.MULTILINE)})
    tokenizer: Any = Tokenizer.from_file(hf_hub_download(TEXT_MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    session = onnxruntime.InferenceSession(hf_hub_download(TEXT_MODEL, "onnx/model.onnx"))
    by_length: dict[int, list[list[int]]] = {}
    for tokens in tokenizer.encode_batch(lines):
        by_length.setdefault(len(tokens.ids), []).append(tokens.ids)
    parts = []
    for same in by_length.values():
        for ids in np.array_split(np.array(same), -(-len(same) // 64)):
            inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
            parts.append(session.run(None, inputs)[0].mean(1))
    return np.concatenate(parts)


SETS: dict[str, Callable[[str | None], np.ndarray]] = {"images": images, "texts": texts}


def load(name: str, data_dir: str | None, folder: Path) -> np.ndarray:
    """Return a set by its name, or the embeddings in a .npy file. A set is kept in `folder`."""
    if name not in SETS:
        return np.load(name)
    if not (path := folder / f"{name}.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, SETS[name](data_dir))
    return np.load(path)
