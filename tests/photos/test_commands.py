import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import hhf_jax
from tests import samples
from tests.samples import hhf

# The indexer, killing itself just before its Nth rename. It saves after every batch.
DYING = """
import os, pathlib, sys
from hhf_jax import cli
from hhf_jax.photos import indexer
replace, left = pathlib.Path.replace, iter(range(int(sys.argv[1])))
pathlib.Path.replace = lambda *p: replace(*p) if next(left, -1) >= 0 else os.kill(os.getpid(), 9)
indexer.SAVE_SECONDS = 0
cli.main(sys.argv[2:])
"""


@pytest.fixture
def photos(tmp_path, photo_run):
    return shutil.copytree(photo_run[1], tmp_path / "library" / "photos")


def test_indexing_again_encodes_only_what_changed(tmp_path, photo_run, photos):
    command = ("index", photo_run[0], photos, "--out", tmp_path / "index")
    assert "24 encoded, 0 unchanged, 0 removed" in hhf(*command).out
    (photos / "red" / "0.png").unlink()
    (photos / "broken.jpg").write_text("no image")
    samples.picture("blue").save(photos / "red" / "1.png")
    samples.picture("blue").save(photos / "new.png")
    result = hhf(*command)
    assert "2 encoded, 22 unchanged, 1 removed, 1 unreadable" in result.out
    assert "broken.jpg" in result.err
    index = hhf_jax.Index.open(tmp_path / "index")
    np.testing.assert_array_equal(
        index.codes, index.encoder.encode([photos / i for i in index.ids], packed=True)
    )
    assert (
        "is the index of"
        in hhf("index", photo_run[0], photos / "red", "--out", tmp_path / "index").err
    )
    assert "is not an index" in hhf("index", photo_run[0], photos, "--out", photos).err


def test_search_works_after_index_and_images_move_together(tmp_path, photo_run, photos):
    hhf("index", photo_run[0], photos, "--out", photos.parent / "index")
    moved = photos.parent.rename(tmp_path / "moved")
    query = moved / "photos" / "red" / "2.png"
    result = hhf(
        "search",
        moved / "index",
        query,
        query,
        "-k",
        6,
        "--json",
        "--sheet",
        tmp_path / "sheet.png",
    )
    first, second = json.loads(result.out)
    assert first == second
    assert {match["path"] for match in first} == {str(path) for path in query.parent.iterdir()}
    assert (first[0]["path"], first[0]["distance"]) == (str(query), 0)
    assert Image.open(tmp_path / "sheet.png").size == (7 * 166 + 6, 2 * 186 + 6)
    assert len(hhf("search", moved / "index", query, "-k", 99).out.splitlines()) == 2 + 24


@pytest.mark.parametrize(("renames", "kept"), [(2, "the old"), (6, "more")])
def test_a_kill_in_mid_write_loses_nothing(tmp_path, photo_run, photos, renames, kept):
    command = ("index", photo_run[0], photos, "--out", tmp_path / "index")
    hhf(*command)
    for number in range(280):
        samples.picture("red", 1000 + number).save(photos / f"later{number}.png")
    with samples.spawn("-c", DYING, renames, *command) as process:
        assert process.wait(200) == -9
    count = len(hhf_jax.Index.open(tmp_path / "index"))
    assert count in {"the old": [24], "more": range(25, 304)}[kept]
    assert f"holds 304 images: {304 - count} encoded" in hhf(*command).out
    assert len([path for path in (tmp_path / "index").iterdir() if path.name != ".lock"]) == 7
    assert hhf_jax.Gallery(tmp_path / "index").search(photos / "later3.png")[0][0][1:4] == (1, 0, 0)


def test_a_stop_keeps_the_old_codes_of_changed_images(tmp_path, photo_run, photos, monkeypatch):
    command = ("index", photo_run[0], photos, "--out", tmp_path / "index")
    hhf(*command)
    for number, path in enumerate(photos.rglob("*.png")):
        samples.picture("green", 2000 + number).save(path)
    with monkeypatch.context() as patch:
        patch.setattr("hhf_jax.data.images.read", mock.Mock(side_effect=KeyboardInterrupt))
        assert hhf(*command).status == 130
    assert len(hhf_jax.Index.open(tmp_path / "index")) == 24
    assert "24 encoded" in hhf(*command).out


def test_indexing_again_works_where_a_mapped_file_cannot_be_deleted(
    tmp_path, photo_run, photos, monkeypatch
):
    def unlink(path, **options):
        if str(path.resolve()) in Path("/proc/self/maps").read_text():
            raise PermissionError("WinError 32")
        real(path, **options)

    if not Path("/proc/self/maps").exists():
        pytest.skip("imitates Windows through /proc")
    real, command = Path.unlink, ("index", photo_run[0], photos, "--out", tmp_path / "index")
    monkeypatch.setattr(Path, "unlink", unlink)
    hhf(*command)
    reader = hhf_jax.Index.open(tmp_path / "index")
    assert hhf(*command).status == 0
    assert len(list(tmp_path.glob("index/codes-*"))) == 2
    del reader
    hhf(*command)
    assert len(list(tmp_path.glob("index/codes-*"))) == 1


@pytest.mark.parametrize(
    ("command", "shares"), [("train", False), ("search", True), ("serve", True), ("index", True)]
)
def test_only_training_takes_a_gpu_s_memory_in_advance(monkeypatch, command, shares):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "XLA_PY" not in k})
    words = {"train": ["--dry-run"], "search": "ab", "serve": "a", "index": ["a", "b", "--out=c"]}
    hhf(command, *words[command])
    assert (os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == "false") == shares


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp"])
def test_a_sheet_replaces_a_sheet_and_never_a_photo(tmp_path, suffix):
    v1, sheet = samples.ROOT / "tests" / "fixtures" / "v1", tmp_path / f"sheet{suffix}"
    search = ["search", v1 / "index", next(v1.glob("photos/red/*")), "--sheet", sheet]
    for k in (1, 2):
        assert hhf(*search, "-k", k).status == 0
        assert Image.open(sheet).width == (k + 1) * 166 + 6
    samples.picture("red").save(sheet)
    before = sheet.read_bytes()
    assert "is no contact sheet" in hhf(*search).err
    assert sheet.read_bytes() == before


def test_results_whose_files_have_gone_get_a_warning(tmp_path):
    v1 = samples.ROOT / "tests" / "fixtures" / "v1"
    search = ["search", v1 / "index", next(v1.glob("photos/red/*"))]
    assert "Cannot find" not in hhf(*search).err
    assert "Cannot find" in hhf(*search, "--images", tmp_path).err
