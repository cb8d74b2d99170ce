"""What `hhf index` takes from a folder, and which model it takes it with."""

import shutil
from unittest import mock

import numpy as np
import pytest

import hhf_jax
from hhf_jax.config.settings import Source
from hhf_jax.data import images, sources
from hhf_jax.encoding.model import Model
from hhf_jax.errors import UnreadableImageError
from hhf_jax.index import index_files
from hhf_jax.models.variables import flatten, unflatten
from hhf_jax.photos import indexer, model_choice
from tests import samples
from tests.samples import hhf

V1 = samples.ROOT / "tests" / "fixtures" / "v1"


@pytest.fixture(autouse=True)
def unfitted(monkeypatch):
    """A tiny model stands in for the pretrained ones. The weights `other` differ."""

    def tiny(precision, backbone=None, weights=None):
        model = index_files.read(V1 / "index").model
        scale = 2 if weights == "other" else 1
        variables = unflatten({name: scale * x for name, x in flatten(model.variables).items()})
        return Model(model.architecture, variables)

    monkeypatch.setattr(model_choice, "BITS", 12)
    monkeypatch.setattr(model_choice, "unfitted", stand_in := mock.Mock(side_effect=tiny))
    return stand_in


@pytest.fixture
def index(tmp_path, monkeypatch):
    """Runs `hhf index photos`, and adds the `names` that the index then holds to the result."""
    monkeypatch.chdir(tmp_path)

    def index(*flags):
        result = hhf("index", "photos", "--out", "index", *flags)
        result.names = result.status or hhf_jax.Index.open("index").ids.tolist()
        return result

    return index


def add(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        seed = list(name.encode())
        samples.picture(list(samples.COLOURS)[sum(seed) % 4], seed).save(folder / name)


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("scans", ["2019/scans/b.png", "Scans/c.PNG"]),
        ("**/scans/", ["2019/scans/b.png", "Scans/c.PNG"]),
        ("./Scans", ["Scans/c.PNG"]),
        ("*.png", ["2019/scans/b.png", "Scans/c.PNG"]),
        ("2019/scans", ["2019/scans/b.png"]),
        ("photos/2019/scans/", ["2019/scans/b.png"]),
        ("{}/photos/2019", ["2019/a.bmp", "2019/scans/b.png"]),
        ("Trip [2024]", ["Trip [2024]/d.bmp"]),
    ],
)
def test_exclude_takes_names_patterns_and_paths(tmp_path, index, pattern, gone):
    names = {"2019/a.bmp", "2019/scans/b.png", "Scans/c.PNG", "Trip [2024]/d.bmp"}
    add(tmp_path / "photos", *names)
    assert names - set(index("--exclude", pattern.format(tmp_path)).names) == set(gone)


def test_an_index_remembers_its_exclusions_until_others_are_given(tmp_path, index):
    add(tmp_path / "photos", "a.png", "private/b.png", "scans/c.png")
    index()
    assert "1 removed" in index("--exclude", "private").out
    hhf_jax.Index.open("index").save("index")
    again = index()
    assert (again.names, "match private (1)" in again.err) == (["a.png", "scans/c.png"], True)
    other = index("--exclude", "scans", "--exclude", "scnas")
    assert other.names == ["a.png", "private/b.png"]
    assert "No longer excluding private" in other.err
    assert "matches --exclude scnas" in other.err
    assert len(index("--exclude", "").names) == 3
    assert "is not inside" in index("--exclude", "../elsewhere").err


def test_recycle_bins_thumbnails_and_archives_are_skipped_and_counted(tmp_path, index):
    bins = ["#recycle", "@Recycle", "$RECYCLE.BIN", ".Trash-1000", "a/@eaDir", "x Previews.lrdata"]
    kept = ["a/0.png", "recycled/0.png", "thumbnails/0.png", "Trash/0.png"]
    add(tmp_path / "photos", *kept, *(f"{folder}/0.png" for folder in bins))
    for kind in ("zip", "gztar"):
        shutil.make_archive("photos/album", kind, "photos/a")
    result = index()
    assert set(result.names) == set(kept)
    assert "Skipped 6 of the system's recycle bins" in result.err
    assert "Skipped 2 archives" in result.err


def test_a_run_s_data_leaves_out_recycle_bins_too(tmp_path):
    add(tmp_path, "a/0.png", "a/#recycle/0.png", "b/0.png", "#recycle/0.png")
    assert len(sources.load(Source(str(tmp_path))).items) == 2


def test_a_new_index_takes_the_model_that_is_named_and_then_keeps_it(tmp_path, index, unfitted):
    add(tmp_path / "photos", "a.png")
    named = ("--backbone", "small_cnn", "--weights", "someone/model")
    assert index(*named).status == 0
    assert (index(*named).status, index().status) == (0, 0)
    unfitted.assert_called_once_with(None, "small_cnn", "someone/model")  # so it needs no network
    assert index("--weights", "the/same").status == 0
    assert "has other weights than other" in index("--weights", "other").err
    assert "has the backbone small_cnn" in index("--backbone", "resnet18").err
    beside = hhf("index", V1 / "run", "photos", "--out", "new", "--backbone", "small_cnn")
    assert (beside.status, "A run brings its own" in beside.err) == (2, True)


def assert_codes_are_of_its_model(folder, photos):
    index = hhf_jax.Index.open(folder)
    codes = index.encoder.encode([photos / name for name in index.ids], packed=True)
    np.testing.assert_array_equal(index.codes, codes)


def test_a_refit_leaves_no_codes_of_an_old_head_on_an_unplugged_drive(tmp_path, index):
    add(tmp_path / "photos", "a.png")
    add(tmp_path / "drive", "b.png", "c.png")
    (tmp_path / "photos" / "nas").symlink_to(tmp_path / "drive")
    index()
    (tmp_path / "drive").rename(tmp_path / "unplugged")
    add(tmp_path / "photos", *(f"{number}.png" for number in range(20)))
    assert "2 pictures are out of reach" in index("--refit").err
    assert len(index().names) == 23
    (tmp_path / "unplugged").rename(tmp_path / "drive")
    assert_codes_are_of_its_model("index", tmp_path / "photos")
    (tmp_path / "drive").rename(tmp_path / "unplugged")
    assert "1 removed" in index("--exclude", "b.png").out


def test_a_stop_after_a_refit_leaves_no_codes_of_the_old_head(tmp_path, index, monkeypatch):
    add(tmp_path / "photos", "a.png", "b.png")
    index()
    add(tmp_path / "photos", "c.png", "d.png")
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "empty"))

    def flaky(path, *arguments, read=images.read, **options):
        if path.endswith("a.png"):
            raise UnreadableImageError("Cannot read it.")
        return read(path, *arguments, **options)

    monkeypatch.setattr(images, "read", flaky)

    def refit_and_stop(draft, refit=indexer._Draft._refit):
        refit(draft)
        raise KeyboardInterrupt

    monkeypatch.setattr(indexer._Draft, "_refit", refit_and_stop)
    assert index("--refit").status == 130
    assert hhf_jax.Index.open("index").ids.tolist() == ["b.png", "c.png", "d.png"]
