"""The modules of `hhf_jax.models` are plain Linen."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hhf_jax import InputError, models
from hhf_jax.models.backbones.resnet import ResNet
from hhf_jax.models.backbones.small_cnn import SmallCNN
from tests import samples
from tests.golden import make_hub

WEIGHTS = samples.ROOT / "tests" / "fixtures" / "v1" / "weights.safetensors"
KEY = jax.random.key(0)


@pytest.mark.parametrize("name", sorted(set(models.__all__) - {"HashNetwork", "load_pretrained"}))
def test_every_backbone_traces_in_forward_mode_under_vmap_while_training(name):
    model = getattr(models, name)()
    images = jnp.zeros((2, 3, 80, 80, 3))
    variables = jax.eval_shape(model.init, KEY, images[0])

    def derivative(variables, x):
        def features(x):
            how = {"mutable": "batch_stats", "rngs": {"dropout": KEY}}
            return model.apply(variables, x, train=True, **how)[0]

        return jax.jvp(features, (x,), (x,))[1]

    assert jax.eval_shape(jax.vmap(derivative, (None, 0)), variables, images).shape[:2] == (2, 3)


def test_forward_mode_reverse_mode_and_vmap_agree_on_a_resnet():
    model = models.HashNetwork(ResNet((1, 1), bottleneck=True), 4)
    images, direction = np.random.default_rng(0).uniform(0, 255, (2, 3, 16, 16, 3)).astype("f4")
    variables = jax.jit(model.init)(KEY, images)

    @jax.jit
    def all_ways(images):
        def total(x):
            return model.apply(variables, x).sum()

        one_by_one = jax.vmap(lambda image: total(image[None]))(images).sum()
        value, forward = jax.jvp(total, (images,), (direction,))
        return value, one_by_one, forward, (jax.grad(total)(images) * direction).sum()

    value, one_by_one, forward, reverse = all_ways(images)
    np.testing.assert_allclose([one_by_one, reverse], [value, forward], rtol=1e-3)
    assert abs(forward) > 1e-3


def test_pretrained_weights_give_their_publisher_s_features(real_hub):
    real_hub(name := "timm/resnet18.a1_in1k")
    golden = json.loads((samples.ROOT / "tests/golden/hub.json").read_text())[name]
    size = int(min(golden, key=int))
    model = models.HashNetwork(models.ResNet18(), bits=12)
    variables = models.load_pretrained(model, name, KEY)
    pixels = np.asarray(make_hub.picture().resize((size, size), make_hub.Image.Resampling.BICUBIC))
    features = jax.jit(lambda v, x: model.apply(v, x, method="features"))(variables, pixels[None])
    np.testing.assert_allclose(features[0, :256], golden[str(size)], rtol=0, atol=1e-3)
    alone = models.load_pretrained(models.ResNet18(), name)
    np.testing.assert_equal(alone["params"], variables["params"]["body"])
    with pytest.raises(InputError, match=r"holds a resnet18. Give weights for a resnet50"):
        models.load_pretrained(models.ResNet50(), name)


def test_weights_that_need_another_normalisation_or_module_are_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(models.published.TIMM, "small", "small_cnn")
    shutil.copy(WEIGHTS, tmp_path / "model.safetensors")
    config = {"architecture": "small", "mean": [0.25] * 3, "std": [1.0] * 3}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match=r"normalisation=\(0.25, 0.25, 0.25, 1.0"):
        models.load_pretrained(models.HashNetwork(SmallCNN(), 8), tmp_path, KEY)
    fitting = models.HashNetwork(SmallCNN(), 8, normalisation=(0.25,) * 3 + (1.0,) * 3)
    assert set(models.load_pretrained(fitting, tmp_path, KEY)["params"]) == {"body", "head"}
    with pytest.raises(InputError, match=r"key=jax.random.key"):
        models.load_pretrained(fitting, tmp_path)
    with pytest.raises(InputError, match="no pretrained weights for OwnNet"):
        models.load_pretrained(samples.OwnNet(), tmp_path)
