"""Scoring a network on a split of a data set, and saying exactly what was scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from hhf_jax.config.methods import is_label_free
from hhf_jax.config.settings import PROTOCOLS, Config, Options
from hhf_jax.data import sources
from hhf_jax.data.dataset import Dataset, Split
from hhf_jax.data.items import Items, UnitEmbeddings
from hhf_jax.data.protocols import APART
from hhf_jax.encoding import detail
from hhf_jax.encoding.features import CachedFeatures, Extractor
from hhf_jax.encoding.forward import RowEncoder
from hhf_jax.evaluation import scores
from hhf_jax.evaluation.scores import Evaluation
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.precision import for_scores
from hhf_jax.models.variables import Variables, fitted_code_in, without_backbone


@dataclass
class Scorer:
    config: Config
    model: Architecture
    dataset: Dataset
    split: Split
    frozen: Variables | None  # the backbone's variables, if it does not train
    options: Options
    _held: CachedFeatures | None = None  # kept here, since the cache may evict them

    def inputs(self, rows: np.ndarray) -> Items:
        """Return what the trained part of the network is given: frozen features, or the items."""
        if self.model.unit_length:
            return UnitEmbeddings(self.dataset.items)
        if not self.config.freeze or self.frozen is None:
            return self.dataset.items
        if self._held is None or not self._held.has(rows).all():
            self._held = self._features(self.frozen, rows)
        return self._held

    def _features(self, body: Variables, rows: np.ndarray) -> CachedFeatures:
        extractor = Extractor.for_scores(self.model, body, self.config)
        return extractor.cached(self.dataset.items, rows, self.options.workers)

    def final(self, variables: Variables, cutoffs: Sequence[int] = ()) -> Evaluation:
        """Score the split, and add the mAP at any `cutoffs` as `map_at`.

        The features go through the cache, so `hhf index` can reuse them.
        """
        config = self.config
        dataset = self.dataset
        split = self.split
        head, body = without_backbone(variables)
        scored = np.concatenate([split.query, split.database])
        features = self._features(body, scored) if config.trains_backbone else self.inputs(scored)
        encoder = RowEncoder(self.model, None, features, self.options.workers, whole=False)
        codes = encoder(head, split.query), encoder(head, split.database)
        blend = None if dataset.items.width else detail.blend(is_label_free(config.loss))
        order = fitted_code_in(head) or blend
        evaluation = scores.score_codes(*codes, features, dataset, split, config, order, cutoffs)
        return evaluation.with_scores(**self._protocol())

    @cached_property
    def _encoder(self) -> RowEncoder:
        inputs = self.inputs(self.split.rows)
        whole = self.config.trains_backbone
        model = replace(
            self.model, precision=for_scores(self.model.precision, self.config.precision)
        )
        return RowEncoder(model, self.config.module, inputs, self.options.workers, whole=whole)

    def epoch_metrics(self, variables: Variables, epoch: int) -> dict[str, float]:
        """Return an epoch's metrics: validation mAP with `patience`, and mAP with `eval_every`."""

        def measure(split: Split, top_n: int | None) -> float:
            on_host = jax.tree.map(np.array, variables)
            codes = self._encoder(on_host, split.query), self._encoder(on_host, split.database)
            over = self.config.denominator
            return scores.mean_average_precision(*codes, self.dataset, split, top_n, over)

        split = self.split
        every = self.options.eval_every
        found = {}
        if self.config.patience:
            held_out = Split(split.train, split.validation, split.train)
            found["validation_map"] = measure(held_out, len(split.train))
        if every and epoch % every == 0:
            found["map"] = measure(split, self.config.top_n)
        return found

    def _protocol(self) -> dict[str, Any]:
        config = self.config
        dataset = self.dataset
        seeded = f"a stratified split with seed {config.split_seed}"
        origin = dataset.split_name if dataset.split else seeded
        name = sources.short_name(config.dataset, dataset.fingerprint)
        apart = config.protocol == "standard" and len(self.split.scored_classes)
        return {
            "dataset": name,
            "protocol": f"{name}, {origin}, {APART if apart else PROTOCOLS[config.protocol]}",
            "protocol_name": config.protocol,
        }
