import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

import hhf_jax
from hhf_jax import Gallery, InputError
from hhf_jax.index import index_files
from tests import samples
from tests.samples import hhf

V1 = samples.ROOT / "tests" / "fixtures" / "v1"


def scene(seed):
    blocks = np.random.default_rng(seed).integers(0, 256, (4, 6, 3), np.uint8)
    return Image.fromarray(blocks).resize((96, 64), Image.Resampling.BICUBIC)


def add_scenes(folder, seeds):
    folder.mkdir(exist_ok=True)
    for seed in seeds:
        scene(seed).save(folder / f"{seed}.png")
    return folder


@pytest.fixture
def gallery(tmp_path, photo_run):
    """Forty scenes, under a run that has learnt only colours."""
    photos = add_scenes(tmp_path / "photos", range(40))
    return Gallery.build(photos, tmp_path / "index", hhf_jax.load(photo_run[0]))


def test_an_edited_copy_finds_its_original_where_the_run_s_code_cannot(gallery):
    copies = [scene(seed).reduce(2) for seed in range(40)]

    def firsts(order):
        found = gallery.search(copies, order=order)
        return sum(row[0].path.stem == str(seed) for seed, row in enumerate(found))

    assert firsts("similar") == 40
    assert firsts("code") < 35
    assert pickle.loads(pickle.dumps(gallery)).search(copies[0]) == gallery.search(copies[0])


def test_distance_and_the_code_s_order_are_those_of_the_index(tmp_path, gallery):
    index = hhf_jax.Index.open(tmp_path / "index")
    distances, ids = index.search(index.encoder.encode(scene(99)), 40)
    expected = list(zip(ids[0], distances[0], strict=True))
    for order in ("code", "similar"):
        found = [(m.path.name, m.distance) for m in gallery.search(scene(99), 40, order=order)[0]]
        assert found == expected if order == "code" else sorted(found) == sorted(expected)
        radius = int(distances[0, 14])
        near = gallery.search(scene(99), None, order=order, radius=radius)[0]
        assert [m.path.name for m in near] == [name for name, d in found if d <= radius]
    for wrong in ({"k": 0}, {"radius": -1}, {"order": "best"}):
        with pytest.raises(InputError):
            gallery.search(scene(0), **wrong)


@pytest.mark.parametrize("how", [{}, {"order": "code"}])
def test_likeness_falls_down_the_list(tmp_path, gallery, how):
    query = tmp_path / "photos" / "7.png"
    matches = pickle.loads(pickle.dumps(gallery.search(query, 40, **how)[0]))
    likeness = [match.likeness for match in matches]
    assert likeness == sorted(likeness, reverse=True)
    assert likeness[0] == 1 > likeness[-1] >= -1
    command = ["search", tmp_path / "index", query, "-k", 40, *(f"--{k}={how[k]}" for k in how)]
    assert [x["likeness"] for x in json.loads(hhf(*command, "--json").out)[0]] == likeness
    assert hhf(*command).out.splitlines()[-1].split()[1] == f"{likeness[-1]:.3f}"


def test_among_files_of_one_size_a_query_s_own_is_found_by_reading_two(
    tmp_path, photo_run, monkeypatch
):
    (photos := tmp_path / "photos").mkdir()
    for seed in range(20):
        scene(seed).save(photos / f"{seed}.bmp")
    gallery = Gallery.build(photos, tmp_path / "index", hhf_jax.load(photo_run[0]))
    query = shutil.copy(photos / "19.bmp", tmp_path / "query")
    read, real = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or real(path))
    assert gallery.search(query, order="code")[0][0].path.name == "19.bmp"
    assert [x.name for x in read if x.is_relative_to(tmp_path)] == ["query", "19.bmp"]


def test_a_folder_of_queries_is_named_and_its_bad_files_are_skipped(tmp_path, gallery):
    (add_scenes(tmp_path / "queries", [3, 5]) / "bad.jpg").write_text("no image")
    result = hhf("search", tmp_path / "index", tmp_path / "queries", "--radius", 12, "--json")
    assert "bad.jpg" in result.err
    found = [(len(x), x[0]["query"][-5:], x[0]["path"][-5:]) for x in json.loads(result.out)]
    assert found == [(40, "3.png", "3.png"), (40, "5.png", "5.png")]
    assert hhf("search", tmp_path / "index", tmp_path / "queries" / "bad.jpg").status == 2


def test_adding_pictures_changes_no_code_until_a_refit_which_equals_a_new_index(
    tmp_path, photo_run, capsys
):
    def fitted(name, seeds, **options):
        photos = add_scenes(tmp_path / "photos", seeds)
        Gallery.build(photos, tmp_path / name, hhf_jax.load(photo_run[0]), **options)
        return index_files.read(tmp_path / name, mmap=False)

    first, grown = fitted("grown", range(10)), fitted("grown", range(10, 25))
    np.testing.assert_array_equal(grown.details[np.isin(grown.ids, first.ids)], first.details)
    assert "--refit would" in capsys.readouterr().err.replace("`refit`", "--refit")
    refitted = fitted("grown", [], refit=True)
    assert "earlier exports are stale" in capsys.readouterr().err
    np.testing.assert_array_equal(refitted.details, fitted("new", []).details)


