"""Runs, indexes and the cache know a file by its bytes, wherever it is and whatever its times."""

import itertools
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.data import images, stamps
from hhf_jax.data.items import ImageFiles
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.index import index_files
from hhf_jax.photos import indexer
from hhf_jax.photos.model_choice import ModelChoice
from hhf_jax.runs.run import Run
from tests import samples
from tests.samples import hhf, train

V1 = samples.ROOT / "tests" / "fixtures" / "v1"
QUICK = {"preset": "digits", "freeze": True, "loss": "lsh", "bits": 8}
THEN = (1_600_000_000, 1_600_000_000)


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """Twelve BMPs of one size and one time, as an archive unpacks them, and an empty cache."""
    monkeypatch.setenv("HHF_CACHE", str(tmp_path / "cache"))
    for seed, (colour, number) in enumerate(itertools.product(("red", "blue"), range(6))):
        (tmp_path / "photos" / colour).mkdir(parents=True, exist_ok=True)
        samples.picture(colour, seed).save(tmp_path / "photos" / colour / f"{number}.bmp")
    for path in tmp_path.glob("photos/*/*"):
        os.utime(path, THEN)
    return tmp_path / "photos"


@pytest.fixture
def reads(monkeypatch):
    """Counts how many files are decoded, and how many are read for their digest."""
    decoded, digested = mock.Mock(wraps=images.read), mock.Mock(wraps=stamps.read_digest)
    monkeypatch.setattr(images, "read", decoded)
    monkeypatch.setattr(stamps, "read_digest", digested)

    def since_last_asked():
        counts = decoded.call_count, digested.call_count
        decoded.reset_mock()
        digested.reset_mock()
        return counts

    return since_last_asked


def stat_with(monkeypatch, **fields):
    """Have the file system report these fields, each given by a function."""

    def stat(path):
        real = os.stat(path)
        status = {name: getattr(real, name) for name in dir(real) if name.startswith("st_")}
        return SimpleNamespace(**status | {name: value() for name, value in fields.items()})

    monkeypatch.setattr(stamps, "os", SimpleNamespace(**vars(os) | {"stat": stat}))


def swap(first, second):
    spare = first.rename(first.with_name("spare"))
    second.rename(first)
    spare.rename(second)


def swap_files(photos):
    swap(photos / "red" / "0.bmp", photos / "blue" / "0.bmp")


def swap_folders(photos):
    swap(photos / "red", photos / "blue")


def overwrite_the_middle(photos):
    with (photos / "red" / "0.bmp").open("r+b") as file:
        file.seek(200)
        file.write(bytes(200))
    os.utime(photos / "red" / "0.bmp", THEN)


def renumber(photos):
    for number in range(1, 6):
        (photos / "red" / f"{number}.bmp").replace(photos / "red" / f"{number - 1}.bmp")
    samples.picture("green").save(photos / "red" / "5.bmp")
    os.utime(photos / "red" / "5.bmp", THEN)


CHANGES = [swap_files, swap_folders, overwrite_the_middle, renumber]


def update(photos, index):
    return indexer.update(photos, index, ModelChoice(index_files.read(V1 / "index").model))


def assert_is_current(index, photos):
    contents = index_files.read(index)
    pixels = ImageFiles([str(photos / name) for name in contents.ids]).with_quirks(
        samples.quirks(1)
    )
    features = contents.model.extractor.forward(pixels.read(np.arange(len(pixels)), 8))
    for stored, half in (
        (contents.codes, contents.model.head),
        (contents.details, contents.fit.detail),
    ):
        np.testing.assert_array_equal(stored, pack_flags(half(features) >= 0))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("version", [2, 3])
def test_an_index_notices_other_bytes_under_one_name_size_and_time(
    tmp_path, photos, monkeypatch, change, version
):
    if change is swap_folders:  # as if all were unpacked within one tick of the clock
        stat_with(monkeypatch, st_ctime_ns=lambda: 1)
    update(photos, index := tmp_path / "index")
    if version == 2:
        index_files.write(index, as_version_2(index_files.read(index, mmap=False)))
    change(photos)
    update(photos, index)
    assert_is_current(index, photos)


def as_version_2(contents):
    return replace(contents, stamps=contents.stamps[:, :2])


