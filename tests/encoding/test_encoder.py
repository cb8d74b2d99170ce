import io
import os
import pickle
import subprocess

import jax
import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.encoding.encoder import model_of
from hhf_jax.models import weights
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.network import HashNetwork
from hhf_jax.models.precision import in_precision
from hhf_jax.models.variables import initialise
from tests import samples

V1 = samples.ROOT / "tests" / "fixtures" / "v1"
PIXELS = np.random.default_rng(0).integers(0, 256, (5, 8, 8, 3), np.uint8)


@pytest.fixture(scope="module")
def encoder():
    return hhf_jax.load(V1 / "run")


def test_apply_gives_the_codes_of_encode_under_jit_and_vmap(encoder):
    for apply in (encoder.apply, jax.jit(encoder.apply), jax.vmap(encoder.apply, (None, 0))):
        found = apply(encoder.variables, PIXELS)
        np.testing.assert_allclose(found, encoder.encode(PIXELS), 1e-4, 1e-4)
    with pytest.raises(InputError, match=r"takes \[..., 8, 8, 3\]"):
        encoder.apply(encoder.variables, PIXELS[:, :4])


@pytest.mark.parametrize(
    "images",
    [
        PIXELS / 255,
        PIXELS[..., 0] / 255,
        PIXELS[..., :1],
        np.concatenate([PIXELS, 255 * (PIXELS[..., :1] > 99)], -1) / 255,
        np.stack([PIXELS[0] / 255, PIXELS[1], 0 * PIXELS[2]]),
    ],
)
def test_apply_reads_an_array_as_encode_does(encoder, images):
    found = jax.jit(encoder.apply)(encoder.variables, images)
    np.testing.assert_allclose(found, encoder.encode(images), 1e-4, 1e-4)


def test_apply_warns_of_normalised_images(encoder, capsys):
    encoder.apply(encoder.variables, PIXELS / 128 - 1)
    assert "look normalised" in capsys.readouterr().err


@pytest.mark.device
def test_apply_differentiates_by_the_weights_and_the_pixels(encoder):
    def total(variables, pixels):
        return encoder.apply(variables, pixels).sum()

    pixels, variables = PIXELS.astype(np.float32), encoder.variables
    by_weights, by_pixels = jax.jit(jax.grad(total, (0, 1)))(variables, pixels)
    np.testing.assert_allclose(by_weights["params"]["head"]["output"]["bias"], 5)
    nudge = 0.05 * np.sign(by_pixels)
    change = (total(variables, pixels + nudge) - total(variables, pixels - nudge)) / 2
    assert change == pytest.approx(float((by_pixels * nudge).sum()), rel=0.05)


def test_encoders_codes_and_indexes_pickle(encoder):
    stored, index = hhf_jax.Index.open(V1 / "index"), hhf_jax.Index(encoder)
    index.add(stored.ids, stored.codes)
    index.add(["new"], codes := encoder.encode(PIXELS[0]))
    copies = pickle.loads(pickle.dumps((encoder, codes, index)))
    np.testing.assert_array_equal(copies[0].encode(PIXELS[0]), codes)
    assert (
        copies[0].model_id == copies[1].model_id == copies[2].encoder.model_id == encoder.model_id
    )
    np.testing.assert_equal(copies[2].search(codes, 13), index.search(codes, 13))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_encodes_with_full_float32_products(platform, monkeypatch):
    monkeypatch.setattr("hhf_jax.encoding.trace_cache.cached_export", lambda name, apply: apply)
    model = model_of(hhf_jax.load(V1 / "run"))
    features, lines = model.extractor.forward(PIXELS), []
    for half, inputs in ((model.extractor.forward, PIXELS), (model.head, features)):
        traced = jax.jit(half.compiled).trace(half._copies[0], inputs)
        lines += traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [x for x in lines if "stablehlo.convolution" in x or "stablehlo.dot_general" in x]
    assert len(products) == 3
    assert all(line.count("HIGHEST") == 2 for line in products)


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="compares an accelerator with the CPU")
@pytest.mark.device
def test_this_accelerator_gives_the_cpu_s_codes():
    network = HashNetwork(BACKBONES["efficientnet_lite0"].module, 48)
    images = (
        np.random.default_rng(0)
        .integers(0, 256, (8, 7, 7, 3), np.uint8)
        .repeat(32, 1)
        .repeat(32, 2)
    )
    body = weights.load_backbone("efficientnet_lite0", "imagenet")
    inputs, apply = (
        (initialise(network, images, jax.random.key(0), body), images),
        jax.jit(in_precision(network.apply)),
    )
    on_cpu = apply(*jax.device_put(inputs, jax.devices("cpu")[0]))
    np.testing.assert_allclose(apply(*inputs), on_cpu, atol=2e-5)


def test_open_files_and_bytes_give_the_code_of_the_path(encoder):
    path = next(V1.glob("photos/red/*"))
    expected = encoder.encode(path)
    with path.open("rb") as file:
        for given in (file, [file], path.read_bytes(), io.BytesIO(path.read_bytes())):
            np.testing.assert_array_equal(encoder.encode(given), expected)
    for given, advice in [
        (file, "a file that is open"),
        (io.StringIO("a"), 'mode "rb"'),
        (b"text", "not a JPEG"),
        (None, "is no picture"),
        ({"image": path}, "is no picture"),
        ([np.zeros((3, 8, 8), np.float32)], "channels last"),
        (PIXELS / 128 - 1, "Undo their normalisation"),
    ]:
        with pytest.raises(InputError, match=advice):
            encoder.encode(given)


def test_a_kept_trace_serves_without_flax_and_a_damaged_one_is_made_anew(tmp_path):
    code = (
        "import sys; from hhf_jax import cli; cli.main(sys.argv[1:]); print('flax' in sys.modules)"
    )
    search = ["search", V1 / "index", next(V1.glob("photos/red/*"))]

    def run():
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
        options = {"stdout": subprocess.PIPE, "env": env}
        with samples.spawn("-c", code, *search, **options) as process:
            return process.stdout.read().rsplit("\n", 2)[:2]

    (results, first), second = run(), run()
    assert (first, second) == ("True", [results, "False"])
    samples.flip_a_byte(next(tmp_path.glob("compiled/traced-*")))
    assert run() == [results, "True"]
