"""What a user's loss is given, by its signature."""

import json

import numpy as np
import pytest

from hhf_jax.config import methods
from hhf_jax.losses.signature import Signature
from tests import samples


def test_set_gives_a_loss_the_keywords_that_have_no_default(tmp_path):
    def loss(codes, labels, proxies, temperature, *, first):
        return samples.unmasked_loss(codes[:first], labels[:first], proxies, temperature)

    vectors, given = samples.embeddings(tmp_path / "e.npz"), {"temperature": 0.5, "first": 100}
    settings = {
        "preset": "digits",
        "bits": 12,
        "hidden": (),
        "epochs": 1,
        "loss": loss,
        "set": given,
    }
    scores = samples.train(vectors, tmp_path / "run", **settings)
    assert json.loads((tmp_path / "run" / "config.json").read_text())["loss_options"] == given
    assert samples.train(vectors, tmp_path / "run", **settings) == scores


def annotated(codes, labels, *, margin: float):
    return margin


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda codes, labels, margin: margin, 2),
        (lambda codes, labels, anchors, margin: (anchors, margin), ("proxies", 2)),
        (lambda codes, labels, *rest, **more: (rest, more), ((), {"margin": 2})),
        (lambda codes, labels, margin=0.5: margin, 2.0),
        (annotated, 2.0),
    ],
)
def test_an_argument_that_is_set_is_not_taken_for_the_proxies(loss, expected):
    method = methods.find(loss, {"margin": 2.0})
    assert list(method.options) == ["margin"]
    bound = Signature(method.with_options({"margin": 2.0}))
    assert repr(bound(np.ones(1), np.ones(1), "proxies", None, 0)) == repr(expected)
