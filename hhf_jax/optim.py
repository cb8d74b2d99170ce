"""Class proxies as optimizer state, so that a model's parameters hold the model only."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError

__all__ = ["get_proxies", "init_proxies", "track_proxies"]


class ProxyState(NamedTuple):
    proxies: Array
    inner: optax.OptState


def init_proxies(key: Array, num_classes: int, bits: int) -> Array:
    """Draw the paper's starting proxies, [num_classes, bits], from N(0, 2/num_classes)."""
    return jax.random.normal(key, (num_classes, bits)) * (2 / num_classes) ** 0.5


def track_proxies(
    proxies: AnyArray, optimizer: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    """Keep `proxies` in the state, and step them with their own `optimizer`.

    Chain it with the model's optimizer, whose updates pass through unchanged, and give `update`
    the keyword `proxy_grads`. Other transformations, such as clipping, do not see those gradients.

    >>> tx = optax.chain(optax.sgd(0.1), track_proxies(jnp.ones((1, 2)), optax.sgd(0.5)))
    >>> params = {"w": jnp.zeros(3)}
    >>> _, state = tx.update(params, tx.init(params), params, proxy_grads=jnp.ones((1, 2)))
    >>> get_proxies(state).tolist()
    [[0.5, 0.5]]
    """

    def init(params: optax.Params) -> ProxyState:
        start = jnp.array(proxies, jnp.float32)  # a copy, since the state may be donated
        return ProxyState(start, optimizer.init(start))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if "proxy_grads" not in extra:
            raise InputError(
                "Pass the proxies' gradient, as in tx.update(grads, opt_state, params, "
                "proxy_grads=gradient). Flax's TrainState.apply_gradients cannot pass it on, so "
                "call tx.update and optax.apply_updates yourself."
            )
        change, inner = optimizer.update(extra["proxy_grads"], state.inner, state.proxies)
        return updates, ProxyState(state.proxies + change, inner)

    return optax.GradientTransformationExtraArgs(init, update)


def get_proxies(opt_state: optax.OptState) -> Array:
    """Return the current proxies, from anywhere inside an optimizer's state.

    The state may also be the plain dicts and lists that orbax restores when it has no target.
    """
    states = list(filter(_holds_proxies, jax.tree.leaves(opt_state, is_leaf=_holds_proxies)))
    if len(states) != 1:
        raise InputError(
            f"This optimizer's state has {len(states)} sets of proxies, and needs one. Make the "
            "optimizer as optax.chain(your_optimizer, optim.track_proxies(proxies, ...))."
        )
    proxies = states[0]["proxies"] if isinstance(states[0], dict) else states[0].proxies
    return proxies[...]  # the index unwraps an NNX variable


def has_proxies(opt_state: optax.OptState) -> bool:
    return any(map(_holds_proxies, jax.tree.leaves(opt_state, is_leaf=_holds_proxies)))


def with_proxies(opt_state: optax.OptState, proxies: AnyArray) -> optax.OptState:
    def replaced(node: Any) -> Any:
        return node._replace(proxies=proxies) if _holds_proxies(node) else node

    return jax.tree.map(replaced, opt_state, is_leaf=_holds_proxies)


def _holds_proxies(node: Any) -> bool:
    if isinstance(node, dict):
        return node.keys() == set(ProxyState._fields)
    return isinstance(node, ProxyState)
