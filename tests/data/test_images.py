import io
import struct
import sys

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from hhf_jax import InputError
from hhf_jax.data import images
from hhf_jax.data.quirks import Quirk
from hhf_jax.system import progress
from tests import samples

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


def heic(image):
    file = io.BytesIO()
    pillow_heif.from_pillow(image).save(file, quality=-1)
    return file


def spliced(file, place, content):
    return io.BytesIO(file.getvalue()[:place] + content + file.getvalue()[place:])


TAGS = struct.pack("<IHHHIIHHI4sI", 8, 2, 274, 3, 1, 6, 282, 2, 3, b"72", 0)  # a resolution as text
ODD_EXIF = b"Exif\0\0II*\0" + TAGS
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
    "jpeg 2000": lambda: saved(PLAIN, "JPEG2000"),
    "heic": lambda: heic(PLAIN),
    "a tag of the wrong type": lambda: saved(PLAIN.rotate(90), "JPEG", exif=ODD_EXIF, quality=100),
    "blank exif": lambda: saved(PLAIN, "JPEG", exif=b"Exif\0\0" + bytes(40), quality=100),
    "a cut colour profile": lambda: spliced(turned(), 2, b"\xff\xe2\x00\x0eICC_PROFILE\0"),
    "png text with a bad checksum": lambda: spliced(
        saved(PLAIN, "PNG"), 33, b"\0\0\0\x02tEXta\0junk"
    ),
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
    whole, cut = (images.read(io.BytesIO(x), 64, name="a.jpg") for x in (content, content[:-500]))
    np.testing.assert_array_equal(cut[:32], whole[:32])
    assert (cut[-1] == 128).all()
    assert "a.jpg is cut short" in capsys.readouterr().err


def test_too_many_pixels_are_refused():
    with pytest.raises(InputError, match="limit of 178,956,970 pixels"):
        images.read(saved(Image.new("1", (14_000, 14_000)), "PNG"), 8)


def test_a_200_megapixel_jpeg_is_read_under_either_rules():
    file = saved(Image.new("L", (16320, 12240), 128), "JPEG")
    assert [images.read(file, 8, quirks=samples.quirks(version)).mean() for version in (1, 2)] == [
        128,
        128,
    ]


def test_a_jpeg_beyond_the_limit_is_refused_by_its_header():
    content = saved(Image.new("L", (8, 8)), "JPEG").getvalue()
    head, marker, rest = content.partition(b"\xff\xc0")
    vast = head + marker + rest[:3] + (20_000).to_bytes(2) * 2 + rest[7:]
    with pytest.raises(InputError, match="limit of 260,000,000 pixels"):
        images.read(vast, 8)


def with_a_scan_of_one_channel(file):
    head, _, rest = file.getvalue().partition(b"\xff\xda")
    return io.BytesIO(head + b"\xff\xda\0\x08\x01\x01\0\0\x3f\0" + rest[12:])


def test_a_lowered_limit_counts_the_pixels_that_a_jpeg_takes_in_memory():
    photo = PLAIN.resize((400, 300))
    baseline, progressive = (saved(photo, "JPEG", progressive=x) for x in (False, True))
    for file in (baseline, saved(photo.convert("L"), "JPEG"), saved(photo.convert("CMYK"), "JPEG")):
        np.testing.assert_array_equal(images.read(file, 8, limit=10_000), images.read(file, 8))
    assert images.read(progressive, 8, limit=120_000).shape == (8, 8, 3)
    for file, size in (progressive, 8), (with_a_scan_of_one_channel(baseline), 8), (baseline, 200):
        with pytest.raises(InputError, match="limit of 10,000 pixels"):
            images.read(file, size, limit=10_000)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize(
    "negative", [(255 - GREYS).astype("u2") * 257, 1 - GREYS / np.float32(255)]
)
def test_a_deep_tiff_may_say_that_zero_is_white_from_version_3(negative, compression):
    file = saved(Image.fromarray(negative), "TIFF", tiffinfo={262: 0}, compression=compression)
    np.testing.assert_array_equal(images.read(file, 32), PLAIN)
    np.testing.assert_array_equal(255 - images.read(file, 32, quirks=samples.quirks(2)), PLAIN)


def test_a_large_jpeg_is_decoded_smaller_but_not_for_a_model_of_version_1():
    file = saved(samples.picture("red").resize((1600, 1200)), "JPEG")
    exact = np.array(Image.open(file).resize((64, 64), Image.Resampling.BILINEAR), int)
    np.testing.assert_array_equal(images.read(file, 64, quirks=samples.quirks(1)), exact)
    assert 0 < np.abs(images.read(file, 64) - exact).mean() < 1


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [("u2", 0, 1023), ("u2", 0, 4095), ("u2", 30_000, 31_000), ("f4", 0, 1.01), ("i4", -900, 900)],
)
def test_deep_greys_that_use_part_of_their_range_keep_their_contrast(capsys, dtype, black, white):
    progress.warn_once.cache_clear()
    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    file = saved(Image.fromarray((black + ramp * (white - black)).astype(dtype)), "TIFF")
    np.testing.assert_allclose(images.read(file, 8)[..., 0], 255 * ramp, atol=1)
    assert "stretched" in capsys.readouterr().err
    assert images.read(file, 8, quirks=samples.quirks(1)).std() < 8


def test_a_colour_profile_is_applied_but_not_for_a_stored_model():
    file = samples.ROOT / "tests/fixtures/v3-odd/photos/0.png"  # its profile swaps red and blue
    stored = np.array(Image.open(file).resize((8, 8), Image.Resampling.BILINEAR), int)
    np.testing.assert_allclose(images.read(file, 8), stored[..., ::-1], atol=2)
    np.testing.assert_array_equal(images.read(file, 8, quirks=samples.quirks(3)), stored)


def test_a_profile_applies_to_a_palette_and_keeps_a_colour_key_but_not_for_a_stored_model():
    profile = Image.open(samples.ROOT / "tests/fixtures/v3-odd/photos/0.png").info["icc_profile"]
    red, old = Image.new("RGB", (8, 8), (250, 0, 0)), (Quirk.PROFILES_OF_PLAIN_COLOURS,)
    palette = saved(red.quantize(), "PNG", icc_profile=profile).getvalue()
    keyed = saved(red, "PNG", icc_profile=profile, transparency=(250, 0, 0)).getvalue()
    assert [images.read(palette, 1, quirks=x).argmax() for x in ((), old)] == [2, 0]
    assert [images.read(keyed, 1, quirks=x).min() > 250 for x in ((), old)] == [True, False]


def test_without_the_extra_a_heic_file_stops_the_work_and_is_not_passed_over(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos", 1)
    (tmp_path / "photos" / "a.heic").write_bytes(heic(PLAIN).getvalue())
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    run = samples.ROOT / "tests/fixtures/v1/run"
    result = samples.hhf("index", run, tmp_path / "photos", "--out", tmp_path / "index")
    assert (result.status, 'pip install "hhf-jax[photos]"' in result.err) == (2, True)
