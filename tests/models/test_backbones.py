import jax
import numpy as np
import pytest

from hhf_jax.models import weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.layers import BatchNorm, Dropout, Rows
from hhf_jax.models.precision import in_precision
from tests.golden import seeded_weights

CASES = [(name, case) for name, g in seeded_weights.BACKBONES.items() for case in g["cases"]]


@pytest.mark.parametrize(
    ("name", "case"), CASES, ids=[f"{n}-{c['size']}-{c['train']}" for n, c in CASES]
)
@pytest.mark.device
def test_features_match_pytorch(name, case):
    backbone = BACKBONES[name]
    module = backbone.module.clone(dropout_rate=0) if name == "inception_v3" else backbone.module
    if seeded_weights.BACKBONES[name]["weights"] == "seeded":
        variables = weights.backbone_variables(name, seeded_weights.seeded_state_dict(name), name)
    else:
        variables = weights.load_backbone(name, "imagenet")

    def features(variables, images):
        inputs = backbone.normalise(images)
        return module.apply(variables, inputs, train=case["train"], mutable="batch_stats")[0]

    found = jax.jit(in_precision(features))(
        variables, seeded_weights.seeded_images(case["count"], case["size"])
    )
    np.testing.assert_allclose(found[:, :64], case["first_64_features"], 1e-3, 1e-3)


@pytest.mark.parametrize("name", seeded_weights.TRANSFORMERS)
@pytest.mark.device
def test_the_vit_matches_transformers_with_interpolated_positions(name):
    backbone, golden = BACKBONES[name], seeded_weights.TRANSFORMERS[name]
    variables = weights.backbone_variables(name, seeded_weights.seeded_state_dict(name), name)
    features = jax.jit(in_precision(lambda v, x: backbone.module.apply(v, backbone.normalise(x))))
    for case in golden["cases"]:
        found = features(variables, seeded_weights.seeded_images(case["count"], case["size"]))
        np.testing.assert_allclose(found[:, :64], case["first_64_features"], 0, 1e-3)


def test_batch_norm_ignores_padding_and_keeps_the_unbiased_variance():
    x = np.random.default_rng(0).normal(2, 3, (7, 4)).astype("f4")
    variables = BatchNorm().init(jax.random.key(0), x, False)
    y, changed = BatchNorm().apply(variables, x, True, Rows(np.arange(7) < 5, None), mutable=True)
    np.testing.assert_allclose(y[:5], (x[:5] - x[:5].mean(0)) / x[:5].std(0), atol=1e-4)
    np.testing.assert_allclose(
        changed["batch_stats"]["var"], 0.9 + 0.1 * x[:5].var(0, ddof=1), 1e-5
    )


def test_dropout_drops_its_share_by_each_row_s_own_seed():
    seeds = np.random.default_rng(0).integers(0, 2**32, 64, np.uint32)
    kept = np.asarray(Dropout(0.25).apply({}, np.ones((64, 512)), True, Rows(None, seeds)))
    assert (kept == 0).mean() == pytest.approx(0.25, abs=0.01)
    assert kept.mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_array_equal(
        Dropout(0.25).apply({}, np.ones((2, 512)), True, Rows(None, seeds[5:7])), kept[5:7]
    )
