"""How well codes preserve the nearest neighbours of the features. This needs no labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hhf_jax import fitted, hamming
from hhf_jax.data.dataset import Split
from hhf_jax.data.items import Items
from hhf_jax.dispatch import pieces
from hhf_jax.encoding import detail
from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags

QUERIES = 500
NEIGHBOURS = 10
AT_ONCE = 4096


@dataclass(frozen=True)
class Neighbours:
    """The nearest items to a random sample of the queries, as [Q, 10] rows of the database."""

    chosen: np.ndarray  # the sample's positions in `split.query`
    by_features: np.ndarray | None  # codes from another program come with no features
    by_code: np.ndarray
    by_search: np.ndarray | None  # in the order of a picture search; embeddings have none

    def scores(self) -> dict[str, Any]:
        found = {"neighbours_kept": self.by_code, "neighbours_kept_in_search": self.by_search}
        wanted = self.by_features
        return {
            k: None if x is None or wanted is None else kept(x, wanted) for k, x in found.items()
        }


def kept(found: np.ndarray, wanted: np.ndarray) -> float:
    """Return the share of each row of `wanted` that is in the same row of `found`."""
    return float((wanted[:, :, None] == found[:, None]).any(2).mean())


def find(
    features: Items | None,
    split: Split,
    query_codes: np.ndarray,
    database_codes: np.ndarray,
    ranking: weighted.Blend | fitted.FittedCode | None,
) -> Neighbours:
    """Find some queries' neighbours by cosine, by their codes, and as a picture search would.

    `ranking` is the blend of a picture search, or else a fitted code, which has its own order.
    """
    rng = np.random.default_rng(0)
    chosen = rng.permutation(len(split.query))[:QUERIES]
    k = min(NEIGHBOURS, len(split.database))
    codes = query_codes[chosen]
    words = np.asarray(pack_flags(database_codes >= 0))
    if isinstance(ranking, fitted.FittedCode):
        by_code = fitted.Table(ranking, words).search(codes, k)[1]
    else:
        by_code = np.asarray(hamming.search(pack_flags(codes >= 0), words, k)[1])
    if features is None:
        return Neighbours(chosen, None, by_code, None)
    queries = features.read(split.query[chosen], 0)
    by_search = None
    if isinstance(blend := ranking, weighted.Blend):
        sample = rng.permutation(split.database)[: detail.sample_size(queries.shape[1])]
        project = detail.Detail.fitted(features.read(sample, 0), blend)
        parts = (project(features.read(rows, 0)) for rows in pieces(split.database, AT_ONCE))
        table = weighted.Table(words, np.concatenate([pack_flags(part >= 0) for part in parts]))
        both = zip(codes, project(queries), strict=True)
        by_search = np.stack([table.nearest(code, fine, blend, k)[0] for code, fine in both])
    return Neighbours(chosen, by_cosine(queries, features, split.database, k), by_code, by_search)


def by_cosine(queries: np.ndarray, features: Items, rows: np.ndarray, k: int) -> np.ndarray:
    """Return each query's k nearest items, as positions in `rows`, in no order."""
    cosines = np.zeros((len(queries), 0), np.float32)
    places = np.zeros((len(queries), 0), int)
    for piece in pieces(np.arange(len(rows)), AT_ONCE):
        part = features.read(rows[piece], 0)
        new = queries @ part.T / np.linalg.norm(part, axis=1).clip(1e-12)
        cosines = np.hstack([cosines, new])
        places = np.hstack([places, np.broadcast_to(piece, new.shape)])
        best = np.argpartition(-cosines, k - 1, axis=1)[:, :k]
        cosines, places = (np.take_along_axis(x, best, 1) for x in (cosines, places))
    return places
