import errno
import os
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

from hhf_jax import InputError
from hhf_jax.data import images
from hhf_jax.data.items import ImageFiles
from hhf_jax.encoding.features import CachedFeatures, Extractor
from hhf_jax.models.backbones import BACKBONES
from hhf_jax.models.variables import initialise
from hhf_jax.system import cache, feature_store
from tests import samples
from tests.samples import TINY, train


def test_features_are_cached_resumed_and_never_stale(tmp_path, monkeypatch):
    samples.photos(tmp_path / "photos", 80)
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "cache"))  # other tests have the same pictures
    read, seen = images.read, []

    def counting(path, size, *options):
        seen.append(size)
        if len(seen) == 300 and not (tmp_path / "0" / "metrics.json").exists():
            raise KeyboardInterrupt
        return read(path, size, *options)

    def decoded(name, **settings):
        before = seen.count(8)
        train(tmp_path / "photos", tmp_path / name, **TINY, freeze=True, **settings)
        return seen.count(8) - before

    monkeypatch.setattr(images, "read", counting)
    monkeypatch.setattr("hhf_jax.encoding.forward.prefetch", lambda work, rows, _: map(work, rows))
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
    variables = initialise(
        BACKBONES["small_cnn"].module, np.zeros((1, 8, 8, 3), "f4"), jax.random.key(0)
    )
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
    (data := tmp_path / "cache" / "data").mkdir()
    (data / "cifar-10-binary.tar.gz").write_bytes(bytes(2_000_000))
    own = [tmp_path / "cache" / kind / "mine.npy" for kind in ("features", "data")]
    for path in own:
        path.write_bytes(bytes(9_000_000))
        os.utime(path, (0, 0))
    cache.trim()
    assert "2.0 MB" in samples.hhf("cache").out
    cleared = samples.hhf("cache", "--clear").out
    assert not list(tmp_path.glob("cache/features/*/*"))
    assert "2.0 MB" in cleared
    assert "2.0 MB" not in samples.hhf("cache", "--clear", "all").out
    assert sorted(tmp_path.glob("cache/*/*")) == sorted(own)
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


def test_a_cache_that_cannot_be_written_is_one_error_that_names_it(
    tmp_path, photo_run, monkeypatch
):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "file"))
    for command in (
        ["index", *photo_run],
        ["train", "--dataset", photo_run[1], "--preset", "digits"],
    ):
        result = samples.hhf(*command, "--out", tmp_path / "out")
        assert (result.status, str(tmp_path / "file") in result.err) == (2, True)
        assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("mishap", ["No space left", "were lost"])
def test_a_cache_that_fails_midway_says_what_to_do(tmp_path, cached, monkeypatch, mishap):
    def fsync(_):
        if "space" in mishap:
            raise OSError(errno.ENOSPC, "No space left on device")
        for path in tmp_path.glob("cache/features/*/*.f32"):
            path.unlink()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match=f"{mishap}.*HHF_CACHE"):
        cached(range(20))


def test_a_file_that_changes_while_it_waits_is_not_cached_as_the_old_one(tmp_path, cached):
    expected, _ = cached(range(2))
    shutil.rmtree(tmp_path / "cache" / "features")
    path = sorted(tmp_path.glob("photos/*/*"))[0]
    original = path.read_bytes()

    def replace_it(*_, **__):
        samples.picture("red").save(path) if path.read_bytes() == original else None
        return mock.DEFAULT

    images.read.side_effect = replace_it
    with pytest.raises(InputError, match="changed meanwhile"):
        cached(range(1))
    images.read.side_effect = None
    path.write_bytes(original)
    np.testing.assert_array_equal(cached(range(2))[0], expected)


def test_a_missing_feature_is_an_error(tmp_path):
    keys = np.array([b"a", b"b", b""], feature_store.KEY)
    with feature_store.writing(tmp_path) as segment:
        segment.add(keys[[0, 2]], np.ones((2, 3), "f4"))
    stored = CachedFeatures(tmp_path, keys)
    assert stored.read(np.array([0]), 0).tolist() == [[1, 1, 1]]
    for row in (1, 2):
        with pytest.raises(LookupError, match=f"Row {row} is missing"):
            stored.read(np.array([0, row]), 0)


def test_the_segments_of_many_jobs_are_joined(tmp_path):
    rows = np.arange(40)
    for row in rows[:, None]:
        with feature_store.writing(tmp_path) as segment:
            segment.add(row.astype(feature_store.KEY), row[None].astype("f4"))
    assert len(list(tmp_path.glob("*.f32"))) <= feature_store.MOST_SMALL
    assert CachedFeatures(tmp_path, rows.astype(feature_store.KEY)).read(rows, 0)[
        :, 0
    ].tolist() == list(rows)


def test_a_segment_that_loses_one_of_its_files_never_gives_a_key_another_s_row(tmp_path):
    for lost in ("*.f32", "*.keys"):
        rows, folder = np.arange(3), tmp_path / lost[2:]
        with feature_store.writing(folder) as segment:
            for row in rows[:, None]:
                segment.add(row.astype(feature_store.KEY), row[None].astype("f4"))
                segment.flush()
                if row == 0:
                    next(folder.glob(lost)).unlink()
        stored = CachedFeatures(folder, rows.astype(feature_store.KEY))
        assert stored.has(rows).tolist() == [False, True, True]
        assert stored.read(rows[1:], 0).tolist() == [[1], [2]]


@pytest.mark.parametrize("harm", [np.zeros_like, lambda x: x[::-1], lambda x: x + 1e-6])
def test_a_damaged_row_counts_as_missing(tmp_path, harm):
    rows, values = np.arange(3), np.random.default_rng(0).normal(size=(3, 8)).astype("f4")
    with feature_store.writing(tmp_path) as segment:
        segment.add(rows.astype(feature_store.KEY), values)
    values[1] = harm(values[1])
    values.tofile(next(tmp_path.glob("*.f32")))
    stored = CachedFeatures(tmp_path, rows.astype(feature_store.KEY))
    assert stored.has(rows).tolist() == [True, False, True]