def test_changes_from_python_keep_the_other_detail_codes(tmp_path, gallery):
    index = hhf_jax.Index.open(tmp_path / "index")
    index.remove(["0.png"])
    with pytest.raises(InputError, match="index of pictures"):
        index.add(["a", "b"], index.codes[:2])
    with pytest.raises(InputError, match="index of pictures"):
        hhf_jax.Index(12).save(tmp_path / "index")
    index.save(tmp_path / "index")
    changed = Gallery(tmp_path / "index")
    assert changed.search(scene(5))[0][0][:3] == gallery.search(scene(5))[0][0][:3]
    assert changed.duplicates(0) == []


def test_a_version_1_index_says_how_it_gains_detail_codes_and_does(tmp_path):
    v1 = shutil.copytree(V1, tmp_path / "v1")
    search = ["search", v1 / "index", next(v1.glob("photos/red/*")), "--json"]
    before, codes = hhf(*search), np.array(hhf_jax.Index.open(v1 / "index").codes)
    assert f"hhf index {v1 / 'photos'} --out {v1 / 'index'}" in before.err
    assert "Some edits will be missed" in hhf("duplicates", v1 / "index").err
    assert hhf("index", v1 / "photos", "--out", v1 / "index").status == 0
    after = hhf(*search)
    assert (after.err, json.loads(after.out)[0][0]["detail_distance"]) == ("", 0)
    assert hhf(*search, "--order", "code").out == before.out
    np.testing.assert_array_equal(hhf_jax.Index.open(v1 / "index").codes, codes)


def test_with_no_run_copies_are_found_and_grouped_in_64_bytes_a_picture(tmp_path, photo_run):
    photos, index = add_scenes(tmp_path / "photos", range(3)), tmp_path / "index"
    assert hhf("index", photos, "--out", index, *samples.LITE0).status == 0
    add_scenes(photos, range(3, 8))
    shutil.copy(photos / "1.png", photos / "same.png")
    scene(1).save(photos / "lossy.jpg", quality=95)
    assert "7 encoded, 3 unchanged" in hhf("index", photos, "--out", index).out
    contents = index_files.read(index)
    assert contents.codes[0].nbytes + contents.details[0].nbytes == 64
    assert Gallery(index).search(ImageOps.mirror(scene(6)))[0][0].path.name == "6.png"
    result = hhf("duplicates", index, "--json", "--threshold", 0.4, "--sheet", tmp_path / "s.png")
    (group,) = json.loads(result.out)
    assert [x["path"] for x in group] == [
        str(photos / x) for x in ("1.png", "same.png", "lossy.jpg")
    ]
    assert Image.open(tmp_path / "s.png").width == 3 * 166 + 6
    assert len(list(photos.iterdir())) == 10
    assert "another model" in hhf("index", photo_run[0], photos, "--out", index).err


def test_an_index_keeps_the_precision_that_it_was_made_with(tmp_path, photo_run):
    command = ["index", *photo_run, "--out", tmp_path / "index"]
    hhf(*command, "--precision", "bfloat16")
    assert "24 unchanged" in hhf(*command).out
    assert "encodes in bfloat16" in hhf(*command, "--precision", "float32").err
    half, whole = hhf_jax.Index.open(tmp_path / "index").encoder, hhf_jax.load(photo_run[0])
    assert half.model_id == hhf_jax.load(photo_run[0], precision="bfloat16").model_id
    assert 0 < np.abs(half.encode(scene(0)) - whole.encode(scene(0))).max() < 0.2


def test_an_export_has_the_codes_keeps_names_as_text_and_replaces_only_itself(tmp_path, gallery):
    contents = index_files.read(tmp_path / "index")
    for _ in range(2):
        gallery.export(tmp_path / "codes.npz")
        assert hhf("export", tmp_path / "index", "--out", tmp_path / "codes.csv").status == 0
    arrays = np.load(tmp_path / "codes.npz")
    rows = list(csv.DictReader((tmp_path / "codes.csv").read_text().splitlines()))
    assert [row["path"] for row in rows] == arrays["paths"].tolist()
    assert rows[2]["path"] == str(tmp_path / "photos" / "2.png")
    assert rows[2]["code"] == f"0x{arrays['codes'][2].tobytes().hex()}"
    assert bytes.fromhex(rows[2]["detail_code"][2:]) == contents.details[2].tobytes()

    index = hhf_jax.Index(4)
    index.add(["=1+1", "007", "é"], np.ones((3, 4)))
    index.save(tmp_path / "other")
    hhf("export", tmp_path / "other", "--out", tmp_path / "codes.csv")
    lines = (tmp_path / "codes.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:] == ['"\'=1+1","0xf0"', '"\'007","0xf0"', '"é","0xf0"']
    (tmp_path / "labels.csv").write_text("file,label")
    assert (
        "no earlier export"
        in hhf("export", tmp_path / "other", "--out", tmp_path / "labels.csv").err
    )


def test_an_unplugged_drive_keeps_its_codes(tmp_path, gallery):
    command = ["index", tmp_path / "photos", "--out", tmp_path / "index"]
    (tmp_path / "photos" / "nas").symlink_to(add_scenes(tmp_path / "drive", range(50, 55)))
    assert "holds 45" in hhf(*command).out
    (tmp_path / "drive").rename(tmp_path / "unplugged")
    result = hhf(*command)
    assert "45 unchanged, 0 removed" in result.out
    assert "photos/nas" in result.err
    (tmp_path / "drive").mkdir()  # the bare mount point
    assert "45 unchanged, 0 removed" in hhf(*command).out
    (tmp_path / "photos" / "nas").unlink()
    assert "5 removed" in hhf(*command).out
