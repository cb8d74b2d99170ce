"""The stages of fine-tuning that fit the head alone. `runs.train` puts all stages in order."""

from dataclasses import replace

from hhf_jax.config import presets
from hhf_jax.config.settings import Config
from hhf_jax.system import progress
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.examples import Examples, batch_order
from hhf_jax.training.loop import take_steps
from hhf_jax.training.mixing import with_new_mixer
from hhf_jax.training.start import HEAD_SAMPLE, Weights, at_step_zero, sampled_features

REFIT_SAMPLE = 200_000  # items
SHORT_CODE_EPOCHS = 25


def fit_head_first(config: Config, examples: Examples, weights: Weights) -> Weights:
    """Fit the head to the pretrained features. A random head would undo the pretraining."""
    features = sampled_features(config, examples, weights.body, HEAD_SAMPLE)
    return _fit_head(config, features, weights, epochs=1)


def fit_head_again(config: Config, examples: Examples, weights: Weights) -> Weights:
    """Fit the head to the trained backbone's features, of images with no augmentation."""
    features = sampled_features(config, examples, weights.body, REFIT_SAMPLE)
    if not config.wide_bits:
        return _fit_head(config, features, weights, SHORT_CODE_EPOCHS)
    config = replace(config, **presets.FINAL_WIDE_HEAD)
    head, body, proxies = _fit_head(config, features, weights, config.epochs)
    assert proxies is not None
    # Other classes are alike now than at the start, so they get new codewords.
    class_means = proxy_rules.semantic_means(config, features)
    return Weights(with_new_mixer(config, examples, head, proxies, class_means), body, proxies)


def _fit_head(config: Config, features: Examples, weights: Weights, epochs: int) -> Weights:
    """Fit the head and the proxies to features, for `epochs` or `head_steps`, whichever is more.

    The fit is short and deterministic, so it has no checkpoints. An interrupted run repeats it.
    """
    config = replace(config, freeze=True, epochs=epochs, min_steps=config.head_steps)
    if config.wide_bits:
        config = replace(config, **presets.WIDE_HEAD_FIT)
    start = latest = at_step_zero(config, features, weights._replace(body={}))
    steps = batch_order(config, features.rows).steps
    with progress.bar("fitting the head", steps, "step") as bar:
        for reached in take_steps(config, features, start):
            # Waiting for the call before keeps the devices busy, and their queue of batches short.
            devices.to_host(latest.totals.steps)
            bar.update(latest.done - bar.n)
            latest = reached
    return Weights.of(devices.to_host(latest.state))._replace(body=weights.body)
