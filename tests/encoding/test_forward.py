import threading
from dataclasses import replace

import jax
import numpy as np
import pytest

from hhf_jax import InputError
from hhf_jax.data.items import Pixels
from hhf_jax.encoding.features import Extractor
from hhf_jax.encoding.forward import Forward, RowEncoder
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import initialise, with_backbone
from hhf_jax.runs.configuring import make_config


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    monkeypatch.setattr("hhf_jax.dispatch.cores", lambda: 8)


def shapes_for(size, *counts, transformer=False):
    """The shapes that a network is compiled for, to encode so many images."""
    shapes = []

    def apply(_, images):
        shapes.append(images.shape[0])
        return images[:, 0, 0]

    forward = Forward(apply, {}, size, backbone=BACKBONES["vit_base"] if transformer else None)
    for count in counts:
        images = np.random.default_rng(0).integers(0, 256, (count, size, size, 3), np.uint8)
        outputs = [x for _, x in forward.over(Pixels(images), np.arange(count), None)]
        np.testing.assert_array_equal(np.concatenate(outputs), images[:, 0, 0])
    return set(shapes)


def test_many_images_fill_an_accelerator_and_a_few_take_a_small_batch(accelerator):
    assert shapes_for(224, 1, 20) == {8}
    assert shapes_for(224, 130) == {128}
    assert shapes_for(32, 1, 600) == {8, 512}


def test_an_accelerator_scores_fast_from_small_images_and_indexes_exactly(accelerator):
    config = make_config({"image_size": 24, "resampling": "bicubic"})
    model = config.architecture()
    items = Pixels(np.random.default_rng(0).integers(60, 200, (5, 6, 6, 3), np.uint8))
    body = initialise(model.body().module, np.zeros((1, 24, 24, 3), "f4"), jax.random.key(0))
    exact, fast = Extractor.of(model, body), Extractor.for_scores(model, body, config)
    features = [x.cached(items, np.arange(5)).read(np.arange(5), 0) for x in (exact, fast)]
    assert 0 < np.abs(features[0] - features[1]).max() < 0.03 * np.abs(features[0]).max()
    for extractor, side, is_exact in ((exact, 24, True), (fast, 6, False)):
        inputs = with_backbone({}, body), np.zeros((8, side, side, 3), np.uint8)
        lowered = jax.jit(extractor.forward.compiled).lower(*inputs).as_text().splitlines()
        products = [line for line in lowered if "stablehlo.convolution" in line]
        assert products and all(("HIGHEST" in line) == is_exact for line in products)
    halved = Extractor.for_scores(model, body, replace(config, precision="bfloat16"))
    assert halved.precision == "bfloat16"


def test_lone_queries_stay_on_one_device_and_many_take_them_all(monkeypatch):
    forward, used = Forward(lambda _, x: x, {"w": np.ones(1)}, None, most=2), []
    monkeypatch.setattr(forward, "compiled", lambda v, x: used.append(v["w"].device.id) or x)
    for count in (1, 1, 2, 8):
        forward(np.ones((count, 3)))
    assert used == [0, 0, 0, 0, 1, 2, 3]


def test_a_transformer_on_a_cpu_takes_two_images_at_once_but_one_query_alone():
    assert shapes_for(224, 5, transformer=True) == {2}
    assert shapes_for(224, 1, transformer=True) == shapes_for(224, 1, 5) == {1}


def test_a_fine_tuned_transformer_is_scored_in_the_same_batches_as_a_frozen_one():
    items = Pixels(np.zeros((1, 224, 224, 3), np.uint8))
    for name, batch in ("dinov2_small", 2), ("resnet18", 1):
        encoder = RowEncoder(Architecture(12, name, 224), None, items, None, whole=True)
        assert encoder.forward.batch_size == batch


def test_the_batch_can_be_lowered(accelerator, monkeypatch):
    monkeypatch.setenv("HHF_ENCODE_BATCH", "2")
    assert shapes_for(32, 1, 5) == {2}
    monkeypatch.setenv("HHF_ENCODE_BATCH", "0")
    with pytest.raises(InputError, match="HHF_ENCODE_BATCH"):
        shapes_for(32)


@pytest.mark.parametrize("count", [8, 1600 * 32])
def test_decoding_uses_every_core_for_one_batch_and_for_many(accelerator, count):
    together, met = threading.Barrier(8, timeout=60), threading.Event()

    class Meeting(Pixels):
        def read(self, rows, *how):
            if not met.is_set() and rows[0] < 8 * 512:
                together.wait()
                met.set()
            return super().read(rows, *how)

    forward = Forward(lambda _, images: images[:, 0, 0], {}, 8)
    list(forward.over(Meeting(np.zeros((count, 8, 8, 3), np.uint8)), np.arange(count), None))
    assert met.is_set()
