"""The public step, as a JAX programmer would use it."""

from functools import partial
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hhf_jax
from hhf_jax import InputError, losses, models, optim, training
from hhf_jax.models.backbones.small_cnn import SmallCNN
from hhf_jax.training import devices
from hhf_jax.training.shuffling import Batch
from hhf_jax.training.totals import Totals
from tests import samples

close = partial(jax.tree.map, partial(np.testing.assert_allclose, rtol=2e-4, atol=2e-5))
SMALL = models.HashNetwork(SmallCNN(), 12, hidden=(16,), dropout=0.3)
OWN = models.HashNetwork(samples.OwnNet(), 12)


def data(count, size=8):
    rng = np.random.default_rng(0)
    return rng.integers(0, 256, (count, size, size, 3), np.uint8), rng.integers(0, 10, count)


def start(model, inputs, with_proxies=True):
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(0.05, 0.9))
    if with_proxies:
        proxies = optim.init_proxies(jax.random.key(1), 10, 12)
        optimizer = optax.chain(optimizer, optim.track_proxies(proxies, optax.sgd(0.1)))
    variables = jax.jit(model.init)(jax.random.key(0), inputs)
    return training.TrainState.create(variables, optimizer), optimizer


@pytest.mark.parametrize(
    ("count", "model", "loss"),
    [
        (85, SMALL, losses.hhf_proxy_anchor_loss),
        (85, SMALL, partial(losses.hhf_dhn_loss, zeta=0.0)),
        (5, SMALL, losses.hhf_proxy_nca_loss),
        (13, OWN, samples.unmasked_loss),
    ],
    ids=["85", "85 in pairs", "one device holds only padding", "a user's loss and BatchNorm"],
)
def test_a_step_is_the_same_on_1_2_and_4_devices(count, model, loss):
    inputs, labels = data(count)
    before, optimizer = start(model, inputs, with_proxies=not isinstance(loss, partial))
    results = []
    for device_count in (1, 2, 4):
        with samples.only_devices(device_count):
            augment = training.Augmentation(8, crop=0.8)
            step = training.make_train_step(model, loss, optimizer, beta=0.001, augment=augment)
            results.append(devices.to_host(step(before, inputs, labels)))
    close(results[1], results[0])
    close(results[2], results[0])
    after = results[0][0]
    kernels = [state.params["body"]["conv1"]["kernel"] for state in (before, after)]
    assert np.abs(kernels[1] - kernels[0]).max() > 1e-4
    assert after.proxies is None or np.abs(after.proxies - before.proxies).max() > 1e-3


def test_the_step_is_the_one_that_plain_jax_takes():
    inputs, labels = data(10)
    model = models.HashNetwork(samples.OwnNet(dropout=0.0), 12)
    state, optimizer = start(model, inputs)

    def objective(params, proxies):
        variables = state.variables | {"params": params}
        codes, changed = model.apply(variables, inputs, train=True, mutable="batch_stats")
        metric = losses.hhf_proxy_anchor_loss(codes, labels, proxies)
        return metric + 0.01 * losses.quantization_loss(codes), changed["batch_stats"]

    differentiate = jax.jit(jax.value_and_grad(objective, (0, 1), has_aux=True))
    (value, batch_stats), (grads, proxy_grads) = differentiate(state.params, state.proxies)
    updates, opt_state = optimizer.update(grads, state.opt_state, proxy_grads=proxy_grads)
    expected = training.TrainState(
        1, optax.apply_updates(state.params, updates), batch_stats, opt_state
    )
    step = training.make_train_step(model, losses.hhf_proxy_anchor_loss, optimizer, beta=0.01)
    on_one_device = jax.device_put((inputs, labels), jax.devices()[1])
    for found, logs in (step(state, *on_one_device), jax.jit(step)(state, inputs, labels)):
        close(found, expected)
        close(logs["loss"], value)


def test_padding_changes_nothing_and_needs_a_loss_that_can_leave_it_out():
    inputs, labels = data(8)
    state, optimizer = start(SMALL, inputs)
    step = training.make_train_step(SMALL, losses.proxy_nca_loss, optimizer, beta=0.01)
    where = np.arange(8) < 6
    close(step(state, inputs, labels, where), step(state, inputs[:6], labels[:6]))
    unmasked = training.make_train_step(SMALL, samples.unmasked_loss, optimizer)
    for call, mask in (unmasked, where), (unmasked, jnp.array(where)), (jax.jit(unmasked), where):
        with pytest.raises(InputError, match="drop_remainder=True"):
            call(state, inputs, labels, mask)
    with pytest.raises(InputError, match="'inputs': 8, 'labels': 6"):
        step(state, inputs, labels[:6])


