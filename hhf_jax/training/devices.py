"""Sharing a batch among devices. `step.py` maps its work over them with pmap."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import dispatch

AXIS = "batch"
Tree = TypeVar("Tree")


class Peers(NamedTuple):
    """The devices that share a batch. A lone device has no axis, which avoids copies on a CPU."""

    axis_name: str | None

    @classmethod
    def current(cls) -> "Peers":
        """Return the devices of the `jax.pmap` that is being traced."""
        return cls(AXIS if lax.axis_size(AXIS) > 1 else None)

    def gather(self, tree: Any) -> Any:
        """Join the devices' shares [views, n, ...] into the whole batch [views, N, ...]."""
        return lax.all_gather(tree, self.axis_name, axis=1, tiled=True) if self.axis_name else tree

    def mean(self, tree: Any) -> Any:
        return lax.pmean(tree, self.axis_name) if self.axis_name else tree

    def row_numbers(self, count: int) -> Array:
        """Return the positions in the whole batch of this device's `count` rows."""
        device = lax.axis_index(self.axis_name) if self.axis_name else 0
        return device * count + jnp.arange(count)


def replicate(tree: Tree) -> Tree:
    """Copy arrays to the devices as a step returns them, so that the step compiles only once."""
    return jax.device_put(tree, _on_every_device(), may_alias=False)


def is_replicated(array: Any) -> bool:
    return isinstance(array, Array) and array.committed and array.sharding == _on_every_device()


def _on_every_device() -> jax.NamedSharding:
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), (AXIS,))
    return jax.NamedSharding(mesh, jax.P())


def to_host(tree: Tree) -> Tree:
    """Copy arrays to the host. A view would keep its buffer from being donated."""
    return jax.tree.map(np.array, tree)


def local_share(values: np.ndarray, *, padding: bool | None = None) -> np.ndarray:
    """Return this process's part of [..., batch], as [local devices, ..., N].

    The batch is padded to divide evenly, with `padding` or else with its last entry. On an
    accelerator N is even too, or XLA would pad a copy of each convolution's input and gradient.
    """
    multiple = jax.device_count() * (1 if dispatch.on_cpu() else 2)
    margins = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % multiple)]
    if padding is None:
        values = np.pad(values, margins, "edge")
    else:
        values = np.pad(values, margins, constant_values=padding)
    shares = values.reshape(*values.shape[:-1], jax.process_count(), jax.local_device_count(), -1)
    return np.moveaxis(shares[..., jax.process_index(), :, :], -2, 0)
