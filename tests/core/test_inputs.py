"""Arrays that are easily misread give the right result, a warning or a refusal."""

import jax
import numpy as np
import pytest
from flax import nnx

from hhf_jax import Index, InputError, hamming, losses, metrics
from hhf_jax.encoding.encoder import marked

CODES, LABELS = np.random.default_rng(0).normal(size=(40, 16)), np.arange(40) % 2


def score(codes, labels=LABELS):
    return metrics.mean_average_precision(codes, codes, labels, labels)


class Tensor:
    """What matters of a PyTorch tensor in bfloat16 that needs gradients, on a GPU."""

    def __init__(self, values, faults=("gradients", "device", "type")):
        self.values, self.faults, self.shape = values, set(faults), values.shape

    def detach(self):
        return Tensor(self.values, self.faults - {"gradients"})

    def cpu(self):
        return Tensor(self.values, self.faults - {"device"})

    def float(self):
        return Tensor(self.values, self.faults - {"type"})

    def is_floating_point(self):
        return True

    def element_size(self):
        return 2

    def __array__(self, *_, **__):
        if self.faults:
            raise TypeError(self.faults)
        return self.values


@pytest.mark.parametrize("function", [score, jax.jit(score), losses.hashnet_loss])
def test_a_column_of_class_numbers_is_refused(function):
    with pytest.raises(InputError, match=r"\[:, 0\]"):
        function(CODES, LABELS[:, None])


PACKED = np.packbits(np.tile(CODES, 8) > 0, axis=1)


@pytest.mark.parametrize(
    "codes",
    [(CODES > 0).astype(int), 1 / (1 + np.exp(-CODES)), 3 * CODES.clip(0), PACKED.view(np.int8)],
    ids=["flags", "sigmoid", "ReLU", "packed"],
)
def test_codes_whose_signs_are_not_their_bits_are_refused(codes):
    for use in (score, metrics.bit_bias, lambda x: Index(16).add([0, 1], x[:2])):
        with pytest.raises(InputError, match=r"never negative|packed bits"):
            use(codes)


def test_a_loss_warns_of_a_sigmoid_s_outputs():
    with pytest.warns(UserWarning, match="every bit is"):
        losses.quantization_loss(1 / (1 + np.exp(-CODES)))


@pytest.mark.parametrize("loss", [losses.dhn_loss, losses.dtsh_loss, losses.hashnet_loss])
def test_ids_of_64_bits_give_the_loss_of_small_ones(loss):
    assert loss(CODES, (LABELS.astype(np.int64) << 32) + 7) == loss(CODES, LABELS)


def test_proxies_may_be_an_nnx_param_under_jit():
    model = nnx.Dict(proxies=nnx.Param(np.float32(CODES[:2])))
    found = nnx.jit(lambda x: losses.hhf_proxy_anchor_loss(CODES, LABELS, x.proxies))(model)
    np.testing.assert_allclose(found, losses.hhf_proxy_anchor_loss(CODES, LABELS, CODES[:2]), 1e-5)


@pytest.mark.filterwarnings("error")
def test_proper_codes_get_no_warning():
    for codes in (np.ones((1, 16)), CODES > 0, np.abs(CODES), np.sign(CODES).astype(np.int8)):
        assert hamming.pack(codes).shape[1] == 1


@pytest.mark.parametrize(
    "names", [["cat", "dog"], [b"cat", b"dog"], np.array(["cat", "dog"], object), [3.0, 1.0]]
)
def test_the_metrics_take_the_labels_that_training_takes(names):
    labels = np.asarray(names)[LABELS]
    found = metrics.average_precision(CODES[1:2], CODES, labels[1:2].tolist(), labels)
    assert found == metrics.average_precision(CODES[1:2], CODES, LABELS[1:2], LABELS)
    ratios = metrics.distance_ratios(CODES, labels)
    np.testing.assert_allclose(ratios, metrics.distance_ratios(CODES, LABELS), 1e-6)


@pytest.mark.parametrize("labels", [LABELS.astype(str), LABELS / 2, [None] * 40])
def test_labels_that_could_never_match_are_refused(labels):
    with pytest.raises(InputError, match="all whole numbers or all text"):
        metrics.mean_average_precision(CODES, CODES, labels, LABELS)


def test_tensors_are_taken_wherever_arrays_are():
    assert score(Tensor(CODES)) == score(CODES)
    loss = losses.hhf_proxy_anchor_loss
    assert loss(Tensor(CODES), LABELS, Tensor(CODES[:2])) == loss(CODES, LABELS, CODES[:2])
    index = Index(16)
    index.add(range(40), [Tensor(row) for row in CODES])
    assert index.search(Tensor(CODES[7]), 1, rerank=5).ids.tolist() == [[7]]
    with pytest.raises(InputError, match="rows of one length"):
        score([[1, -1], [1]])


SMOOTHED = np.eye(2, dtype=np.float32)[LABELS] * 0.9 + 0.05


@pytest.mark.parametrize(
    "function",
    [
        lambda codes, labels: losses.hhf_proxy_anchor_loss(codes, labels, CODES[:2]),
        losses.dhn_loss,
        score,
        lambda codes, labels: metrics.distance_ratios(codes, labels)[0],
    ],
    ids=["proxies", "pairs", "mAP", "ratios"],
)
def test_soft_labels_are_refused_or_under_jit_give_nan(function):
    with pytest.raises(InputError, match="Give hard labels"):
        function(CODES, SMOOTHED)
    assert np.isnan(jax.jit(function)(CODES, SMOOTHED))
    assert np.isfinite(jax.jit(function)(CODES, SMOOTHED.round()))


def test_one_nan_under_jit_makes_every_metric_nan():
    @jax.jit
    def measures(codes):
        ranking = CODES[:4], codes, LABELS[:4], LABELS
        curve = metrics.precision_recall(*ranking)[0]
        return score(codes), curve, metrics.precision_at(*ranking, [3]), metrics.bit_bias(codes)

    spoiled = CODES.copy()
    spoiled[7, 3] = np.nan
    assert all(np.isnan(values).all() for values in measures(spoiled))
    assert all(np.isfinite(values).all() for values in measures(CODES))


@pytest.mark.parametrize("function", [losses.dhn_loss, losses.dtsh_loss, losses.dcch_loss])
def test_a_pair_loss_and_its_gradient_take_a_batch_that_is_sharded(function):
    differentiate = jax.jit(jax.value_and_grad(function))
    expected = differentiate(CODES, LABELS)
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",))):
        found = differentiate(*jax.device_put((CODES, LABELS), jax.P("batch")))
    for values, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-3, atol=1e-5)


def test_no_subclass_of_an_array_bypasses_a_check():
    flags = (marked(CODES, "a model") > 0).astype(np.float32)
    with pytest.raises(InputError, match="never negative"):
        Index(16).add(range(40), flags)
    with pytest.raises(InputError, match="masked entries"):
        score(np.ma.masked_less(CODES, 0))
