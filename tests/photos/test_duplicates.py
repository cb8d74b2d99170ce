"""What the pixels decide. No model takes part: all codes are equal, so none is of any help."""

import os
import shutil

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms, ImageDraw, ImageOps

from experiments.benchmarks import documents, messy_library
from hhf_jax.data import images
from hhf_jax.photos.duplicates import (
    THRESHOLD,
    candidates,
    grouping,
    listing,
    pair_check,
    picture_files,
)


def photo(seed=0, size=(320, 240)):
    """Blots of every size, as a photo has."""
    rng, total = np.random.default_rng(seed), 0
    for side in (3, 8, 20, 50):
        blots = Image.fromarray(rng.integers(0, 256, (side, side, 3), np.uint8))
        total += np.asarray(blots.resize(size, Image.Resampling.BICUBIC), float) - 128
    return Image.fromarray((110 + total / 3).clip(0, 255).astype(np.uint8))


def bill(amount):
    page = Image.new("RGB", (620, 700), "white")
    draw = ImageDraw.Draw(page)
    for line in range(14):
        draw.text((50, 50 + 36 * line), f"{7919 * line**3} nuts and bolts", "black", font_size=16)
    draw.text((400, 620), f"Total {amount}", "black", font_size=16)
    return page


def save(folder, **pictures):
    for name, picture in pictures.items():
        picture.save(folder / name.replace("_", "."))


def groups(folder, threshold=THRESHOLD, keep=()):
    paths = sorted(folder.iterdir())
    present = [
        picture_files.File(row, path, picture_files.status(path)) for row, path in enumerate(paths)
    ]
    kept = {row for row, path in enumerate(paths) if path.name in keep}
    found, _ = grouping.find(present, np.zeros((len(paths), 1), np.uint32), threshold, kept)
    return listing.Listing(found, folder, kept).current().groups


def labels(folder, **options):
    found = groups(folder, **options)
    return [{x.file.path.name: x.label + "*" * x.is_extra for x in group} for group in found]


@pytest.mark.parametrize("name", messy_library.EDITS)
def test_each_edit_has_its_kind(tmp_path, name):
    save(tmp_path, a_png=photo(), b_jpg=messy_library.EDITS[name](photo()), other_png=photo(1))
    kind = "same" if name in messy_library.SAME else "edit"
    assert labels(tmp_path, keep=["a.png"]) == [{"a.png": "keeper", "b.jpg": kind}]


def test_turned_and_mirrored_copies_are_found_among_many_with_no_help_from_codes(tmp_path):
    for seed in range(1, 15):
        photo(seed, (160, 120)).save(tmp_path / f"{seed}.bmp")
    for way in Image.Transpose:
        photo(way + 1, (160, 120)).transpose(way).save(tmp_path / f"{way + 1}.jpg", quality=90)
    assert labels(tmp_path) == [
        {f"{n}.bmp": "keeper", f"{n}.jpg": "same"} for n in range(1, len(Image.Transpose) + 1)
    ]


def test_a_mirrored_crop_and_a_stretch_are_edits(tmp_path):
    crop = ImageOps.mirror(photo().crop((40, 20, 260, 200)))
    save(tmp_path, a_png=photo(), b_png=crop, c_png=photo().resize((200, 200)))
    assert labels(tmp_path) == [{"a.png": "keeper", "b.png": "edit", "c.png": "edit"}]


def test_a_small_or_faint_change_to_a_photo_is_never_the_same_picture(tmp_path):
    marked, retouched = photo(), photo()
    ImageDraw.Draw(marked, "RGBA").text((90, 90), "proof", (255, 255, 255, 50), font_size=40)
    retouched.paste(photo(1).crop((0, 0, 10, 10)), (200, 100))
    swapped = Image.merge("RGB", photo().split()[::-1])
    save(tmp_path, a_png=photo(), b_png=marked, c_png=retouched, d_png=swapped)
    assert not [x for group in groups(tmp_path) for x in group if x.kind == "same"]


def test_another_shot_is_no_copy(tmp_path):
    scene = photo(size=(340, 260))
    save(tmp_path, a_png=scene.crop((0, 0, 320, 240)), b_png=scene.crop((6, 4, 326, 244)))
    assert groups(tmp_path) == []


def dated(moment, fraction=None):
    exif = Image.Exif()
    tags = exif.get_ifd(ExifTags.IFD.Exif)
    tags[ExifTags.Base.DateTimeOriginal] = moment
    if fraction:
        tags[ExifTags.Base.SubsecTimeOriginal] = fraction
    return exif


