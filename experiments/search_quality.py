"""Measures of a picture search on one collection, for tuning it and for the benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

import hhf_jax
from experiments.benchmarks.edits import Edit
from hhf_jax.config.settings import Options, Source
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Embeddings, ImageFiles
from hhf_jax.data.python_inputs import Pictures
from hhf_jax.encoding import detail
from hhf_jax.encoding.encoder import model_of
from hhf_jax.encoding.model import Model
from hhf_jax.evaluation import neighbours
from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.photos import model_choice
from hhf_jax.runs.configuring import make_config
from hhf_jax.runs.train import train_run
from hhf_jax.system import digests

ORIGINALS = 150
MOST_QUERIES = 1500
LITE0 = "efficientnet_lite0"

# The head and the codewords of `best`, with OrthoHash's loss.
COSINE_MARGIN: dict[str, Any] = {
    "preset": "best", "loss": "orthohash", "loss_options": {"scale": None, "margin": 0.3},
    "proxy_init": "semantic", "dropout": 0.2, "learning_rate": 0.003, "epochs": 15,
    "min_steps": 600,
}  # fmt: skip


class Side(NamedTuple):
    """The queries or the database of a search."""

    features: np.ndarray
    labels: np.ndarray  # classes, or for edited copies the positions of their originals
    pictures: list[Any]

    def __add__(self, other: Any) -> "Side":
        features, labels = (np.concatenate([self[n], other[n]]) for n in (0, 1))
        return Side(features, labels, self.pictures + other.pictures)


Ranking = Callable[[Side, Side, int], np.ndarray]  # queries, database and k to positions [Q, k]
Head = Callable[[np.ndarray], np.ndarray]


def pretrained(spec: str) -> Model:
    """Return the backbone that `spec` names, as in dinov2_small, or dinov2_small@224 for a size."""
    name, _, size = spec.partition("@")
    model = model_choice.unfitted(None, name)
    architecture = replace(model.architecture, image_size=int(size)) if size else model.architecture
    return Model(architecture, model.variables)


@dataclass(frozen=True)
class Collection:
    """A data set with its split, and the model that gives its features."""

    dataset: Dataset
    split: Split
    model: Model

    @classmethod
    def read(cls, spec: str, data_dir: str | None, validation: bool, model: Model) -> "Collection":
        """Load the data set that `spec` names, perhaps followed by "@" and its label column.

        Only items with one label are kept. If the set has no split, every tenth item is a query.
        `validation` replaces the queries by the last fifth of each class's training items.
        """
        name, _, column = spec.partition("@")
        dataset = sources.load(Source(name, data_dir, label_column=column or None))
        labels = dataset.labels
        rows = np.arange(len(dataset.labels))
        if labels.ndim == 2:
            labels, rows = labels.argmax(1).astype(np.int32), rows[labels.sum(1) == 1]
        given = dataset.split
        train, query = (
            (given.train, given.query) if given else (np.delete(rows, np.s_[::10]), rows[::10])
        )
        if validation:
            members = [train[labels[train] == c] for c in np.unique(labels[train])]
            query = np.concatenate([own[-len(own) // 5 :] for own in members])
            train = np.setdiff1d(train, query)
        return cls(replace(dataset, labels=labels), Split(train, query, train), model)

    @property
    def has_files(self) -> bool:
        return isinstance(self.dataset.items, ImageFiles)

    def of_classes(self, classes: np.ndarray) -> "Collection":
        parts = (self.split.train, self.split.query)
        train, query = (rows[np.isin(self.dataset.labels[rows], classes)] for rows in parts)
        return replace(self, split=Split(train, query, train))

    def sampled(self, classes: int, database: int, queries: int) -> "Collection":
        """Sample at most this many classes, and then this many database items and queries.

        Dropping whole classes first leaves the other classes with more of their items.
        """
        rng = np.random.default_rng(0)
        split = self.of_classes(rng.permutation(len(self.dataset.class_names))[:classes]).split
        order = rng.permutation(len(self.dataset.labels))
        train = order[np.isin(order, split.train)][:database]
        return replace(
            self, split=Split(train, order[np.isin(order, split.query)][:queries], train)
        )

    def side(self, rows: np.ndarray) -> Side:
        items = self.dataset.items
        features = self.model.extractor.cached(items, rows).read(rows, 0)
        return Side(features, self.dataset.labels[rows], list(map(items.name, rows)))

    def sides(self) -> tuple[Side, Side]:
        """Return the queries and the database, shuffled so that no tie falls in class order."""
        rng = np.random.default_rng(0)
        queries = rng.permutation(self.split.query)[:MOST_QUERIES]
        return self.side(queries), self.side(rng.permutation(self.split.train))

    def head(self, runs: Path, settings: dict[str, Any] = COSINE_MARGIN) -> Head:
        """Train a head on the training items' features, with these settings."""
        queries, database = self.sides()
        parts = {"train": database[:2], "test": queries[:2]}
        folder = runs / f"likeness-{digests.digest(*database[:2], settings)}"
        train_run(make_config({"dataset": parts} | settings), folder, Options())
        return model_of(hhf_jax.load(folder)).head

    def edited(
        self, whole: Side, edits: dict[str, Edit], seed: int, count: int = ORIGINALS
    ) -> Side:
        """Return every edit of `count` of these pictures."""
        places = np.random.default_rng(seed).permutation(len(whole.labels))[:count]
        originals = [Image.open(whole.pictures[place]).convert("RGB") for place in places]
        pictures = [edit(image) for image in originals for edit in edits.values()]
        items = Pictures(pictures, self.model.architecture.quirks)
        rows = np.arange(len(pictures))
        features = self.model.extractor.cached(items, rows).read(rows, 0)
        return Side(features, places.repeat(len(edits)), pictures)


