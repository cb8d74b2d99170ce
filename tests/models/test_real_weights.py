"""Real models from the Hugging Face hub, against the features of `transformers` and timm."""

import dataclasses
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhf_jax
from hhf_jax.encoding.encoder import model_of
from hhf_jax.encoding.features import Extractor
from hhf_jax.encoding.model import Model
from hhf_jax.models import weights
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.precision import MIXED, ROUNDED
from hhf_jax.models.variables import with_backbone
from hhf_jax.photos import model_choice
from hhf_jax.runs.configuring import make_config
from tests import samples
from tests.golden import make_hub

GOLDEN = json.loads(Path(make_hub.__file__).with_name("hub.json").read_text())
SMALL = ("timm/resnet18.a1_in1k", "facebook/dinov2-small")


@pytest.mark.device
@pytest.mark.parametrize(("name", "size"), [(n, int(size)) for n in GOLDEN for size in GOLDEN[n]])
def test_a_hub_name_alone_gives_its_publisher_s_features(real_hub, name, size):
    if name not in SMALL and not os.environ.get("HHF_TEST_LARGE_MODELS"):
        pytest.skip("set HHF_TEST_LARGE_MODELS=1 to download the other models, 1.1 GB")
    real_hub(name)
    config = make_config({"dataset": "cifar100", "weights": name, "image_size": size})
    body = weights.load_backbone(config.backbone, config.weights)
    forward = Extractor.of(config.architecture(), body).forward
    resampling = make_hub.Image.Resampling[config.architecture().body().resampling.upper()]
    found = forward(np.asarray(make_hub.picture().resize((size, size), resampling))[None])
    np.testing.assert_allclose(found[0, :256], GOLDEN[name][str(size)], rtol=0, atol=1e-3)


def test_best_trains_on_dinov2_and_encodes_with_its_filter(real_hub, no_reports, tmp_path):
    real_hub("facebook/dinov2-small")
    samples.photos(tmp_path / "photos", per_class=2, names=("red", "blue"))
    small = {"bits": 12, "epochs": 30, "image_size": 168, "hidden": 32}
    run = hhf_jax.train(tmp_path / "photos", tmp_path / "run", preset="best", **small)
    head = model_of(run.encoder).head
    first = np.float32(GOLDEN["facebook/dinov2-small"]["168"])
    pixels = make_hub.picture().resize((168, 168), make_hub.Image.Resampling.BICUBIC)
    features = model_of(run.encoder).extractor.forward(np.asarray(pixels)[None])
    np.testing.assert_allclose(features[0, :256], first, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(run.encoder.encode(make_hub.picture()), head(features))
    assert run.scores["map"] == 1


def test_dinov2_multiplies_in_bfloat16_but_a_version_2_model_only_rounds_its_kernels(real_hub):
    real_hub("facebook/dinov2-small")
    variables = with_backbone({}, weights.load_backbone("dinov2_small", "imagenet"))
    rounded = jax.tree.map_with_path(
        lambda path, x: x.astype(jnp.bfloat16).astype(x.dtype) if path[-1].key == "kernel" else x,
        variables,
    )
    plan = Architecture(12, "dinov2_small", 56)
    pixels = np.asarray(make_hub.picture().resize((56, 56)))[None]

    def features(variables, **changes):
        return Model(dataclasses.replace(plan, **changes), variables).extractor.forward(pixels)

    expected = features(rounded)
    np.testing.assert_array_equal(features(variables, precision=ROUNDED), expected)
    assert 1e-3 < np.abs(features(variables, precision=MIXED) - expected).max() < 0.3


def test_a_new_index_takes_dinov2_at_168_px(real_hub):
    real_hub("facebook/dinov2-small")
    pixels = make_hub.picture().resize((168, 168), make_hub.Image.Resampling.BICUBIC)
    features = model_choice.unfitted(None).extractor.forward(np.asarray(pixels)[None])
    expected = GOLDEN["facebook/dinov2-small"]["168"]
    np.testing.assert_allclose(features[0, :256], expected, rtol=0, atol=1e-3)