def test_a_burst_from_a_tripod_is_told_by_its_dates_and_a_dated_file_is_kept(tmp_path):
    photo().save(tmp_path / "a.jpg", exif=dated("2021:05:31 18:02:11", "1"))
    photo().save(tmp_path / "b.jpg", exif=dated("2021:05:31 18:02:11", "15"))
    assert groups(tmp_path) == []
    (tmp_path / "b.jpg").unlink()
    photo().save(tmp_path / "c.png")
    assert labels(tmp_path) == [{"a.jpg": "keeper", "c.png": "same"}]
    assert groups(tmp_path)[0][0].file.date == "2021-05-31"


def test_a_lossless_page_is_kept_before_a_larger_jpeg_of_it(tmp_path):
    bill("164.20").save(tmp_path / "a.jpg", quality=95)
    bill("164.20").save(tmp_path / "b.png")
    assert (tmp_path / "a.jpg").stat().st_size > (tmp_path / "b.png").stat().st_size
    assert labels(tmp_path) == [{"b.png": "keeper", "a.jpg": "same"}]


def test_bills_that_differ_in_one_digit_stay_apart_and_each_finds_its_own_copy(tmp_path):
    for digit in "03568":
        bill(f"1{digit}4.20").save(tmp_path / f"{digit}.png")
    bill("164.20").resize((465, 525)).save(tmp_path / "6.jpg")
    bill("194.20").save(tmp_path / "9.jpg", quality=60)
    bill("").save(tmp_path / "blank.png")
    assert labels(tmp_path, threshold=1) == [{"6.png": "keeper", "6.jpg": "same"}]


def test_two_bills_on_one_desk_and_two_memes_on_one_photo_stay_apart(tmp_path):
    for number, amount in enumerate(("184.20", "134.20")):
        desk = photo(size=(1200, 900))
        desk.paste(bill(amount), (300, 100))
        desk.save(tmp_path / f"desk{number}.jpg", quality=90)
        documents.meme(np.random.default_rng(number), photo(1)).save(tmp_path / f"meme{number}.jpg")
    assert groups(tmp_path) == []


def test_blank_and_dark_frames_are_copies_only_as_identical_files(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(2):
        documents.grainy(rng, np.full((300, 400, 3), 8), 3).save(tmp_path / f"dark{number}.jpg")
        Image.new("RGB", (200 + number, 200), "white").save(tmp_path / f"blank{number}.png")
    shutil.copy(tmp_path / "dark0.jpg", tmp_path / "dark00.jpg")
    assert labels(tmp_path) == [{"dark0.jpg": "keeper", "dark00.jpg": "identical*"}]


def test_pictures_that_differ_only_in_colour_transparency_or_later_frames_stay_apart(tmp_path):
    for number, colour in enumerate([(200, 60, 60), (60, 130, 60), (150, 40, 40)]):
        icon = Image.new("RGB", (128, 128), "white")
        ImageDraw.Draw(icon).regular_polygon((64, 64, 50), 5, fill=colour)
        icon.save(tmp_path / f"icon{number}.png")
    for number, box in enumerate([(0, 0, 0, 0), (0, 0, 40, 20), (0, 0, 40, 40)]):
        cutout = photo().convert("RGBA")
        cutout.paste("white", (0, 0, 40, 40))
        cutout.paste((255, 255, 255, 0), box)
        cutout.save(tmp_path / f"cutout{number}.png")
        for suffix in ("gif", "tif"):
            pages = [photo(2 + number, (96, 64))] * bool(number)
            photo(1, (96, 64)).save(tmp_path / f"{number}.{suffix}", append_images=pages)
    (tmp_path / "0.gif").unlink()
    assert groups(tmp_path) == []


def test_the_tag_that_turns_a_picture_counts_in_its_size_and_its_transparency(tmp_path):
    cutout, exif = photo().convert("RGBA"), Image.Exif()
    cutout.paste((0, 0, 0, 0), (0, 0, 90, 40))
    exif[ExifTags.Base.Orientation] = 6
    cutout.save(tmp_path / "a.png", exif=exif)
    cutout.transpose(Image.Transpose.ROTATE_270).reduce(2).save(tmp_path / "b.png")
    assert labels(tmp_path) == [{"a.png": "keeper", "b.png": "same"}]
    assert groups(tmp_path)[0][0].file.header[:2] == (240, 320)


def test_a_file_that_is_cut_short_is_never_kept(tmp_path):
    save(tmp_path, small_jpg=photo().reduce(2), cut_jpg=photo())
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "cut.jpg").read_bytes()[:-300])
    assert groups(tmp_path) == []


