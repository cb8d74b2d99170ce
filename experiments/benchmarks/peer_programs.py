"""What a user would write in place of each command, for `waits`. None of it imports JAX.

Each program runs as a process of its own, and imports only what it needs. One that scores prints
its mAP, and one that searches prints the first result's id.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

QUERIES = 500  # the first rows of a labelled file
DINOV2 = "facebook/dinov2-small"
PICTURE_SIZE = 168


def _mean_average_precision(codes: np.ndarray, labels: np.ndarray) -> float:
    signs = np.where(codes >= 0, np.float32(1), np.float32(-1))
    scores = []
    for query, label in zip(signs[:QUERIES], labels, strict=False):
        distances = (len(query) - signs[QUERIES:] @ query).astype(np.int16)
        ranks = 1 + np.flatnonzero(labels[QUERIES:][distances.argsort(kind="stable")] == label)
        scores.append((np.arange(1, len(ranks) + 1) / ranks).mean() if len(ranks) else 0)
    return float(np.mean(scores))


def score(file: str) -> None:
    given = np.load(file)
    codes = np.concatenate([given["query_codes"], given["database_codes"]])
    labels = np.concatenate([given["query_labels"], given["database_labels"]])
    print(_mean_average_precision(codes, labels))


def itq(file: str) -> None:
    import faiss

    given = np.load(file)
    vectors = given["embeddings"]
    transform = faiss.ITQTransform(vectors.shape[1], 64, True)
    transform.train(vectors[QUERIES:])
    print(_mean_average_precision(transform.apply(vectors), given["labels"]))


def train_heads(file: str, count: str = "1") -> None:
    """Train heads of `best`'s size for its number of steps, by a cosine classifier's loss."""
    import torch
    from torch import nn
    from torch.nn import functional

    given = np.load(file)
    vectors, labels = torch.tensor(given["embeddings"]), torch.tensor(given["labels"]).long()
    steps = max(300, 50 * ((len(vectors) - QUERIES) // 256))
    for _ in range(int(count)):
        hidden = [nn.Linear(vectors.shape[1], 1024), nn.BatchNorm1d(1024), nn.ReLU()]
        head = nn.Sequential(*hidden, nn.Dropout(0.3), nn.Linear(1024, 256))
        proxies = torch.randn(int(labels.max()) + 1, 256).sign() / 16
        optimizer = torch.optim.AdamW(head.parameters(), 0.004, weight_decay=0.2, fused=True)
        for rows in torch.randint(QUERIES, len(vectors), (steps, 256)):
            logits = 8 * functional.normalize(head(vectors[rows])) @ proxies.T
            optimizer.zero_grad()
            functional.cross_entropy(logits, labels[rows]).backward()
            optimizer.step()
        with torch.no_grad():
            codes = head.eval()(vectors).numpy()[:, :12]
        print(_mean_average_precision(codes, given["labels"]))


def index_embeddings(file: str, out: str) -> None:
    import faiss

    vectors = np.load(file)["embeddings"]
    index = faiss.index_factory(vectors.shape[1], "PQ32np")
    index.train(vectors)
    index.add(vectors)
    faiss.write_index(index, out)


def search_embeddings(index: str, file: str) -> None:
    import faiss

    print(faiss.read_index(index).search(np.load(file), 10)[1][0, 0])


def _pictures(folder: str) -> list[Path]:
    return sorted(Path(folder).rglob("*.jpg"))


def _dinov2() -> Any:
    import transformers

    return transformers.AutoModel.from_pretrained(DINOV2, use_kernels=False).eval()


def _features(files: list[Path]) -> np.ndarray:
    import torch
    from PIL import Image

    model = _dinov2()
    parts = []
    for start in range(0, len(files), 8):
        opened = [Image.open(file).convert("RGB") for file in files[start : start + 8]]
        pixels = np.array([image.resize((PICTURE_SIZE, PICTURE_SIZE)) for image in opened])
        with torch.inference_mode():
            inputs = (torch.tensor(pixels).permute(0, 3, 1, 2) / 255 - 0.45) / 0.225
            parts.append(torch.nn.functional.normalize(model(inputs).pooler_output).numpy())
    return np.concatenate(parts)


def index_pictures(folder: str, out: str) -> None:
    np.save(out, _features(_pictures(folder)))


def search_pictures(index: str, file: str) -> None:
    print((np.load(index) @ _features([Path(file)])[0]).argmax())


def export_model(out: str) -> None:
    import torch

    example = torch.zeros(1, 3, PICTURE_SIZE, PICTURE_SIZE)
    torch.onnx.export(_dinov2(), (example,), out, dynamo=False)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
