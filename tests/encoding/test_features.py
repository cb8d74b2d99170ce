import os
from unittest import mock

import numpy as np
import pytest

from hhf_jax.data import images
from hhf_jax.data.items import ImageFiles
from hhf_jax.encoding.features import Extractor
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import initialise
from tests import samples
from tests.samples import TINY, train


def test_features_are_cached_resumed_and_never_stale(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos", 80)
    read, seen = images.read, []

    def counting(path, size, **options):
        seen.append(size)
        if len(seen) == 300 and not (tmp_path / "0" / "metrics.json").exists():
            raise KeyboardInterrupt
        return read(path, size, **options)

    def decoded(name, **settings):
        before = seen.count(8)
        train(tmp_path / "photos", tmp_path / name, **TINY, freeze=True, **settings)
        return seen.count(8) - before

    monkeypatch.setattr(images, "read", counting)
    monkeypatch.setattr("hhf_jax.data.batches.prefetch", lambda work, tasks, _: map(work, tasks))
    with pytest.raises(KeyboardInterrupt):
        decoded("0")
    assert decoded("0") == 320 - 256
    assert decoded("another loss", loss="proxy-anchor") == 0
    assert decoded("other weights", seed=1) == 320
    samples.picture("blue").save(tmp_path / "photos" / "red" / "0.png")
    assert decoded("a changed image") == 1


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """The features of some of 20 files, and how many images that took."""
    samples.photos(tmp_path / "photos", 5)
    variables = initialise(BACKBONES["small_cnn"].module, np.zeros((1, 8, 8, 3), "f4"), 0)
    extractor, read = Extractor(BACKBONES["small_cnn"], variables, 8), mock.Mock(wraps=images.read)
    monkeypatch.setattr(images, "read", read)
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "cache"))

    def cached(rows):
        read.reset_mock()
        files = ImageFiles([sorted(map(str, tmp_path.glob("photos/*/*")))[row] for row in rows])
        return extractor.cached(files, np.arange(len(rows))).read(
            np.arange(len(rows)), 0
        ), read.call_count

    return cached


def test_any_set_of_known_files_is_read_from_the_cache_and_a_cut_file_is_mended(tmp_path, cached):
    (first, _), (second, computed) = cached(range(12)), cached(range(8, 20))
    assert computed == 8
    whole, computed = cached(range(19, -1, -1))
    np.testing.assert_array_equal(whole[::-1], np.concatenate([first, second[4:]]))
    assert computed == 0
    for path in tmp_path.glob("cache/features/*/*.f32"):
        os.truncate(path, path.stat().st_size - 1)
    again, computed = cached(range(19, -1, -1))
    np.testing.assert_array_equal(again, whole)
    assert computed == 2


def test_the_limit_drops_what_was_used_longest_ago_and_clear_spares_downloads(
    tmp_path, cached, monkeypatch
):
    monkeypatch.setenv("HHF_CACHE_GB", str(12 * 4096 / 1e9))
    for rows in (range(5), range(5, 10)):
        cached(rows)
    for path in tmp_path.glob("cache/features/*/*"):
        os.utime(path, (0, 0))
    cached(range(5))
    cached(range(10, 15))
    assert [cached(range(start, start + 5))[1] for start in (0, 10, 5)] == [0, 0, 5]
    (tmp_path / "cache" / "weights").mkdir()
    (tmp_path / "cache" / "weights" / "w").write_bytes(bytes(2_000_000))
    assert "0.1 MB  backbone features" in samples.hhf("cache").out
    cleared = samples.hhf("cache", "--clear").out
    assert "0.0 MB  backbone features" in cleared
    assert "2.0 MB  downloaded weights" in cleared
    assert "2.0 MB" not in samples.hhf("cache", "--clear", "all").out
    monkeypatch.setenv("HHF_CACHE_GB", "lots")
    assert "number of gigabytes" in samples.hhf("cache").err


@pytest.mark.parametrize("freeze", [True, False])
def test_indexing_what_training_has_read_encodes_nothing(tmp_path, monkeypatch, freeze):
    samples.photos(tmp_path / "photos", 3)
    train(tmp_path / "photos", tmp_path / "run", **TINY, freeze=freeze)
    (tmp_path / "link").symlink_to(tmp_path / "photos")
    monkeypatch.setattr(images, "read", mock.Mock(side_effect=AssertionError))
    result = samples.hhf("index", tmp_path / "run", tmp_path / "link", "--out", tmp_path / "index")
    assert "holds 12 images" in result.out
    assert "12 images came from the cache" in result.err


def test_indexing_does_without_a_cache_that_cannot_be_written(tmp_path, photo_run, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "file"))
    result = samples.hhf("index", *photo_run, "--out", tmp_path / "index")
    assert "holds 24 images" in result.out
    assert "not being cached" in result.err
