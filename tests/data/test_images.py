import io

import numpy as np
import pytest
from PIL import Image

from hhf_jax import InputError
from hhf_jax.data import images

GREYS = np.kron([[40, 90], [160, 220]], np.ones((16, 16))).astype(np.uint8)
PLAIN = Image.fromarray(GREYS).convert("RGB")


def saved(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return io.BytesIO(file.getvalue())


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return saved(PLAIN.rotate(90), "JPEG", exif=exif, quality=100)


VARIANTS = {
    "grey": lambda: saved(PLAIN.convert("L"), "JPEG", quality=100),
    "cmyk": lambda: saved(PLAIN.convert("CMYK"), "JPEG", quality=100),
    "palette": lambda: saved(PLAIN.quantize(4), "PNG"),
    "opaque alpha": lambda: saved(PLAIN.convert("RGBA"), "PNG"),
    "16-bit png": lambda: saved(Image.fromarray(GREYS.astype(np.uint16) * 257), "PNG"),
    "16-bit tiff": lambda: saved(Image.fromarray(GREYS.astype(np.uint16) * 257), "TIFF"),
    "float tiff": lambda: saved(Image.fromarray(GREYS.astype(np.float32) / 255), "TIFF"),
    "webp": lambda: saved(PLAIN, "WEBP", lossless=True),
    "bmp": lambda: saved(PLAIN, "BMP"),
    "exif": turned,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_ordinary_encoding_gives_the_same_pixels(variant):
    np.testing.assert_allclose(
        images.read(VARIANTS[variant](), 32).astype(int), np.array(PLAIN), atol=2
    )


def test_transparency_lies_over_white():
    assert (images.read(saved(Image.new("RGBA", (4, 4)), "PNG"), 8) == 255).all()


@pytest.mark.parametrize("content", [b"", b"text", saved(PLAIN, "PNG").getvalue()[:60]])
def test_an_unreadable_image_is_named(tmp_path, content):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(InputError, match=r"bad\.png"):
        images.read(tmp_path / "bad.png", 8)


def test_a_jpeg_that_is_cut_short_reads_as_far_as_it_goes(capsys):
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8))
    content = saved(noise, "JPEG").getvalue()
    whole, cut = (images.read(io.BytesIO(x), 64, "a.jpg") for x in (content, content[:-500]))
    np.testing.assert_array_equal(cut[:32], whole[:32])
    assert (cut[-1] == 128).all()
    assert "a.jpg is cut short" in capsys.readouterr().err


def test_too_many_pixels_are_refused():
    with pytest.raises(InputError, match="limit of 178,956,970 pixels"):
        images.read(saved(Image.new("1", (14_000, 14_000)), "PNG"), 8)
