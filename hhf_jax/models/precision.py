"""The precisions in which a network can encode.

A model's "float32" is exact: an index must give the same bits on whichever machine searches it. A
user's "bfloat16" means `MIXED`: matrix products take bfloat16 operands, and everything else stays
float32, since a CPU has bfloat16 instructions only for products.

A score need not be the same everywhere to the last bit, so on an accelerator it takes `FAST`, or
else has all activations in "bfloat16". Some stored models have that precision too, or `ROUNDED`
kernels that are multiplied in float32.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp

from hhf_jax import dispatch
from hhf_jax.errors import InputError

PRECISIONS = ("float32", "bfloat16")
MIXED = "bfloat16 products"
ROUNDED = "bfloat16 kernels"
FAST = "float32 by tensor cores"


def parse_precision(asked: str | None) -> str | None:
    if asked not in (None, *PRECISIONS):
        raise InputError(f"The precision is {' or '.join(PRECISIONS)}, not {asked!r}.")
    return MIXED if asked == "bfloat16" else asked


def for_training(precision: str) -> str:
    """Return how a backbone trains on this machine, when the settings ask for this precision."""
    return MIXED if precision == "bfloat16" and dispatch.on_cpu() else precision


def for_scores(precision: str, trained_in: str) -> str:
    """Return the precision in which a model's features are computed for training and scoring."""
    if dispatch.on_cpu() or precision != "float32":
        return precision
    return "bfloat16" if trained_in == "bfloat16" else FAST


def activations(precision: str) -> str:
    """Return the type of the values that pass between layers."""
    return "float32" if precision in (MIXED, ROUNDED, FAST) else precision


def convolving_in(precision: str) -> AbstractContextManager[Any]:
    """Return a context in which convolutions may round their operands, if `precision` is MIXED."""
    return jax.default_matmul_precision("bfloat16") if precision == MIXED else nullcontext()


def prepared(variables: Any, precision: str) -> Any:
    """Round the backbone's kernels for `precision`. Each layer multiplies in its kernel's type."""

    def rounded(path: Any, x: Any) -> Any:
        is_product = path[-1].key == "kernel" and x.shape[-2:-1] != (1,)  # not a depthwise one
        if path[1].key != "body" or not is_product:
            return x
        return x.astype(jnp.bfloat16).astype(x.dtype if precision == ROUNDED else jnp.bfloat16)

    return (
        jax.tree.map_with_path(rounded, variables) if precision in (MIXED, ROUNDED) else variables
    )


def in_precision(apply: Callable[..., Any], precision: str = "float32") -> Callable[..., Any]:
    """Make `apply` multiply in full float32, unless `precision` allows less.

    By default a TPU rounds the operands to bfloat16, and a GPU to TF32.
    """
    level = "default" if precision in (MIXED, ROUNDED, FAST) else "highest"

    def within(variables: Any, inputs: Any) -> Any:
        with jax.default_matmul_precision(level):
            return apply(variables, inputs)

    return within
