"""Deep hashing in JAX: the Hashing-guided Hinge Function (arXiv:2112.02225) and its toolkit.

Importing this loads nothing heavy. Names and submodules load when they are first used.
"""

from typing import TYPE_CHECKING

from hhf_jax import lazy
from hhf_jax.errors import InputError

if TYPE_CHECKING:
    from hhf_jax.api import compare, evaluate, train
    from hhf_jax.data.as_arrays import load_data
    from hhf_jax.encoding.encoder import Encoder
    from hhf_jax.index.index import Index
    from hhf_jax.photos.gallery import Gallery
    from hhf_jax.runs.load import load
    from hhf_jax.runs.restore import restore

__version__ = "2.1.0"
__all__ = [
    "Encoder",
    "Gallery",
    "Index",
    "InputError",
    "compare",
    "evaluate",
    "load",
    "load_data",
    "restore",
    "train",
]

_HOMES = {
    "Encoder": "encoding.encoder",
    "Gallery": "photos.gallery",
    "Index": "index.index",
    "compare": "api",
    "evaluate": "api",
    "load": "runs.load",
    "load_data": "data.as_arrays",
    "restore": "runs.restore",
    "train": "api",
}
_MODULES = ("codes", "fitted", "hamming", "losses", "metrics", "models", "optim", "training")
__getattr__ = lazy.attributes(__name__, _HOMES, _MODULES)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
