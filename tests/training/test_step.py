from dataclasses import replace
from functools import partial

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState

from hhf_jax import InputError, optim
from hhf_jax.data.batches import Examples
from hhf_jax.data.items import Pixels
from hhf_jax.models.variables import initialise
from hhf_jax.runs.configuring import resolve
from hhf_jax.training import devices, proxy_rules
from hhf_jax.training.loop import new_state
from hhf_jax.training.optimizer import make_optimizer
from hhf_jax.training.step import Batch, State, Step
from tests import samples


def examples(count):
    return Examples(Pixels(np.zeros((1, 8, 8, 3), np.uint8)), np.zeros(0), np.arange(5 * count), 10)


def setup(count, **settings):
    config = resolve({"bits": 12, "proxy_init": "random", "batch_size": count, **settings})
    step, rng = Step.of(config, examples(count)), np.random.default_rng(0)
    shape, size = (1, step.method.views, count), config.image_size
    batch = Batch(
        rng.integers(0, 256, (*shape, size, size, 3), np.uint8),
        rng.integers(0, 10, shape, np.int32),
        np.ones(shape, bool),
        rng.integers(0, 2**32, shape, np.uint32),
    )
    return config, step, batch


def shard(batch, count):
    """Padded with zeros, and laid out as [devices, steps, views, N, ...]."""

    def split(x):
        margins = [(0, 0)] * x.ndim
        margins[2] = (0, -x.shape[2] % count)
        return np.stack(np.split(np.pad(x, margins), count, 2))

    return Batch(*map(split, batch))


@pytest.mark.parametrize(
    ("count", "settings"),
    [
        (85, {"dropout": 0.3, "clip_norm": 1.0}),
        (85, {"loss": "hhf-dhn"}),
        (5, {"loss": "hhf-proxy-nca"}),
        (
            13,
            {
                "loss": samples.unmasked_loss,
                "backbone": samples.OwnNet(),
                "proxy_learning_rate": 0.1,
            },
        ),
    ],
    ids=["85", "85 in pairs", "one device holds only padding", "a user's loss and BatchNorm"],
)
def test_a_step_is_the_same_on_1_2_and_4_devices(count, settings):
    config, step, batch = setup(count, **settings)
    variables = initialise(step.network, batch.inputs[0, 0], 0)
    start = new_state(
        config,
        examples(count),
        variables,
        proxy_rules.starting(config, 10) if step.method.has_proxies else None,
    )
    one, *others = (
        devices.to_host(devices.parallel(step)(start, shard(batch, n), np.int32(1))[0])
        for n in (1, 2, 4)
    )
    for other in others:
        jax.tree.map(partial(np.testing.assert_allclose, rtol=2e-4, atol=2e-5), other, one)
    assert set(one.params) == {"body", "head"}
    assert (
        np.abs(
            one.params["body"]["conv1"]["kernel"] - start.params["body"]["conv1"]["kernel"]
        ).max()
        > 1e-4
    )
    if step.method.has_proxies:
        assert (
            np.abs(optim.get_proxies(one.opt_state) - optim.get_proxies(start.opt_state)).max()
            > 1e-3
        )


def test_the_bare_pmap_of_an_accelerator_takes_the_steps_that_a_cpu_takes(monkeypatch):
    config, step, batch = setup(13, backbone=samples.OwnNet())
    variables = initialise(step.network, batch.inputs[0, 0], 0)
    start = new_state(config, examples(13), variables, proxy_rules.starting(config, 10))
    stacked = shard(Batch(*(np.concatenate([x, x[:, :, ::-1]]) for x in batch)), 4)

    def three_steps(advance):
        """As the loop takes them: the first totals are read after their state has been donated."""
        state, totals = advance(placed := devices.replicate(start), stacked, np.int32(2))
        state, _ = advance(state, stacked, np.int32(1))
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(placed.params))
        return devices.to_host((state, totals))

    expected = three_steps(devices.parallel(step))
    made, pmap = [], jax.pmap
    monkeypatch.setattr(jax, "pmap", lambda *a, **k: made.append(pmap(*a, **k)) or made[0])
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    assert [devices.parallel(step)] == made
    state, totals = three_steps(made[0])
    assert (state.step, totals.steps) == (3, 2)
    close = partial(np.testing.assert_allclose, rtol=2e-4, atol=2e-5)
    jax.tree.map(close, (state, totals), expected)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_resnet50_step_lowers_for_accelerators_with_native_convolutions(platform, monkeypatch):
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    _, step, batch = setup(85, dataset="cifar100", precision="bfloat16")
    variables = jax.eval_shape(step.network.init, jax.random.key(0), batch.inputs[0, 0])
    arguments = (
        jax.eval_shape(lambda v: State.first(v, step.optimizer, 12), variables),
        shard(batch, 4),
        np.int32(1),
    )
    text = (
        jax.jit(devices.parallel(step))
        .trace(*arguments)
        .lower(lowering_platforms=(platform,))
        .as_text()
    )
    assert text.count("stablehlo.convolution") >= 3 * 53 - 1
    assert "all_gather" in text
    assert ("select_and_scatter" in text) == (platform == "tpu")  # serial on a deterministic GPU


