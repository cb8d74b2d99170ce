import inspect
import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hhf_jax import InputError, losses
from tests import oracles

pytestmark = pytest.mark.usefixtures("strict_shapes")
GOLDEN = json.loads((Path(__file__).parents[1] / "golden" / "losses.json").read_text())
NAMES = [
    n[:-5] for n in losses.__all__ if n.endswith("_loss") and n[:-5] not in ("quantization", "sdc")
]
ZETA = 0.25
VECTORS = {"proxies", "centers"}


def call(name, codes, labels, proxies, **options):
    function = getattr(losses, f"{name}_loss")
    parameters = inspect.signature(function).parameters
    vectors = [proxies] if VECTORS & set(parameters) else []
    return function(
        codes, labels, *vectors, **({"zeta": ZETA} if "zeta" in parameters else {}), **options
    )


def batch(multi_label):
    rng = np.random.default_rng(0)
    member = (
        rng.random((12, 6)) < 0.3 if multi_label else np.eye(6, dtype=bool)[rng.integers(0, 5, 12)]
    )
    labels = member if multi_label else member.argmax(1)
    return rng.normal(size=(12, 8)), labels, rng.normal(size=(6, 8)), member


def golden_labels(case, key):
    if not case["multi_label"]:
        return np.array(case[key])[:, 0]
    return np.array([np.isin(np.arange(case["num_classes"]), row) for row in case[key]])


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: f"{case['bits']}x{case['num_classes']}")
@pytest.mark.parametrize("name", GOLDEN[0]["expected"])
@pytest.mark.device
def test_values_and_gradients_match_the_authors(case, name):
    function, expected = getattr(losses, name), case["expected"][name]
    accepted = inspect.signature(function).parameters
    options = {key: case[key] for key in ("alpha", "delta", "zeta") if key in accepted}
    options |= {
        key: golden_labels(case, key) for key in ("labels", "other_labels") if key in accepted
    }
    inputs = {k: jnp.array(case[k]) for k in ("codes", "proxies", "other_codes") if k in accepted}
    value, gradients = jax.jit(jax.value_and_grad(lambda x: function(**x, **options)))(inputs)
    assert value == pytest.approx(expected["value"], rel=1e-4)
    for key in set(expected) - {"value"}:
        wanted = np.array(expected[key])
        np.testing.assert_allclose(gradients[key[5:]], wanted, 1e-4, 1e-6 * np.abs(wanted).max())
    assert losses.zeta(case["bits"], case["num_classes"]) == pytest.approx(case["zeta"])


@pytest.mark.parametrize("multi_label", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_contract(name, multi_label):
    codes, labels, proxies, member = batch(multi_label)
    expected = pytest.approx(getattr(oracles, name)(codes, member, proxies, ZETA), rel=1e-4)
    assert call(name, codes, labels, proxies) == expected

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 2))
    def masked(codes, labels, proxies, where):
        return call(name, codes, labels, proxies, where=where)

    padded = np.concatenate([codes, np.full((3, 8), np.nan)]), np.concatenate([labels, labels[:3]])
    value, (gradient, _) = masked(*padded, proxies, np.arange(15) < 12)
    assert value == expected
    assert np.abs(gradient[:12]).max() > 0
    assert not gradient[12:].any()

    codes, labels, real = np.nan_to_num(padded[0]), padded[1], np.ones(15, bool)
    degenerate = {
        "zero codes": (0 * codes, labels, proxies, real),
        "zero proxies": (codes, labels, 0 * proxies, real),
        "equal codes": (0 * codes + 1, labels, proxies, real),
        "no negatives": (codes, np.ones_like(labels), proxies, real),
        "class 0, or no labels": (codes, np.zeros_like(labels), proxies, real),
        "one item": (codes, labels, proxies, np.arange(15) < 1),
        "only padding": (codes, labels, proxies, ~real),
    }
    for case, arguments in degenerate.items():
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(masked(*arguments))), case
    assert masked(*degenerate["only padding"])[0] == 0


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.device
def test_vmap_over_bfloat16_codes_computes_in_float32(name):
    codes, labels, proxies, member = batch(False)
    stack = jnp.asarray(np.stack([codes, -codes]), jnp.bfloat16)
    values = jax.jit(jax.vmap(lambda codes: call(name, codes, labels, proxies)))(stack)
    expected = [getattr(oracles, name)(x, member, proxies, ZETA) for x in np.asarray(stack, float)]
    assert values.dtype == jnp.float32
    np.testing.assert_allclose(values, expected, 1e-4)


@pytest.mark.parametrize("function", [losses.proxy_anchor_loss, losses.hhf_proxy_anchor_loss])
def test_the_worst_batch_is_finite_at_alpha_128(function):
    proxies = jnp.array([[1.0, 0.1], [-1.0, 0.1]])
    value, gradient = jax.value_and_grad(function)(proxies, np.array([1, 0]), proxies, alpha=128.0)
    assert 200 < value < np.inf
    assert np.isfinite(gradient).all()