def test_any_linen_module_trains_compiles_once_and_keeps_its_old_state():
    traces = []

    def loss(codes, labels, proxies):
        traces.append(codes.shape)
        return losses.hhf_proxy_anchor_loss(codes, labels, proxies)

    labels = np.eye(10, dtype=np.float32)[np.arange(20) % 10]
    model = nn.Sequential([nn.Dense(16), nn.relu, nn.Dense(12)])
    first, optimizer = start(model, labels)
    step = training.make_train_step(model, loss, optimizer)
    state = second = step(first, labels, labels)[0]
    for batch in training.batches(labels, labels, 20, epochs=150):
        state, logs = step(state, *batch[:2])
    assert (len(traces), state.step, logs["accuracy"]) == (1, 151, 1)
    assert second.step == 1 and np.isfinite(second.proxies).all()


def test_frozen_layers_stay_and_a_wrong_name_is_refused():
    inputs, labels = data(8)
    before, optimizer = start(SMALL, inputs)
    make = partial(training.make_train_step, SMALL, losses.proxy_nca_loss, optimizer)
    after, _ = make(frozen="body/conv1")(before, inputs, labels)
    has_moved = jax.tree.map(lambda a, b: bool((a != b).any()), before.params, after.params)["body"]
    assert (has_moved["conv1"]["kernel"], has_moved["conv2"]["kernel"]) == (False, True)
    with pytest.raises(InputError, match=r"'conv1'.*body, head"):
        make(frozen=["conv1"])(before, inputs, labels)


@pytest.mark.parametrize(
    ("with_proxies", "loss", "remedy"),
    [(False, losses.proxy_nca_loss, "optim.track_proxies"), (True, losses.dhn_loss, "Leave track")],
)
def test_the_loss_and_the_optimizer_must_agree_on_proxies(with_proxies, loss, remedy):
    inputs, labels = data(8)
    state, optimizer = start(OWN, inputs, with_proxies)
    with pytest.raises(InputError, match=remedy):
        training.make_train_step(OWN, loss, optimizer)(state, inputs, labels)


def test_the_bare_pmap_of_an_accelerator_takes_the_steps_that_a_cpu_takes(monkeypatch):
    inputs, labels = data(13)
    state, optimizer = start(OWN, inputs)
    rows = devices.local_share(np.stack([np.arange(13), np.arange(13)[::-1]])[:, None])
    where = devices.local_share(np.ones((2, 1, 13), bool), padding=False)
    batches = Batch(inputs[rows], labels[rows], where, rows.astype(np.uint32))

    def three_steps():
        """As the loop takes them: the first totals are read after their state has been donated."""
        step = training.make_train_step(OWN, losses.proxy_nca_loss, optimizer, donate=True)
        placed, zeros = devices.replicate(devices.to_host((state, Totals.zeros(12))))
        later, totals = step.repeat(placed, zeros, batches, 2, 13)
        later, _ = step.repeat(later, totals, batches, 1, 13)
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(placed.params))
        return devices.to_host((later, totals))

    expected = three_steps()
    monkeypatch.setattr("hhf_jax.dispatch.on_cpu", lambda: False)
    monkeypatch.setattr("hhf_jax.dispatch.cpu_options", None)  # so that calling it would fail
    found = three_steps()
    assert (found[0].step, found[1].steps) == (3, 2)
    close(found, expected)


def test_an_accelerator_s_even_shares_train_as_a_cpu_s_odd_ones_do(tmp_path, monkeypatch):
    settings = samples.HEAD | {"batch_size": 27, "epochs": 2, "min_steps": 0}
    vectors = np.random.default_rng(0).normal(size=(90, 6)), np.arange(90) % 3
    found = []
    with samples.only_devices(1):
        for name, rows in (("cpu", 27), ("accelerator", 28)):
            stand_in = SimpleNamespace(on_cpu=lambda name=name: name == "cpu")
            monkeypatch.setattr(devices, "dispatch", stand_in)
            assert devices.local_share(np.arange(27)).shape == (1, rows)
            samples.train(vectors, tmp_path / name, **settings)
            found.append(hhf_jax.restore(tmp_path / name).encoder.encode(vectors[0]))
    np.testing.assert_allclose(found[1], found[0], atol=1e-4)


@pytest.mark.parametrize(
    ("platform", "flags"), [("cuda", "--xla_gpu_deterministic_ops"), ("tpu", "")]
)
def test_the_resnet50_step_lowers_for_accelerators(platform, flags, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    inputs, labels = data(85, 64)
    model = models.HashNetwork(models.ResNet50(), 12, dtype="bfloat16")
    optimizer = optax.chain(optax.sgd(1.0), optim.track_proxies(jnp.ones((10, 12)), optax.sgd(1.0)))
    variables = jax.eval_shape(model.init, jax.random.key(0), inputs)
    state = jax.eval_shape(partial(training.TrainState.create, optimizer=optimizer), variables)
    step = training.make_train_step(model, losses.hhf_proxy_anchor_loss, optimizer)
    text = (
        jax.jit(step).trace(state, inputs, labels).lower(lowering_platforms=(platform,)).as_text()
    )
    assert text.count("stablehlo.convolution") >= 3 * 53 - 1
    assert "all_gather" in text
    assert ("select_and_scatter" in text) == (platform == "tpu")  # serial on a deterministic GPU
