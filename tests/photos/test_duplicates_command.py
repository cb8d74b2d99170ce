import json
import os
import shutil
import sys

import pytest
from PIL import Image

import hhf_jax
from hhf_jax import Gallery, cli
from tests import samples
from tests.photos.test_duplicates import photo
from tests.samples import hhf

ODD_NAME = os.fsdecode(b"-rf\n\xff.png")


@pytest.fixture
def photos(tmp_path, photo_run):
    """One photo with a copy of each kind, and two others. Their index is `tmp_path / "index"`."""
    (folder := tmp_path / "photos" / "phone").mkdir(parents=True)
    photo().save(folder.parent / "large.png")
    shutil.copy(folder.parent / "large.png", folder.parent / ODD_NAME)
    photo().reduce(2).save(folder / "small.bmp")
    photo().crop((30, 20, 290, 220)).save(folder.parent / "crop.jpg")
    for seed in (1, 2):
        photo(seed).save(folder.parent / f"{seed}.jpg")
    Gallery.build(folder.parent, tmp_path / "index", hhf_jax.load(photo_run[0]))
    return folder.parent


def test_the_table_the_json_the_sheet_and_python_agree(tmp_path, photos):
    table = hhf("duplicates", tmp_path / "index", "--sheet", tmp_path / "sheet.png").out
    _, *rows, _, summary = table.splitlines()
    assert [row.split()[1:3] for row in rows] == [
        ["keeper", "320x240"], ["identical", "yes"], ["same", "160x120"], ["edit", "260x200"],
    ]  # fmt: skip
    paths = [photos / name for name in ("large.png", ODD_NAME, "phone/small.bmp", "crop.jpg")]
    freed = paths[1].stat().st_size
    assert summary == f"1 group of 4 pictures. Deleting 1 extra would free {freed / 1e3:.1f} kB."
    (group,) = json.loads(hhf("duplicates", tmp_path / "index", "--json").out)
    kinds = zip(paths, ("keeper", "identical", "same", "edit"), strict=True)
    assert group == [{"path": str(x), "kind": k, "extra": k == "identical"} for x, k in kinds]
    assert Gallery(tmp_path / "index").duplicates() == [paths]
    assert Image.open(tmp_path / "sheet.png").width == 4 * 166 + 6


def test_extras_are_absolute_paths_in_their_own_bytes(tmp_path, photos, capsysbinary, monkeypatch):
    monkeypatch.chdir(photos)
    assert cli.main(["duplicates", "../index", "--images", ".", "--extras"]) == 0
    assert capsysbinary.readouterr().out.split(b"\0") == [os.fsencode(photos / ODD_NAME), b""]


def test_a_kept_folder_has_the_keepers_and_no_extras(tmp_path, photos):
    command = "duplicates", tmp_path / "index", "--extras", "--keep"
    result = hhf(*command, photos / "phone")
    assert result.out == f"{photos / ODD_NAME}\0"
    assert hhf(*command, photos).out == ""
    slip = hhf(*command, photos / "pho")
    assert (slip.status, slip.out, "holds no indexed picture" in slip.err) == (2, "", True)
    assert Gallery(tmp_path / "index").duplicates(keep=photos / "phone")[0][0].name == "small.bmp"


def test_files_that_have_changed_or_gone_or_cannot_be_read_are_counted(tmp_path, photos, photo_run):
    (photos / "cut.jpg").write_bytes((photos / "2.jpg").read_bytes()[:-200])
    Gallery.build(photos, tmp_path / "index")
    (photos / "large.png").unlink()
    shutil.copy(photos / "2.jpg", photos / "1.jpg")
    result = hhf("duplicates", tmp_path / "index", "--extras")
    assert result.out == ""
    assert "1 changed, 1 gone, 1 unreadable" in result.err
    for path in photos.rglob("*.*"):
        photo(3).save(path, "PNG")
    assert Gallery(tmp_path / "index").duplicates() == []
    assert "from 0 to 1" in hhf("duplicates", tmp_path / "index", "--threshold", 10).err


def test_an_unplugged_drive_or_a_missing_extra_is_named(tmp_path, photos, monkeypatch):
    photos.rename(tmp_path / "unplugged")
    result = hhf("duplicates", tmp_path / "index", "--extras")
    assert (result.status, result.out, f"{photos} are out of reach" in result.err) == (2, "", True)
    monkeypatch.delattr("hhf_jax.photos.duplicates.grouping")
    monkeypatch.setitem(sys.modules, "hhf_jax.photos.duplicates.grouping", None)
    assert 'pip install "hhf-jax[photos]"' in hhf("duplicates", tmp_path / "index").err


def test_a_released_index_is_checked_even_if_its_folder_was_copied_without_its_times(tmp_path):
    fixtures = samples.ROOT / "tests" / "fixtures"
    photos = shutil.copytree(fixtures / "v1/photos", tmp_path / "p", copy_function=shutil.copyfile)
    first, second = photos / "blue/0.png", photos / "blue/2.png"  # the index knows only their sizes
    shutil.copyfile(first, second)
    assert Gallery(fixtures / "v2" / "index", photos).duplicates() == [[first, second]]
