"""The state, the sharded step, and the batches for it. The commands train with exactly these."""

from typing import TYPE_CHECKING

from hhf_jax import lazy

if TYPE_CHECKING:
    from hhf_jax.training.augmentation import Augmentation
    from hhf_jax.training.shuffling import batches
    from hhf_jax.training.state import TrainState
    from hhf_jax.training.step import make_train_step

__all__ = ["Augmentation", "TrainState", "batches", "make_train_step"]

# The names load when they are first used, so that an index can fit ITQ without importing Flax.
_HOMES = {
    "Augmentation": "augmentation",
    "TrainState": "state",
    "batches": "shuffling",
    "make_train_step": "step",
}


__getattr__ = lazy.attributes(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
