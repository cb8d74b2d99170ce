"""What coding theory offers hashing: the best distance between codewords, and the codewords."""

from hhf_jax.codes.bounds import min_distance
from hhf_jax.codes.construction import codebook
from hhf_jax.codes.targets import cnnh_targets

__all__ = ["cnnh_targets", "codebook", "min_distance"]
