import argparse
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy

from hhf_jax import InputError
from hhf_jax.models import tensor_names, weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.torch_file import read_state_dict
from tests import samples
from tests.golden import make_timm_lite0
from tests.golden.seeded_weights import seeded_state_dict, seeded_tensor

TENSORS = {"a.weight": np.arange(6, dtype="f4").reshape(2, 3), "a.bias": np.ones(2, "f4")}
WRITERS = [
    samples.save_pth,
    samples.save_tar,
    lambda path, tensors: safetensors.numpy.save_file(tensors, path),
]


@pytest.mark.parametrize("write", WRITERS)
def test_formats_are_told_by_content_and_data_parallel_prefixes_go(tmp_path, write):
    write(tmp_path / "w.bin", {f"module.{name}": tensor for name, tensor in TENSORS.items()})
    np.testing.assert_equal(read_state_dict(tmp_path / "w.bin"), TENSORS)


def test_a_pickle_cannot_run_code(tmp_path):
    (tmp_path / "w.pth").write_bytes(pickle.dumps(samples.Trap(tmp_path / "ran")))
    with pytest.raises(InputError, match="could run code"):
        read_state_dict(tmp_path / "w.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.pop("bn1.bias"), "missing: bn1.bias"),
        (lambda t: t.update(extra=np.ones(1)), "unexpected: extra"),
        (lambda t: t.update({"bn1.bias": np.ones(3)}), "wrong shape: bn1.bias"),
    ],
)
def test_names_and_shapes_are_checked(change, message):
    tensors = seeded_state_dict("resnet18")
    change(tensors)
    with pytest.raises(InputError, match=message):
        weights.backbone_variables("resnet18", tensors, "w.pth")


def test_timm_s_lite0_gives_timm_s_features():
    golden = json.loads(Path(make_timm_lite0.__file__).with_name("timm_lite0.json").read_text())
    tensors = {name: seeded_tensor(name, shape) for name, shape in golden["tensors"].items()}
    assert tensor_names.recognised(tensors) == "efficientnet_lite0"
    variables = weights.backbone_variables("efficientnet_lite0", tensors, "seeded")
    found = jax.jit(BACKBONES["efficientnet_lite0"].module.apply)(variables, make_timm_lite0.IMAGES)
    np.testing.assert_allclose(found[0, :64], golden["features"], 0, 1e-3)


class Settings(dict):
    """Any class of a trainer's own. Unpickling it for real would fail the test."""

    def __setstate__(self, _):
        raise AssertionError


@pytest.mark.parametrize(
    "prefix", ["", "model.", "backbone.", "_orig_mod.", "net._orig_mod.encoder."]
)
def test_weights_load_under_any_prefix_beside_harmless_objects(tmp_path, prefix):
    tensors, own = seeded_state_dict("resnet18"), Settings(depth=18)
    own.name = Path("runs")
    state = {prefix + name: np.atleast_1d(x).astype("f4") for name, x in tensors.items()}
    state |= (
        {"loss.proxies": np.ones((2, 2), "f4")} if "." in prefix.replace("_orig_mod.", "") else {}
    )
    extras = {"args": argparse.Namespace(lr=0.1), "best": np.float64(1), "own": own, "seen": {1}}
    optimizer = {"state": {0: {"momentum": np.ones((3, 3), "f4")}}}
    samples.save_pth(tmp_path / "w.ckpt", {"state_dict": state, "optimizer": optimizer, **extras})
    found = weights.load_backbone("resnet18", str(tmp_path / "w.ckpt"))
    np.testing.assert_array_equal(found["params"]["bn1"]["bias"], tensors["bn1.bias"])


def test_of_two_networks_in_one_file_the_first_is_read_with_a_warning(tmp_path, capsys):
    nets = {"student": TENSORS, "teacher": {name: -x for name, x in TENSORS.items()}}
    tensors = read_state_dict(samples.save_pth(tmp_path / "w.pth", nets))
    np.testing.assert_equal(tensor_names.without_prefix(tensors, TENSORS, "w.pth"), TENSORS)
    assert "student., teacher." in capsys.readouterr().err


def test_a_call_of_any_other_function_does_nothing(tmp_path):
    class Touch:
        def __reduce__(self):
            return np.save, (str(tmp_path / "ran.npy"), 1)

    path = samples.save_pth(tmp_path / "w.pth", {"model": TENSORS, "trap": Touch()})
    np.testing.assert_equal(read_state_dict(path), TENSORS)
    assert not (tmp_path / "ran.npy").exists()