def test_the_copies_of_an_edit_go_from_the_list_with_its_last_identical_file(tmp_path):
    crop = photo().crop((40, 20, 260, 200))
    save(tmp_path, a_png=photo(), b_png=crop, c_jpg=crop)
    shutil.copy(tmp_path / "b.png", tmp_path / "bb.png")
    kinds = {"b.png": "edit", "bb.png": "identical to edit*", "c.jpg": "same as edit"}
    assert labels(tmp_path) == [{"a.png": "keeper", **kinds}]
    found = listing.Listing(groups(tmp_path), tmp_path)
    (tmp_path / "b.png").unlink()
    (left,) = found.current().groups
    assert [member.label for member in left] == ["keeper", "edit", "same as edit"]
    (tmp_path / "bb.png").unlink()
    assert (found.current().groups, found.current().gone) == ([], 2)


def test_links_are_marked_and_no_name_of_a_file_that_stays_is_an_extra(tmp_path):
    save(tmp_path, photo_png=photo(), small_png=photo().reduce(2))
    (tmp_path / "a.png").symlink_to(tmp_path / "photo.png")
    os.link(tmp_path / "photo.png", tmp_path / "photo2.png")
    os.link(tmp_path / "small.png", tmp_path / "small2.png")
    links = dict.fromkeys(["a.png", "photo2.png"], "identical, link")
    small = {"small.png": "same, link", "small2.png": "identical to copy, link"}
    assert labels(tmp_path) == [{"photo.png": "keeper, link", **links, **small}]
    assert labels(tmp_path, keep=["a.png"])[0]["photo.png"] == "identical, link"
    os.link(shutil.copy(tmp_path / "photo.png", tmp_path / "x.png"), tmp_path / "y.png")
    assert listing.freed(groups(tmp_path)[0]) == (tmp_path / "x.png").stat().st_size
    (tmp_path / "y.png").rename(tmp_path.with_name(f"{tmp_path.name}-elsewhere"))
    assert listing.freed(groups(tmp_path)[0]) == 0


def test_the_threshold_makes_it_stricter(tmp_path):
    save(tmp_path, a_bmp=photo(), b_png=photo())
    photo().save(tmp_path / "c.jpg", quality=15)
    assert [len(groups(tmp_path, threshold)[0]) for threshold in (0, THRESHOLD)] == [2, 3]


@pytest.mark.parametrize("kind", ["copies", "forms"])
def test_each_picture_is_compared_with_a_bounded_number_of_others(tmp_path, monkeypatch, kind):
    for name, most in {"BY_CODE": 1, "BY_SIGNATURE": 1}.items():
        monkeypatch.setattr(grouping, name, most)
    for number in range(24):
        picture = photo(size=(96 + number // 6, 72)) if kind == "copies" else bill(100 + number)
        picture.save(tmp_path / f"{number}.jpg", quality=95 - number)
    calls, fit = [], pair_check.fit
    monkeypatch.setattr(pair_check, "fit", lambda *pair: calls.append(1) or fit(*pair))
    assert list(map(len, groups(tmp_path))) == ([24] if kind == "copies" else [])
    assert len(calls) <= 5 * 24


def test_candidates_are_the_nearest_earlier_rows_across_blocks(monkeypatch):
    monkeypatch.setattr(candidates, "QUERIES", 7)
    monkeypatch.setattr(candidates, "DATABASE", 10)
    points = np.random.default_rng(0).normal(size=(31, 4))
    for row, found in enumerate(candidates.nearest_earlier(points.__getitem__, 31, 3).tolist()):
        nearest = np.argsort(np.linalg.norm(points[:row] - points[row], axis=1)).tolist()
        assert found == [*nearest, -1, -1, -1][:3]


def test_a_thumbnail_has_its_profile_applied_and_carries_no_comment(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"_XYZ").replace(b"bXYZ", b"rXYZ").replace(b"_XYZ", b"bXYZ")
    for suffix in ("jpg", "png"):  # the profile is still named sRGB
        path = tmp_path / f"a.{suffix}"
        Image.new("RGB", (40, 30), "red").save(path, icc_profile=swapped, comment="private")
        shown = images.thumbnail(path, 20)
        np.testing.assert_allclose(shown.getpixel((5, 5)), (0, 0, 255), atol=3)
        assert (shown.size, shown.info) == ((20, 15), {})


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_once(tmp_path, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    for name in ("a.png", "a.tif"):
        photo(size=(32, 24)).save(tmp_path / name, exif=exif)
    (first, header), (second, other) = (picture_files.read(x, 200) for x in tmp_path.iterdir())
    np.testing.assert_array_equal(first, second)
    assert header == other