def test_the_paper_s_optimizer_is_sgd_with_decay_momentum_and_halving():
    config = resolve({"preset": "paper", "bits": 1})
    optimizer = make_optimizer(config, replace(examples(17), num_classes=1))
    params = {"head": np.float32(1), "body": np.float32(1)}
    state, values, velocity = (
        optim.with_proxies(optimizer.init(params), np.ones((1, 1))),
        np.ones(2),
        np.zeros(2),
    )
    for epoch in range(22):
        updates, state = optimizer.update(
            dict.fromkeys(params, 2.0), state, params, proxy_grads=np.full((1, 1), 2.0)
        )
        params = optax.apply_updates(params, updates)
        velocity = 0.9 * velocity + 2 + 5e-4 * values
        values -= np.array([0.001, 0.01]) * 0.5 ** (epoch // 10) * velocity
    found = [params["head"], params["body"], optim.get_proxies(state)[0, 0]]
    np.testing.assert_allclose(found, values[[0, 0, 1]], 1e-5)


def test_lamb_moves_small_and_large_kernels_by_the_same_share():
    config = resolve({"dataset": "cifar100", "loss": "dhn", "schedule": "cosine"})
    optimizer, ones = make_optimizer(config, examples(64)), np.ones(4, np.float32)
    params = {"head": 100 * ones, "body": {"small": ones / 100, "large": 100 * ones}}
    updates, _ = optimizer.update(jax.tree.map(np.sign, params), optimizer.init(params), params)
    for name, kernel in params["body"].items():
        share = -updates["body"][name] / kernel
        np.testing.assert_allclose(share, config.learning_rate * config.backbone_rate, 1e-4)


def test_lamb_moves_a_bias_of_zero_and_decays_the_backbone():
    config = resolve({"dataset": "cifar100", "loss": "dhn", "schedule": "cosine"})
    optimizer, ones = make_optimizer(config, examples(64)), np.ones(4, np.float32)
    params = {"head": ones, "body": {"bias": ones * 1e-9, "kernel": ones}}
    grads = {"head": ones, "body": {"bias": ones, "kernel": 0 * ones}}
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    rate = config.learning_rate * config.backbone_rate
    np.testing.assert_allclose(updates["body"]["bias"], -rate, 1e-3)
    assert (updates["body"]["kernel"] < 0).all()


def test_lamb_s_rate_falls_with_the_root_of_a_long_run_s_length():
    def first_update(steps):
        given = {"dataset": "cifar100", "loss": "dhn", "schedule": "cosine", "epochs": steps // 5}
        optimizer = make_optimizer(resolve(given), examples(64))
        params = {"head": np.ones(4, np.float32), "body": {"kernel": np.ones(4, np.float32)}}
        return optimizer.update(params, optimizer.init(params), params)[0]["body"]["kernel"]

    np.testing.assert_allclose(first_update(2800), first_update(100) / 2, 1e-4)


def test_clipping_scales_the_whole_gradient():
    optimizer = make_optimizer(
        resolve({"loss": "dhn", "preset": "paper", "clip_norm": 1.0}), examples(1)
    )
    params = {"head": np.float32(0), "body": np.float32(0)}
    grads = {"head": np.float32(30), "body": np.float32(40)}
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    np.testing.assert_allclose([updates["head"], updates["body"]], [-6e-4, -8e-4], 1e-5)


def test_proxies_cannot_be_left_out_silently():
    optimizer = optim.track_proxies(np.ones((2, 2)), optax.sgd(1.0))
    with pytest.raises(InputError, match="proxy_grads"):
        optimizer.update({}, optimizer.init({}))


def test_a_train_state_that_cannot_pass_the_proxies_gradient_is_named():
    optimizer = optim.track_proxies(np.ones((2, 2)), optax.sgd(1.0))
    state = TrainState.create(apply_fn=None, params={}, tx=optimizer)
    with pytest.raises(InputError, match="apply_gradients cannot"):
        state.apply_gradients(grads={}, proxy_grads=np.ones((2, 2)))


def test_the_proxies_are_found_in_a_state_that_orbax_restored_with_no_target(tmp_path):
    optimizer = optax.chain(optax.adam(0.1), optim.track_proxies(np.eye(4), optax.sgd(0.5)))
    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", optimizer.init({"w": np.zeros(3, np.float32)}))
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "state")
    np.testing.assert_array_equal(optim.get_proxies(restored), np.eye(4))
