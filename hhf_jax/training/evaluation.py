"""From a trained network to codes, and from codes to scores that name their protocol."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hhf_jax import metrics, progress
from hhf_jax.data.augmentation import Augmentation
from hhf_jax.data.batches import Schedule
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Items
from hhf_jax.data.protocols import PROTOCOLS
from hhf_jax.metrics import counting, ranking
from hhf_jax.models.weights import Variables
from hhf_jax.training import devices
from hhf_jax.training.config import Config
from hhf_jax.training.encoding import Forward
from hhf_jax.training.features import cached_features
from hhf_jax.training.feed import Feed
from hhf_jax.training.monitor import COLLAPSED_BIAS, collapse_warning
from hhf_jax.training.run_folder import dataset_name
from hhf_jax.training.step import State


@dataclass(frozen=True)
class Evaluation:
    scores: dict[str, Any]
    query_codes: np.ndarray
    database_codes: np.ndarray
    counts: counting.Counts


class Task:
    """A data set, split, as the part of the network that trains sees it."""

    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        split: Split,
        frozen: Variables | None,
        workers: int | None = None,
        *,
        training: bool = True,
    ) -> None:
        self.config, self.dataset, self.split, self.workers = config, dataset, split, workers
        self.network = config.network(head_only=not config.trains_backbone)
        self.inputs: Items = dataset.items
        if frozen is not None:
            roles = [split.query, split.database, *([split.train, split.validation] * training)]
            self.inputs = self.features(frozen, np.concatenate(roles))
        size = config.image_size if config.trains_backbone else None
        self._forward = Forward(self.network.apply, {}, size)

    def features(self, backbone: Variables, rows: np.ndarray) -> Items:
        """What `backbone` makes of the images, of which at least `rows` are filled in."""
        name, size = str(self.config.backbone), self.config.image_size
        return cached_features(
            self.dataset.items, np.unique(rows), name, backbone, size, self.workers
        )

    def encode(self, variables: Variables, rows: np.ndarray) -> np.ndarray:
        """Real-valued codes. Each process encodes its share, and all get the whole."""
        self._forward.load(variables)
        batches = self._forward.over(
            self.inputs, devices.share_of_rows(rows), "encoding", self.workers
        )
        return devices.gather_rows(np.concatenate([codes for _, codes in batches]), len(rows))

    def feed(self, schedule: Schedule) -> Feed:
        config, labels = self.config, self.dataset.labels_among(self.split.seen_classes)
        augmentation = Augmentation(config.flip, config.crop)
        return Feed(self.inputs, labels, schedule, config.image_size, augmentation, self.workers)

    def progress(self, state: State, epoch: int, every: int | None) -> dict[str, float]:
        """Validation mAP if the run stops on it, and the run's own mAP every so many epochs."""
        split, scores = self.split, {}
        if self.config.patience:
            scores["validation_map"] = self._map(
                state, split.validation, split.train, self.dataset.labels
            )
        if every and epoch % every == 0:
            labels = self.dataset.labels_among(split.scored_classes)
            scores["map"] = self._map(state, split.query, split.database, labels, self.top_n)
        return scores

    def _map(
        self,
        state: State,
        queries: np.ndarray,
        database: np.ndarray,
        labels: np.ndarray,
        top_n: int | None = None,
    ) -> float:
        variables = devices.to_host(state.variables)
        codes = (self.encode(variables, rows) for rows in (queries, database))
        return float(
            metrics.mean_average_precision(*codes, labels[queries], labels[database], top_n=top_n)
        )

    @property
    def top_n(self) -> int:
        size = len(self.split.database)
        return min(self.config.top_n or self.dataset.top_n or size, size)

    def evaluate(self, variables: Variables) -> Evaluation:
        config, split = self.config, self.split
        queries, database = (self.encode(variables, rows) for rows in (split.query, split.database))
        labels = self.dataset.labels_among(split.scored_classes)
        size, top_n = len(database), self.top_n
        packed = ranking.prepare(queries, database, labels[split.query], labels[split.database])
        counts = counting.count(*packed, top_n)
        eta_global, eta_local = metrics.distance_ratios(database, labels[split.database])
        measured = {
            "map": ranking.scores_from(counts, top_n, size, "stable").mean(),
            "map_tie_aware": ranking.scores_from(counts, top_n, size, "average").mean(),
            "hpe": metrics.hash_position_error(database),
            "eta_global": eta_global,
            "eta_local": eta_local,
            "bit_bias": metrics.bit_bias(database),
        }
        scores: dict[str, Any] = {
            k: float(v) if math.isfinite(v) else None for k, v in measured.items()
        }
        scores |= {
            "distinct_codes": metrics.distinct_codes(database),
            "top_n": top_n,
            "queries": len(queries),
            "queries_without_hit": int((counts.hits == 0).sum()),
            "database": size,
            "dataset": dataset_name(config),
            "protocol": self.protocol(),
            "bits": config.bits,
        }
        if scores["bit_bias"] > COLLAPSED_BIAS:
            progress.warn(collapse_warning(scores["bit_bias"], config.beta))
        return Evaluation(scores, queries, database, counts)

    def protocol(self) -> str:
        seeded = f"a stratified split with seed {self.config.split_seed}"
        origin = self.dataset.split_name if self.dataset.split else seeded
        return f"{dataset_name(self.config)}, {origin}, {PROTOCOLS[self.config.protocol]}"


def summary(scores: dict[str, Any]) -> str:
    shown = {
        k: "n/a" if v is None else f"{v:.4f}" if isinstance(v, float) else v
        for k, v in scores.items()
    }
    return (
        "mAP@{top_n} {map} with ties in database order, {map_tie_aware} tie-aware, at {bits} bits\n"
        "protocol: {protocol}\n"
        "{queries:,} queries in {database:,} items; "
        "{queries_without_hit:,} found nothing relevant\n"
        "HPE {hpe}, eta_global {eta_global}, eta_local {eta_local}, bit bias {bit_bias}, "
        "{distinct_codes:,} distinct codes"
    ).format(**shown)
