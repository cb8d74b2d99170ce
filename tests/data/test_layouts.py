"""Data sets as they are downloaded, links and all."""

import contextlib
import os
from pathlib import Path

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from hhf_jax import InputError
from hhf_jax.config.settings import Config, Options, Source
from hhf_jax.data import protocols, sources, walking
from tests import samples

TABLE = "filename,label\n0.png,cat\n1.png,dog\n"
X, Y = np.arange(12, dtype=np.float32).reshape(4, 3), np.array([5, 7, 5, 7])


def make(root, files):
    """Images, or text files for the names that have any."""
    for name, text in (files if isinstance(files, dict) else dict.fromkeys(files)).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            samples.picture("red", list(name.encode())).save(root / name)
        else:
            (root / name).write_text(text)


def load(path, **options):
    return sources.load(Source(str(path), **options))


def flat(*folders):
    return {f"{folder}/{n}.png": None for folder in folders for n in (0, 1)}


def classed(*folders):
    return {f"{folder}/{name}/0.png": None for folder in folders for name in ("cat", "dog")}


def listed(part, line):
    return {f"{part}.txt": "".join(line.format(part, name) + "\n" for name in ("cat", "dog"))}


SPLIT = {
    "a table in each part": flat("train", "test")
    | {f"{p}/_classes.csv": TABLE for p in ("train", "test")},
    "the same with images/": flat("train/images", "test/images")
    | {f"{p}/labels.csv": TABLE for p in ("train", "test")},
    "tables beside the parts": flat("train", "test")
    | {"train.csv": TABLE, "test.csv": TABLE, "sample_submission.csv": TABLE},
    "prefixed and doubled": flat("train/train", "test/test")
    | {"Training_set.csv": TABLE, "Testing_set.csv": TABLE},
    "doubled": classed("seg_train/seg_train", "seg_test/seg_test") | flat("seg_pred/seg_pred"),
    "joined names": classed("trainset", "TestImages"),
    "unpacked twice": classed("pets/pets/train", "pets/pets/test"),
    "lists with commas": classed("train", "test")
    | listed("train", "{0}/{1}/0.png, {1}")
    | listed("test", "{0}/{1}/0.png, {1}"),
    "lists of paths alone": classed("train", "test")
    | listed("train", "{}/{}/0.png")
    | listed("test", "{}/{}/0"),
}


@pytest.mark.parametrize("layout", SPLIT)
def test_a_split_as_it_is_downloaded(tmp_path, layout):
    make(tmp_path, SPLIT[layout])
    dataset = load(tmp_path)
    for part, rows in (("train", dataset.split.train), ("test", dataset.split.query)):
        assert [dataset.names_of(row) for row in rows] == [["cat"], ["dog"]]
        places = (Path(dataset.items.name(row)).relative_to(tmp_path) for row in rows)
        assert all(part in str(place).lower() for place in places)


@pytest.mark.parametrize("test_table", ["filename\n0.png\n", "filename,size\n0.png,3\n"])
def test_a_contest_s_test_table_without_labels_is_left_out(tmp_path, capsys, test_table):
    make(tmp_path, flat("train", "test") | {"train.csv": TABLE, "test.csv": test_table})
    for place in (tmp_path, tmp_path / "train.csv"):
        assert load(place).items.paths == [str(tmp_path / "train" / f"{n}.png") for n in (0, 1)]
    assert "test.csv, which lacks" in capsys.readouterr().err


def test_images_that_two_folders_could_hold_are_not_guessed(tmp_path):
    make(tmp_path, flat("photos", "masks") | {"labels.csv": TABLE})
    with pytest.raises(InputError, match=r"masks.*photos.*--data-dir"):
        load(tmp_path / "labels.csv")


def test_nested_classes_are_pointed_out_and_can_be_taken(tmp_path, capsys):
    make(tmp_path, classed("a", "b"))
    assert load(tmp_path).class_names == ["a", "b"]
    assert "--classes innermost" in capsys.readouterr().err
    assert load(tmp_path, classes="innermost").class_names == ["a/cat", "a/dog", "b/cat", "b/dog"]


def test_test_classes_that_training_lacks_are_searched_among_themselves(tmp_path):
    def split(root, *tested):
        make(root, flat("train/a", "train/b", *tested))
        return protocols.make_split(load(root), Config(), Options())

    found = split(tmp_path / "apart", "test/x", "test/y")
    assert sorted([*found.query, *found.database]) == [0, 1, 2, 3]
    assert (found.seen_classes.tolist(), found.scored_classes.tolist()) == ([0, 1], [2, 3])
    with pytest.raises(InputError, match="name their classes alike"):
        split(tmp_path / "misspelt", "test/A", "test/B")


def test_links_add_no_file_twice_and_no_other_class(tmp_path, capsys):
    make(tmp_path, flat("set/a", "set/b", "outside", "set/a/.annex"))
    links = {"a/up": "..", "a/again.png": "1.png", "a/kept.png": ".annex/0.png", "all": "."}
    links |= {"b/far": "../../outside", "b/far too": "../../outside", "b/self": "self"}
    for name, target in links.items():
        (tmp_path / "set" / name).symlink_to(target)
    assert np.bincount(load(tmp_path / "set").labels).tolist() == [3, 4]
    said = capsys.readouterr().err
    assert all(
        f"set/{name}" in said for name in ("a/up", "a/again.png", "all", "b/far too", "b/self")
    )
    (tmp_path / "set" / "b" / "from a.png").symlink_to("../a/0.png")
    load(tmp_path / "set")
    assert "may be in two classes" in capsys.readouterr().err