@pytest.mark.parametrize("change", CHANGES)
def test_a_run_neither_resumes_nor_scores_on_other_bytes(tmp_path, photos, change):
    scores = train(photos, run := tmp_path / "run", **QUICK)
    originals = shutil.copytree(photos, tmp_path / "originals", copy_function=shutil.copy)
    change(photos)
    with pytest.raises(InputError, match=r"other data: \d+ of its files ha\w+ changed"):
        train(photos, run, **QUICK)
    refused = hhf("evaluate", run)
    assert (refused.status, "0.bmp" in refused.err) == (2, True)
    other = hhf("evaluate", run, "--dataset", photos)
    assert "changed" in other.err
    if change is swap_folders:  # which has put trained pictures in the queries' places
        assert (other.status, "trained on every query" in other.err) == (2, True)
    else:
        assert other.status == 0
    assert train(originals, run, **QUICK)["hpe"] == scores["hpe"]


def test_a_run_resumes_once_the_file_that_stopped_it_is_mended(tmp_path, photos, capsys):
    train(photos, tmp_path / "whole", **QUICK)
    bad = sorted(photos.glob("*/*"))[Run.open(tmp_path / "whole").split().query[0]]
    bad.write_text("no image")
    with pytest.raises(InputError, match="Cannot read the image"):
        train(photos, tmp_path / "run", **samples.TINY)
    samples.picture("green").save(bad)
    scores = train(photos, tmp_path / "run", **samples.TINY)
    assert "yet unused" in capsys.readouterr().err
    assert hhf_jax.evaluate(tmp_path / "run") == scores


@pytest.mark.parametrize("how", [shutil.copy, shutil.copy2, shutil.move])
def test_a_copied_or_moved_collection_is_not_encoded_again(tmp_path, photos, reads, how):
    update(photos, tmp_path / "index")
    there = shutil.copytree(photos, tmp_path / "there", copy_function=how)
    reads()
    assert update(there, tmp_path / "new index") == (12, 0, 0, 0)  # from the cache
    shutil.rmtree(tmp_path / "cache")
    assert update(there, tmp_path / "index") == (0, 12, 0, 0)
    assert reads()[0] == 0
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    (there / "red").rename(there / "renamed")
    assert update(there, tmp_path / "index") == (0, 12, 0, 0)
    assert reads()[0] == 0
    assert_is_current(tmp_path / "index", there)


def test_another_folder_with_the_same_names_and_sizes_is_refused(tmp_path, photos):
    update(photos, tmp_path / "index")
    other = shutil.copytree(photos, tmp_path / "other")
    for seed, path in enumerate(other.glob("*/*")):
        samples.picture("green", seed).save(path)
    with pytest.raises(InputError, match="is the index of"):
        update(other, tmp_path / "index")


def test_unchanged_files_are_not_read_again(tmp_path, photos, reads):
    update(photos, tmp_path / "index")
    assert reads() == (12, 12)
    stamps.of([str(photos / name) for name in index_files.read(tmp_path / "index").ids])
    shutil.rmtree(tmp_path / "cache")
    assert update(photos, tmp_path / "index") == (0, 12, 0, 0)
    assert reads() == (0, 0)


def test_a_drive_that_renumbers_its_inodes_costs_no_reading(tmp_path, photos, reads, monkeypatch):
    for number, path in enumerate(photos.glob("*/*")):
        os.utime(path, (number, number))
    stat_with(monkeypatch, st_ino=itertools.count(2**100).__next__)
    update(photos, tmp_path / "index")
    reads()
    assert update(photos, tmp_path / "index") == (0, 12, 0, 0)
    assert reads() == (0, 0)


def test_a_stamp_with_no_digest_knows_its_file_by_size_alone(photos):
    paths = sorted(map(str, photos.glob("red/*")))[:4]
    stored = stamps.of(paths)
    overwrite_the_middle(photos)
    os.utime(paths[1])
    os.unlink(paths[2])
    assert stamps.changed(paths, stored).tolist() == [True, False, True, False]
    assert stamps.changed(paths, stored * [1, 1, 0, 0, 0, 0]).tolist() == [
        False,
        False,
        True,
        False,
    ]
