import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState

from hhf_jax import InputError, optim
from hhf_jax.runs.configuring import make_config
from hhf_jax.training.examples import batch_order
from hhf_jax.training.parts import make_optimizer


def optimizer_of(config, fifth_of_the_items, classes=10):
    order = batch_order(config, np.arange(5 * fifth_of_the_items))
    return make_optimizer(config, order, classes, config.proxy_learning_rate)


def test_the_paper_s_optimizer_is_sgd_with_decay_momentum_and_halving():
    config = make_config({"preset": "paper", "bits": 1})
    optimizer = optimizer_of(config, 17, classes=1)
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
    config = make_config({"dataset": "cifar100", "loss": "dhn", "schedule": "cosine"})
    optimizer, ones = optimizer_of(config, 64), np.ones(4, np.float32)
    params = {"head": 100 * ones, "body": {"small": ones / 100, "large": 100 * ones}}
    updates, _ = optimizer.update(jax.tree.map(np.sign, params), optimizer.init(params), params)
    for name, kernel in params["body"].items():
        share = -updates["body"][name] / kernel
        np.testing.assert_allclose(share, config.learning_rate * config.backbone_rate, 1e-4)


def test_lamb_moves_a_bias_of_zero_and_decays_the_backbone():
    config = make_config({"dataset": "cifar100", "loss": "dhn", "schedule": "cosine"})
    optimizer, ones = optimizer_of(config, 64), np.ones(4, np.float32)
    params = {"head": ones, "body": {"bias": ones * 1e-9, "kernel": ones}}
    grads = {"head": ones, "body": {"bias": ones, "kernel": 0 * ones}}
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    rate = config.learning_rate * config.backbone_rate
    np.testing.assert_allclose(updates["body"]["bias"], -rate, 1e-3)
    assert (updates["body"]["kernel"] < 0).all()


def test_lamb_s_rate_falls_with_the_root_of_a_long_run_s_length():
    def first_update(steps):
        given = {"dataset": "cifar100", "loss": "dhn", "schedule": "cosine", "epochs": steps // 5}
        optimizer = optimizer_of(make_config(given), 64)
        params = {"head": np.ones(4, np.float32), "body": {"kernel": np.ones(4, np.float32)}}
        return optimizer.update(params, optimizer.init(params), params)[0]["body"]["kernel"]

    np.testing.assert_allclose(first_update(2800), first_update(100) / 2, 1e-4)


def test_clipping_scales_the_whole_gradient():
    optimizer = optimizer_of(make_config({"loss": "dhn", "preset": "paper", "clip_norm": 1.0}), 1)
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
