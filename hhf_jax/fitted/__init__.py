"""A label-free code whose bits are chosen to reconstruct an embedding, and exact search by it."""

from hhf_jax.fitted.code import FittedCode, decode, encode
from hhf_jax.fitted.fitting import fit
from hhf_jax.fitted.ranking import Table

__all__ = ["FittedCode", "Table", "decode", "encode", "fit"]