def test_raw_files_are_counted_and_a_forbidden_folder_is_skipped(tmp_path, capsys, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("private"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    make(tmp_path, flat("open", "private") | {"a.CR3": "raw", "b.jxl": "xl", "notes.txt": "text"})
    samples.picture("red").save(tmp_path / "c.nef", "TIFF")
    monkeypatch.setattr(os, "scandir", scandir)
    assert len(walking.images_under(tmp_path)) == 2
    said = capsys.readouterr().err
    assert "3 pictures in formats that cannot be read (1 .CR3, 1 .JXL, 1 .NEF)" in said
    assert "private: a forbidden folder" in said


def hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["features"], file["labels"] = X.T, Y[None]


def sparse_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["features"], labels = X.T, file.create_group("labels")
        labels.attrs["MATLAB_sparse"] = np.uint64(4)
        labels.update(data=Y.astype(float), ir=np.arange(4, dtype="u8"), jc=np.uint64([0, 4]))


def parquet(**columns):
    return lambda path: pyarrow.parquet.write_table(pyarrow.table(columns), path)


CONTAINERS = {
    "columns.mat": lambda path: scipy.io.savemat(path, {"features": X, "labels": Y[:, None]}),
    "rows.mat": lambda path: scipy.io.savemat(path, {"fea": X.T, "gnd": Y}),
    "cells.mat": lambda path: scipy.io.savemat(path, {"X": X, "Y": Y.astype(str).astype(object)}),
    "hdf5.mat": hdf5,
    "sparse hdf5.mat": sparse_hdf5,
    "unused.mat": lambda path: scipy.io.savemat(
        path, {"X": X, "Y": scipy.sparse.csc_array(Y[:, None]), "W": scipy.sparse.eye(10**5)}
    ),
    "axes.npz": lambda path: np.savez(path, x=X[:, None, :, None], y=Y[:, None, None]),
    "batch.npz": lambda path: np.savez(path, x=X[None], y=Y[None]),
    "int8.parquet": parquet(q=pyarrow.array(list(X.astype("i1"))), labels=Y[:, None].tolist()),
    "nested.parquet": parquet(clip=X[:, None].tolist(), label=Y),
    "tensor.parquet": parquet(q=pyarrow.FixedShapeTensorArray.from_numpy_ndarray(X), label=Y),
    "with pictures.parquet": parquet(image=[b""] * 4, clip=X.tolist(), label=Y),
    "clip.npy": lambda path: (np.save(path, X), np.save(path.with_name("clip_labels.npy"), Y)),
    "x.npy": lambda path: (np.save(path, X), np.save(path.with_name("y.npy"), Y)),
    "lists.parquet": parquet(name=list("abcd"), clip=X.tolist(), label=Y.astype(str)),
    "wide.parquet": parquet(f0=X[:, 0], f1=X[:, 1], f2=X[:, 2].astype(int), top1=X[:, 0], target=Y),
    "tags.parquet": parquet(embedding=X.tolist(), labels=[[str(y)] for y in Y]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_embeddings(tmp_path, name):
    CONTAINERS[name](tmp_path / name)
    dataset = load(tmp_path / name)
    np.testing.assert_array_equal(dataset.items.array, X)
    assert (dataset.labels.tolist(), dataset.class_names) == ([0, 1, 0, 1], ["5", "7"])


@settings(max_examples=120)
@given(st.data(), st.sampled_from(["clip.npy", "columns.mat", "lists.parquet"]))
@pytest.mark.filterwarnings("ignore")
def test_a_mangled_container_gives_embeddings_or_a_clear_error(tmp_path, data, name):
    CONTAINERS[name](path := tmp_path / name)
    path.write_bytes(data.draw(samples.mutations(path.read_bytes())))
    with contextlib.suppress(InputError):
        assert np.isfinite(load(path).items.array).all()


def test_a_dry_run_checks_the_data(tmp_path):
    samples.photos(tmp_path / "photos")
    assert (
        "20 train, 4 queries"
        in samples.hhf("train", "--dataset", tmp_path / "photos", "--dry-run").err
    )
    for flags in (
        ["--dataset", tmp_path / "absent"],
        ["--dataset", "coco", "--data-dir", tmp_path],
    ):
        assert samples.hhf("train", *flags, "--dry-run").status == 2


@pytest.mark.parametrize(
    ("files", "classes"),
    [
        (flat("images") | {"labels.csv": TABLE, "training_logs/history.csv": "a,b"}, "cat dog"),
        (classed("BulletTrain", "Bus"), "BulletTrain Bus"),
        (classed("a", "b") | {"train.txt": "a/cat/0.png\nb/cat/0.png\n"}, "a/cat b/cat"),
        (
            flat("train", "test") | {"train.csv": TABLE, "test.csv": "filename,label\n0.png,\n"},
            "cat dog",
        ),
    ],
)
def test_what_only_resembles_a_split_is_none(tmp_path, files, classes):
    make(tmp_path, files)
    assert (load(tmp_path).class_names, load(tmp_path).split) == (classes.split(), None)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (flat("train") | {"test/0.png": None, "train.csv": TABLE, "test.csv": TABLE}, "1 of 2"),
        (classed("train") | {"train/train.txt": "cat/0.png 0\ndog/0.png 1\n"}, "train.txt unused"),
        (flat("images") | {"labels.csv": TABLE, "test.csv": TABLE}, "one of them"),
        (flat("images") | {"a.csv": "file,label,sure\n0.png,cat,1\n0.png,dog,0\n"}, "may deny"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, files, message):
    make(tmp_path, files)
    with pytest.raises(InputError, match=message):
        load(tmp_path)
