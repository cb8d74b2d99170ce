"""What some methods do between epochs, and after the last one."""

import jax.numpy as jnp
import numpy as np

from hhf_jax.config.methods import Method
from hhf_jax.config.settings import Config
from hhf_jax.encoding.forward import RowEncoder
from hhf_jax.models.variables import ROUNDED_ARRAYS, flatten, unflatten
from hhf_jax.training import devices, projections, proxy_rules
from hhf_jax.training.examples import Examples
from hhf_jax.training.state import TrainState

ITQ_SAMPLE = 50_000


class EpochEnd:
    def __init__(self, config: Config, examples: Examples) -> None:
        self.config = config
        self.examples = examples
        self.encode = RowEncoder(
            config.architecture(examples.items.width),
            config.module,
            examples.items,
            examples.workers,
            whole=config.trains_backbone,
        )

    def __call__(self, state: TrainState, *, is_last: bool) -> TrainState:
        """Return the state that the next epoch starts from, or that training ends with."""
        config = self.config
        changes = []
        if is_last and config.freeze and not config.head_steps:  # no fine-tuning follows
            changes.append(_rounded)
        if config.center_rule in proxy_rules.EACH_EPOCH:
            changes.append(self._with_new_centers)
        elif is_last and isinstance(config.method, Method) and config.method.ends_with_itq:
            changes.append(self._with_itq)
        for change in changes:
            state = devices.replicate(change(devices.to_host(state)))
        return state

    def _with_new_centers(self, state: TrainState) -> TrainState:
        rows = self.examples.rows
        codes = self.encode(state.variables, rows)
        rule = str(self.config.center_rule)
        old = np.asarray(state.proxies)
        return state.with_proxies(
            proxy_rules.recomputed(rule, codes, self.examples.labels[rows], old)
        )

    def _with_itq(self, state: TrainState) -> TrainState:
        """Return the state with CCA and ITQ folded into the head's last layer."""
        rng = np.random.default_rng(self.config.seed)
        rows = np.sort(rng.permutation(self.examples.rows)[:ITQ_SAMPLE])
        codes = self.encode(state.variables, rows)
        labels = self.examples.labels[rows]
        if labels.ndim == 1:
            labels = labels[:, None] == np.arange(self.examples.num_classes)
        mean = codes.mean(0)
        matrix = projections.cca_itq(codes - mean, labels, rng).astype(np.float32)
        head = state.params["head"]
        output = {
            "kernel": head["output"]["kernel"] @ matrix,
            "bias": (head["output"]["bias"] - mean) @ matrix,
        }
        return state._replace(params=state.params | {"head": head | {"output": output}})


def _rounded(state: TrainState) -> TrainState:
    arrays = flatten({"params": state.params})
    for name in filter(ROUNDED_ARRAYS.fullmatch, arrays):
        arrays[name] = arrays[name].astype(jnp.bfloat16).astype(np.float32)
    return state._replace(**unflatten(arrays))
