"""Moving a pretrained backbone's BatchNorm to new data, without changing what it computes.

Training normalises by each batch's statistics. If the new images are unlike the pretraining data,
the batch statistics are far from the stored ones, and the pretrained features are lost at the first
step. Normalising by the stored statistics avoids that, but needs a tiny learning rate. So each
layer stores the new data's statistics, and its scale and bias are changed to compensate exactly.
"""

from functools import partial

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hhf_jax import dispatch
from hhf_jax.config.settings import Config
from hhf_jax.dispatch import pieces, prefetch
from hhf_jax.models.layers import MOMENTS
from hhf_jax.models.precision import in_precision
from hhf_jax.models.variables import Variables
from hhf_jax.training.examples import Examples

SAMPLE = 512  # images
AT_ONCE = 16


def rebased(config: Config, examples: Examples, variables: Variables) -> Variables:
    """Return a backbone's `variables` with the statistics of a sample of the training images."""
    backbone = config.architecture().body()
    size = config.image_size

    def observe(variables: Variables, pixels: jax.Array) -> Variables:
        return backbone.module.apply(variables, backbone.normalise(pixels), mutable=MOMENTS)[1]

    measure = dispatch.kernel(in_precision(observe))
    rows = examples.sample(SAMPLE, config.seed)
    rows = np.resize(rows, -(-len(rows) // AT_ONCE) * AT_ONCE)
    read = partial(examples.items.read, size=size, resampling=backbone.resampling)
    batches = prefetch(read, pieces(rows, AT_ONCE))
    parts = [jax.device_get(measure(variables, pixels)) for pixels in batches]
    stacked = jax.tree.map(lambda *values: np.array(values, np.float64), *parts)

    flat = flatten_dict(variables)
    for (_, *layer, _), (means, variances, epsilon) in flatten_dict(stacked).items():
        keys = [("params", *layer, name) for name in ("scale", "bias")]
        keys += [("batch_stats", *layer, name) for name in ("mean", "var")]
        scale, bias, old_mean, old_var = (flat[key] for key in keys)
        mean = means.mean(0)
        var = variances.mean(0) + means.var(0)
        gain = scale / np.sqrt(old_var + epsilon[0])
        new = gain * np.sqrt(var + epsilon[0]), bias + gain * (mean - old_mean), mean, var
        flat |= {key: value.astype(np.float32) for key, value in zip(keys, new, strict=True)}
    return unflatten_dict(flat)
