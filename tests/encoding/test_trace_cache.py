import uuid

import jax
import numpy as np

from hhf_jax.encoding.trace_cache import cached_export


def test_variables_that_differ_only_by_an_empty_collection_each_get_a_trace():
    """A new model has an empty `batch_stats`, which is gone once it has been saved and read."""
    traced, name = [], uuid.uuid4().hex  # the tests' cache outlasts them

    def apply(variables, x):
        traced.append(sorted(variables))
        return variables["params"] * x

    read = {"params": np.float32(2)}
    for variables in (read | {"batch_stats": {}}, read, read):
        assert jax.jit(cached_export(name, apply))(variables, np.float32(3)) == 6
    assert traced == [["batch_stats", "params"], ["params"]]
