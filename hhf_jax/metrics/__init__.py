"""Retrieval metrics, and measures of the codes' geometry.

Codes are real or ±1 [N, K], and labels integers or text [N], or multi-hot [N, C]. An item is
relevant to a query when they share a label. No function holds a queries × database matrix.
"""

from hhf_jax.metrics.geometry import bit_bias, distance_ratios, distinct_codes, hash_position_error
from hhf_jax.metrics.ranking import (
    average_precision,
    mean_average_precision,
    precision_at,
    precision_recall,
)

__all__ = [
    "average_precision",
    "bit_bias",
    "distance_ratios",
    "distinct_codes",
    "hash_position_error",
    "mean_average_precision",
    "precision_at",
    "precision_recall",
]
