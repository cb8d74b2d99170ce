"""What happens between epochs, and after the last one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from hhf_jax import optim
from hhf_jax.config.settings import Config
from hhf_jax.data.batches import Examples
from hhf_jax.encoding.forward import Coder
from hhf_jax.models.variables import flatten, unflatten
from hhf_jax.training import devices, projections, proxy_rules
from hhf_jax.training.step import ROUNDED, State, Step

ITQ_SAMPLE = 50_000


def end_of_epoch(config: Config, examples: Examples, step: Step) -> Callable[[State, bool], State]:
    """Return a function that updates the state after an epoch, given whether it was the last."""
    coder = Coder(step.network, examples.items, config.image_size, examples.workers)

    def update(state: State, last: bool) -> State:
        if last and config.freeze and not config.head_steps:  # no fine-tuning follows
            state = devices.replicate(_rounded(devices.to_host(state)))
        if config.center_rule in proxy_rules.EACH_EPOCH:
            state = devices.to_host(state)
            codes, labels = coder(state.variables, examples.rows), examples.labels[examples.rows]
            old = np.asarray(optim.get_proxies(state.opt_state))
            new = proxy_rules.recomputed(str(config.center_rule), codes, labels, old)
            return devices.replicate(state.with_proxies(new))
        if last and step.method.ends_with_itq:
            return devices.replicate(
                _with_itq(devices.to_host(state), coder, examples, config.seed)
            )
        return state

    return update


def _rounded(state: State) -> State:
    arrays = flatten({"params": state.params})
    for name in filter(ROUNDED.fullmatch, arrays):
        arrays[name] = arrays[name].astype(jnp.bfloat16).astype(np.float32)
    return state._replace(**unflatten(arrays))


def _with_itq(state: State, coder: Coder, examples: Examples, seed: int) -> State:
    """Return the state with CCA and ITQ folded into the head's last layer."""
    rng = np.random.default_rng(seed)
    rows = np.sort(rng.permutation(examples.rows)[:ITQ_SAMPLE])
    codes, labels = coder(state.variables, rows), examples.labels[rows]
    member = labels if labels.ndim == 2 else labels[:, None] == np.arange(examples.num_classes)
    matrix = projections.cca_itq(codes - codes.mean(0), member, rng).astype(np.float32)
    head = state.params["head"]
    kernel, bias = head["output"]["kernel"], head["output"]["bias"]
    output = {"kernel": kernel @ matrix, "bias": (bias - codes.mean(0)) @ matrix}
    return state._replace(params=state.params | {"head": head | {"output": output}})
