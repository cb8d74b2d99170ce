"""Deep hashing in JAX: the Hashing-guided Hinge Function (arXiv:2112.02225) and its toolkit.

Importing this loads nothing heavy. Names and submodules load when they are first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hhf_jax.errors import InputError

if TYPE_CHECKING:
    from hhf_jax.api import compare, evaluate, train
    from hhf_jax.encoding.encoder import Encoder
    from hhf_jax.gallery import Gallery
    from hhf_jax.indexes.index import Index
    from hhf_jax.runs.load_encoder import load

__version__ = "2.1.0"
__all__ = ["Encoder", "Gallery", "Index", "InputError", "compare", "evaluate", "load", "train"]

_HOMES = {
    "Encoder": "encoding.encoder",
    "Gallery": "gallery",
    "Index": "indexes.index",
    "compare": "api",
    "evaluate": "api",
    "load": "runs.load_encoder",
    "train": "api",
}
_MODULES = ("codes", "hamming", "losses", "metrics", "optim")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"hhf_jax.{_HOMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"hhf_jax.{name}")
    raise AttributeError(f"module 'hhf_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