def by_both_codes(head: Head | Model, blend: weighted.Blend) -> Ranking:
    """Rank as `hhf search` does, with a run's head, or with a pretrained model and no run."""

    def rank(queries: Side, database: Side, k: int) -> np.ndarray:
        sample = database.features[: detail.SAMPLE]
        code = model_choice.fitted(head, sample).head if isinstance(head, Model) else head
        halves = code, detail.Detail.fitted(sample, blend)
        table = weighted.Table(*(np.asarray(pack_flags(f(database.features) >= 0)) for f in halves))
        encoded = zip(*(f(queries.features) for f in halves), strict=True)
        return np.stack([table.nearest(c, d, blend, k)[0] for c, d in encoded])

    return rank


def by_product(vectors: Callable[[Side], np.ndarray]) -> Ranking:
    def rank(queries: Side, database: Side, k: int) -> np.ndarray:
        return np.argsort(-vectors(queries) @ vectors(database).T, 1, kind="stable")[:, :k]

    return rank


def by_code(head: Head) -> Ranking:
    return by_product(lambda side: np.sign(head(side.features)))


BY_FLOATS = by_product(lambda side: side.features / np.linalg.norm(side.features, axis=1)[:, None])


def class_scores(rank: Ranking, queries: Side, database: Side) -> tuple[float, float]:
    """Return the mAP, and the share of the ten nearest by cosine that come in the top ten."""
    places = np.arange(len(database.labels))
    order = rank(queries, database, len(places))
    hits = database.labels[order] == queries.labels[:, None]
    precision = (hits.cumsum(1) / (places + 1) * hits).sum(1) / hits.sum(1).clip(1)
    nearest = neighbours.by_cosine(queries.features, Embeddings(database.features), places, 10)
    return float(precision.mean()), neighbours.kept(order[:, :10], nearest)


def original_first(rank: Ranking, copies: Side, whole: Side) -> float:
    return float((rank(copies, whole, 1)[:, 0] == copies.labels).mean())


def seen_and_unseen(collection: Collection) -> tuple[Collection, Collection]:
    classes = np.random.default_rng(0).permutation(len(collection.dataset.class_names))
    seen, unseen = np.split(classes, [3 * len(classes) // 4])
    return collection.of_classes(seen), collection.of_classes(unseen)
