"""How exactly a backbone encodes.

`MIXED` is what a user's "bfloat16" means: the matrix products take operands in it, and all else
stays float32. A CPU has instructions for those products, and none for the rest. A model of
version 1 may have all its activations in "bfloat16", and keeps them so.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hhf_jax.errors import InputError

CHOICES = ("float32", "bfloat16")
MIXED = "bfloat16 products"


def parse_precision(asked: str | None) -> str | None:
    if asked not in (None, *CHOICES):
        raise InputError(f"The precision is {' or '.join(CHOICES)}, not {asked!r}.")
    return MIXED if asked == "bfloat16" else asked


def activations(precision: str) -> str:
    return "float32" if precision == MIXED else precision


def prepared(variables: Any, precision: str) -> Any:
    """A network's variables. A layer multiplies in the type of its kernel."""

    def narrowed(path: Any, x: Any) -> Any:
        is_product = path[-1].key == "kernel" and x.shape[-2:-1] != (1,)  # not a depthwise one
        return x.astype(jnp.bfloat16) if path[1].key == "body" and is_product else x

    return jax.tree.map_with_path(narrowed, variables) if precision == MIXED else variables


def in_precision(apply: Callable[..., Any], precision: str = "float32") -> Callable[..., Any]:
    """Left alone, a TPU rounds each product's operands to bfloat16, and a GPU to TF32."""

    def within(variables: Any, inputs: Any) -> Any:
        with jax.default_matmul_precision("default" if precision == MIXED else "highest"):
            return apply(variables, inputs)

    return within
