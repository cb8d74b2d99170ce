import errno
import json
import os
import pickle
import shutil

import faiss
import numpy as np
import pytest
from PIL import Image

import hhf_jax
from hhf_jax import Index, InputError, hamming
from hhf_jax.index import export, index_files
from tests import oracles, samples

CODES = np.random.default_rng(0).normal(size=(300, 12))


@pytest.fixture
def index():
    index = Index(12)
    index.add([f"item {n}" for n in range(200)], CODES[:200])
    index.add([f"item {n}" for n in range(200, 300)], hamming.pack(CODES[200:]))
    return index


def numbers(ids):
    return np.vectorize(lambda name: int(name[5:]), otypes=[int])(ids)


def test_every_kind_of_input_gives_the_same_code_in_any_batch(photo_run):
    encoder, paths = hhf_jax.load(photo_run[0]), sorted(photo_run[1].glob("*/*.png"))
    codes = encoder.encode(paths)
    pictures = [Image.open(path) for path in paths]
    for inputs in (pictures, np.stack(pictures), map(str, paths)):
        np.testing.assert_array_equal(encoder.encode(inputs), codes)
    for single in (paths[7], pictures[7], np.array(pictures[7])):
        np.testing.assert_array_equal(encoder.encode(single), codes[7:8])
    np.testing.assert_array_equal(encoder.encode(paths, packed=True), hamming.pack(codes))
    assert encoder.encode([]).shape == (0, 12)
    with pytest.raises(InputError, match="from 0 to 255"):
        encoder.encode(np.full((8, 8, 3), -2.0))


def test_an_index_refuses_the_codes_of_another_model(tmp_path, photo_run):
    samples.train(samples.embeddings(tmp_path / "e.npz"), tmp_path / "run", loss="lsh", bits=12)
    Index(hhf_jax.load(photo_run[0])).save(tmp_path / "index")
    other = hhf_jax.load(tmp_path / "run")
    packed = other.encode(np.ones((3, 20)), packed=True)
    for codes in (other.encode(np.ones(20)), packed[:1], np.concatenate([packed[:0], packed[:1]])):
        with pytest.raises(InputError, match="are from the model"):
            Index.open(tmp_path / "index").add([1], codes)
    with pytest.raises(InputError, match=r"embeddings \[N, 20\]"):
        other.encode("photo.png")


def test_search_radius_and_reranking_equal_the_oracle(index):
    queries = CODES[:5] + 0.5
    distances, rows = oracles.search(queries, CODES, 300)
    np.testing.assert_array_equal(numbers(index.search(queries, 999).ids), rows)
    for radius in (0, 5, 12):
        for found, expected, distance in zip(
            index.within(queries, radius), rows, distances, strict=True
        ):
            np.testing.assert_array_equal(numbers(found.ids), expected[distance <= radius])
    best = np.argsort(-queries @ oracles.signs(CODES).T, kind="stable")[:, :3]
    np.testing.assert_array_equal(numbers(index.search(queries, 3, rerank=300).ids), best)


def test_changes_survive_saving_and_a_memory_mapped_open(tmp_path, index):
    index.save(tmp_path)
    opened = Index.open(tmp_path)
    assert isinstance(opened._contents.codes, np.memmap)
    opened.remove(["item 0", "item 299"])
    opened.add(["item 0"], CODES[:1])
    opened.save(tmp_path)
    again = Index.open(tmp_path, mmap=False)
    assert numbers(again.ids).tolist() == [*range(1, 299), 0]
    np.testing.assert_array_equal(again.codes, hamming.pack(CODES[numbers(again.ids)]))
    assert len(list(tmp_path.glob("codes-*"))) == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda index: index.add(["new", "item 3"], CODES[:2]), "already has item 3"),
        (lambda index: index.add(["new", "new"], CODES[:2]), "twice"),
        (lambda index: index.add([1], CODES[:1]), "text ids"),
        (lambda index: index.add(["new"], CODES[:2]), "1 ids for 2 codes"),
        (lambda index: index.add(["new"], CODES[:1, :8]), "8 bits"),
        (lambda index: index.remove(["item 3", "new"]), "does not have new"),
        (lambda index: index.search(index.codes[:1], rerank=50), "real-valued"),
    ],
)
def test_a_refusal_changes_nothing(index, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(index)
    assert len(index.ids) == 300


@pytest.mark.parametrize("bits", [12, 48, 64])
def test_faiss_finds_our_distances_in_exported_codes(bits):
    packed = hamming.pack(np.random.default_rng(bits).normal(size=(500, bits)))
    octets = hamming.to_bytes(packed, bits)
    theirs = faiss.IndexBinaryFlat(8 * octets.shape[1])
    theirs.add(octets)
    np.testing.assert_array_equal(
        theirs.search(octets[:5], 20)[0], hamming.search(packed[:5], packed, 20)[0]
    )


def test_damage_to_any_file_and_a_newer_format_are_reported(tmp_path, photo_run):
    samples.hhf("index", *photo_run, "--out", tmp_path / "index")
    names = [path.name for path in (tmp_path / "index").glob("[!.]*")]
    assert len(names) == 7
    for name in names:
        for harm in (samples.flip_a_byte, lambda path: os.truncate(path, 20)):
            harm(shutil.copytree(tmp_path / "index", tmp_path / "copy", dirs_exist_ok=True) / name)
            with pytest.raises(InputError, match="damaged"):
                Index.open(tmp_path / "copy")
    (tmp_path / "copy" / "index.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        Index.open(tmp_path / "copy")


@pytest.mark.parametrize("successes", range(6))
def test_a_full_disk_at_any_write_leaves_a_whole_index(tmp_path, index, monkeypatch, successes):
    index.save(tmp_path)
    index.remove(["item 0"])
    calls = iter(range(successes))

    def fsync(_):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    try:
        index.save(tmp_path)
    except OSError:
        assert len(Index.open(tmp_path)) == 300
    else:
        assert len(Index.open(tmp_path)) == 299
    assert len(list(tmp_path.glob("[!.]*"))) == 3


def test_a_tilde_is_the_home_folder(index, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    index.save("~/kept")
    assert len(Index.open("~/kept")) == len(Index.open(tmp_path / "kept")) == 300


def test_integer_ids_are_exported_under_a_folder(tmp_path):
    index = Index(12)
    index.add([7], CODES[:1])
    index.save(tmp_path / "index")
    export.write(index_files.streamed(tmp_path / "index", tmp_path), tmp_path / "codes.csv")
    assert str(tmp_path / "7") in (tmp_path / "codes.csv").read_text()


def test_a_second_holder_cannot_save_over_the_first_one_s_items(tmp_path):
    code, maker = np.ones((1, 16)), Index(16)
    maker.save(tmp_path)
    first, second = Index.open(tmp_path), pickle.loads(pickle.dumps(Index.open(tmp_path)))
    for name in ("a", "b"):
        first.add([name], code)
        first.save(tmp_path)
    for late in (maker, second):
        with pytest.raises(InputError, match="saved by someone else"):
            late.save(tmp_path)
    assert Index.open(tmp_path).ids.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "table", ['"id","code","price"\r\n"1","0xa7","3"\r\n', '"id","code"\r\n"1","A7"\r\n']
)
def test_an_export_never_replaces_a_table_that_only_starts_like_one(tmp_path, table):
    Index(16).save(tmp_path / "index")
    (tmp_path / "own.csv").write_bytes(table.encode())
    result = samples.hhf("export", tmp_path / "index", "--out", tmp_path / "own.csv")
    assert (result.status, (tmp_path / "own.csv").read_bytes()) == (2, table.encode())