def test_zeta_defaults_to_the_shape_of_the_proxies():
    codes, labels, proxies, _ = batch(False)
    loss = partial(losses.hhf_proxy_anchor_loss, codes, labels, proxies)
    assert loss() == loss(zeta=losses.zeta(8, 6)) != loss(zeta=0.5)


def test_dsdh_s_binary_targets_leave_the_signs_when_the_labels_outweigh_them():
    codes, labels, proxies, member = batch(False)
    found = losses.dsdh_loss(codes, labels, eta=0.01)
    assert found == pytest.approx(oracles.dsdh(codes, member, proxies, ZETA, 0.01), rel=1e-4)
    assert found > losses.dpsh_loss(codes, labels) + 0.01


def test_dnnh_s_threshold_starts_idle_and_then_rounds_more_and_more():
    codes, labels, *_ = batch(False)
    loss = partial(losses.dnnh_loss, labels=labels, threshold_steps=10)
    assert loss(codes, step=9) == losses.dnnh_loss(codes, labels)
    rounded = np.abs(jax.nn.sigmoid(codes) - 0.5) > 0.5 * 0.8**3
    gradient = jax.grad(loss)(codes, step=30)
    assert gradient[~rounded].any()
    assert not gradient[rounded].any()
    saturated = codes * (1 + 1e3 * rounded)
    assert loss(codes, step=30) == pytest.approx(losses.dnnh_loss(saturated, labels))


def test_quantization_ignores_padding_and_sends_zero_to_plus_one():
    loss = partial(losses.quantization_loss, where=np.array([True, False]))
    assert jax.grad(loss)(jnp.array([[0.0], [5.0]])).tolist() == [[-2.0], [0.0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": np.arange(12)}, "classes 0 to 5"),
        ({"labels": np.zeros(11, int)}, "a row for each"),
        ({"labels": np.zeros(12)}, "must be integers"),
        ({"labels": np.zeros((12, 5))}, "5 columns"),
        ({"proxies": np.ones((6, 7))}, "proxies must be"),
        ({"where": np.ones(3, bool)}, "where must be"),
    ],
)
def test_mismatched_arguments_are_named(change, message):
    arguments = dict(zip(("codes", "labels", "proxies"), batch(False), strict=False))
    with pytest.raises(InputError, match=message):
        losses.hhf_proxy_anchor_loss(**arguments | change)


@pytest.mark.parametrize("name", NAMES)
def test_under_jit_a_label_without_a_proxy_gives_nan_unless_it_is_padding(name):
    codes, labels, proxies, _ = batch(False)
    loss = jax.jit(lambda labels, where: call(name, codes, labels, proxies, where=where))
    by_class = VECTORS & set(inspect.signature(getattr(losses, f"{name}_loss")).parameters)
    first = np.arange(12) == 0
    for wrong in (np.where(first, 6, labels), np.where(first, -1, labels), labels + 6):
        assert np.isnan(loss(wrong, np.ones(12, bool))) == bool(by_class)
    assert loss(np.where(first, -1, labels), ~first) == loss(labels, ~first)


def test_a_loss_without_proxies_asks_for_zeta():
    codes, labels, *_ = batch(False)
    with pytest.raises(InputError, match=r"losses\.zeta"):
        losses.hhf_dhn_loss(codes, labels, zeta=None)


def test_narrow_labels_work_with_more_classes_than_they_can_count():
    codes, proxies = (np.random.default_rng(0).normal(size=(n, 16)) for n in (3, 300))
    labels, loss = np.array([0, 43, 255]), jax.jit(losses.hhf_proxy_anchor_loss)
    assert loss(codes, labels.astype(np.uint8), proxies) == loss(codes, labels, proxies)


@pytest.mark.device
def test_sdc_matches_its_oracle_and_masking_equals_deleting():
    codes, features = (np.random.default_rng(n).normal(size=(15, n)) for n in (8, 20))
    assert losses.sdc_loss(codes, features) == pytest.approx(oracles.sdc(codes, features), 1e-4)
    masked, real = jax.jit(jax.value_and_grad(losses.sdc_loss)), np.arange(15) % 4 > 0
    holed = (np.where(real[:, None], x, np.nan) for x in (codes, features))
    value, gradient = masked(*holed, where=real)
    assert value == pytest.approx(oracles.sdc(codes[real], features[real]), 1e-4)
    assert gradient[real].all()
    assert not gradient[~real].any()
    for where in (real, np.arange(15) < 1, np.zeros(15, bool)):
        assert np.isfinite(masked(0 * codes, 0 * features, where=where)[1]).all()
