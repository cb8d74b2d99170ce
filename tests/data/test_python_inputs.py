"""Training and encoding take the same pictures, and make the same pixels of them."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from hhf_jax import InputError
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.python_inputs import Pictures, several
from hhf_jax.data.sources.in_memory import read_inputs
from hhf_jax.system import progress
from tests import samples

GREYS = np.random.default_rng(0).integers(0, 256, (5, 8, 8), np.uint8)
RGB = np.repeat(GREYS[..., None], 3, -1)
RGBA = np.concatenate([RGB, np.full_like(RGB[..., :1], 255)], -1)
LABELS, ROWS = [0, 1, 0, 1, 0], np.arange(5)


@pytest.fixture(autouse=True)
def fresh_warnings():
    progress.warn_once.cache_clear()


def png(array):
    Image.fromarray(array).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def written(folder):
    folder.mkdir(exist_ok=True)
    for row in ROWS:
        (folder / f"{row}.png").write_bytes(png(RGB[row]))
    return sorted(folder.iterdir())


def encoded(given, size=8, resampling="bilinear"):
    pictures = Pictures(several(given))
    return pictures.read(np.arange(len(pictures)), size, resampling)


def trained(given):
    return read_inputs((given, LABELS)).items


FORMS = {
    "grey": lambda _: GREYS,
    "one channel": lambda _: GREYS[..., None],
    "from 0 to 1": lambda _: GREYS / 255,
    "half floats": lambda _: (RGB / 255).astype(np.float16),
    "floats to 255": lambda _: jnp.asarray(RGB, jnp.bfloat16),
    "integers": lambda _: RGB.tolist(),
    "16 bits": lambda _: GREYS.astype(np.uint16) * 257,
    "rgba": lambda _: RGBA,
    "rgba from 0 to 1": lambda _: RGBA / 255,
    "a generator": lambda _: map(Image.fromarray, RGB),
    "bytes": lambda _: list(map(png, RGB)),
    "open files": lambda _: [io.BytesIO(png(x)) for x in RGB],
    "a column of a table": lambda _: np.array([{"bytes": png(x), "path": None} for x in RGB]),
    "paths": lambda folder: np.array(written(folder), str),
    "a mixture": lambda x: [written(x)[0], png(RGB[1]), RGB[2] / 255, GREYS[3], RGBA[4]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_trains_and_encodes_as_the_same_pixels(tmp_path, form):
    for how in [(8, "bilinear"), (11, "bicubic")]:
        np.testing.assert_array_equal(encoded(FORMS[form](tmp_path), *how), encoded(RGB, *how))
        found = trained(FORMS[form](tmp_path)).read(ROWS, *how)
        np.testing.assert_array_equal(found, encoded(RGB, *how))
    np.testing.assert_array_equal(encoded(RGB), RGB)


@pytest.mark.parametrize("mode", Image.MODES)
def test_a_pil_picture_of_any_mode_is_read_by_its_colours(mode):
    halves = np.kron([[0, 255]], np.ones((8, 4))).astype(np.uint8)
    if mode.startswith("I;16"):
        picture = Image.frombytes(mode, (8, 8), np.repeat(halves, 2).tobytes())
    else:
        through = {"La": "LA", "RGBa": "RGBA", "PA": "P"}.get(mode, "RGB")
        picture = Image.fromarray(halves).convert("RGB").convert(through).convert(mode)
    for found in (encoded(picture), trained([picture] * 5).read(ROWS[:1], 8)):
        np.testing.assert_allclose(found[0, ..., 1], halves, atol=2)


def test_pictures_of_several_sizes_train_and_are_known_by_their_content(tmp_path):
    def identity(folder, last):
        return trained([*written(tmp_path / folder)[:3], RGB[3, :5], last]).identity()

    assert identity("here", png(RGB[4])) == identity("there", png(RGB[4]))
    assert len({identity("here", x) for x in (png(RGB[4]), png(RGB[0]), RGB[4], RGB[0])}) == 4
    uneven = [x[: 4 + row] for row, x in enumerate(RGB)]
    np.testing.assert_array_equal(trained(uneven).read(ROWS, 8), encoded(uneven))


def test_an_array_s_range_is_its_own_but_a_run_of_version_2_keeps_its_pixels(capsys):
    images = np.concatenate([GREYS[:4], GREYS[4:] // 128]).astype(float)
    together = encoded(images)
    assert "others from 0 to 255" in capsys.readouterr().err
    np.testing.assert_array_equal(together, [encoded(image)[0] for image in images])
    np.testing.assert_array_equal(trained(images).read(ROWS, 8), together)
    earlier = sources.load(Source(read_inputs((images, LABELS)))).with_quirks(samples.quirks(2))
    assert earlier.fingerprint == read_inputs((images.astype("u1"), LABELS)).fingerprint


def test_overshoot_above_1_is_clipped_and_not_read_as_black():
    np.testing.assert_array_equal(encoded(np.full((8, 8), 1.02)), 255)


def test_what_may_have_its_channels_first_is_not_read_silently(capsys):
    np.testing.assert_array_equal(encoded(GREYS[:3]), RGB[:3])
    assert "three grey pictures" in capsys.readouterr().err
    methods = {"detach": lambda x: x, "cpu": lambda x: x, "is_floating_point": lambda _: False}
    with pytest.raises(InputError, match="channels last"):
        encoded(GREYS[:3].view(type("Tensor", (np.ndarray,), methods)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.moveaxis(RGB, 3, 1), "channels last"),
        (RGB - 1.0 - RGB.min(), "Undo their normalisation"),
        (np.where(RGB > 9, RGB, np.nan), "from nan"),
        ([*RGB[:4], None], "is no picture"),
        ([Image.new("L", (0, 3))] * 5, "has no pixels"),
    ],
)
def test_training_and_encoding_refuse_alike(given, message):
    for use in (encoded, trained):
        with pytest.raises(InputError, match=message):
            use(given)


@pytest.mark.parametrize("shape", [(5, 1, 64), (5, 64, 1), (5, 64, 1, 1)])
def test_arrays_with_one_long_axis_are_embeddings(shape):
    for given in (GREYS.reshape(shape), list(GREYS.reshape(shape))):
        np.testing.assert_array_equal(trained(given).read(ROWS, 0), GREYS.reshape(5, 64))
