"""Coding theory for hashing: the best minimum distance, and codewords that lie far apart."""

from hhf_jax.codes.bounds import min_distance
from hhf_jax.codes.construction import codebook
from hhf_jax.codes.targets import cnnh_targets

__all__ = ["cnnh_targets", "codebook", "min_distance"]
