"""Each part of a data set has one source, and nothing is passed over in silence."""

import numpy as np
import pytest
import scipy.io

from hhf_jax import InputError
from hhf_jax.data import sources
from hhf_jax.runs.configuring import make_config
from tests import samples
from tests.data.test_hub import shard
from tests.data.test_layouts import classed, flat, make

X, Y = np.random.default_rng(0).normal(size=(12, 16)).round(3), np.arange(12) % 3


def load(dataset=None, **flags):
    return sources.load(make_config({"dataset": dataset, **flags}))


def sizes(dataset):
    return [
        len(rows) for rows in (dataset.split.train, dataset.split.query, dataset.split.database)
    ]


def rows(folder, names=("cat", "dog"), line="{path} {number}"):
    paths = [(f"{folder}/{name}/0.png".lstrip("/"), name) for name in names]
    return "".join(
        line.format(path=path, name=name, number=number) + "\n"
        for number, (path, name) in enumerate(paths)
    )


# Each has the files, what its refusal must name, the flags that settle it, and the parts' sizes.
IN_DOUBT = {
    "a part twice": (
        classed("train", "train_all", "query", "gallery"),
        "train, train_all",
        {"train": "train", "queries": "query", "database": "gallery"},
    ),
    "queries twice": (
        classed("train", "query", "multi-query", "gallery"),
        "multi-query, query",
        {"queries": "query", "database": "gallery"},
    ),
    "a part of an unknown name": (
        classed("train", "test", "retrieval"),
        "retrieval",
        {"queries": "test", "database": "retrieval"},
    ),
    "tables for query and test": (
        classed("a", "b", "c")
        | {
            f"site_{part}.csv": rows(folder, line="{name},{path}")
            for part, folder in (("train", "a"), ("query", "b"), ("test", "c"))
        },
        "site_query.csv, site_test.csv",
        {"queries": "site_query.csv", "database": "site_test.csv"},
    ),
    "lists beside the parts' folders": (
        classed("train", "test", "test/more")
        | {"list_train.txt": rows("train"), "list_query.txt": rows("test")}
        | {"list_gallery.txt": rows("test/more")},
        "list_query.txt",
        {"queries": "list_query.txt", "database": "list_gallery.txt", "train": "list_train.txt"},
    ),
    "the queries' labels in a file": (
        classed("train")
        | flat("val/images", "test/images")
        | {"val/val_annotations.txt": "0.png\tcat\t1\n1.png\tdog\t7\n"},
        "val_annotations.txt",
        {"queries": "val/val_annotations.txt", "label_column": "2"},
    ),
}


@pytest.mark.parametrize("layout", IN_DOUBT)
def test_a_split_in_doubt_is_refused_by_name_and_flags_settle_it(tmp_path, layout):
    files, named, flags = IN_DOUBT[layout]
    make(tmp_path, files)
    with pytest.raises(InputError, match=f"{named}.*--queries"):
        load(tmp_path)
    dataset = load(tmp_path, **flags)
    assert sizes(dataset) == [2, 2, 2]
    assert dataset.labels[dataset.split.query].tolist() == [0, 1]
    assert np.array_equal(dataset.split.train, dataset.split.database) == ("database" not in flags)


UNUSED = {
    "Eval/partition.txt": classed("Img/img") | {"Eval/partition.txt": rows("img")},
    "Annotations": flat("JPEGImages", "Masks") | {"Annotations/0.xml": "<annotation/>"},
    "test_label_onehot.txt": flat("images")
    | {f"{part}_img.txt": f"images/{n}.png\n" for n, part in enumerate(("database", "test"))}
    | {"test_label_onehot.txt": "0 1\n1 0\n1 1\n"},
    "imagelabels.mat": flat("a", "b") | {"imagelabels.mat": "numbers"},
    "meta/train.json": flat("a", "b") | {"meta/train.json": '["a/0.png", "b/0.png"]'},
    "sheet.csv": flat("a", "b") | {"sheet.csv": "a/0.png,x\nb/0.png,y\n"},
}


@pytest.mark.parametrize("unused", UNUSED)
def test_an_unused_file_that_could_hold_labels_is_named(tmp_path, unused):
    make(tmp_path, UNUSED[unused])
    result = samples.hhf("train", "--dataset", tmp_path, "--preset", "digits", "--dry-run")
    assert result.status == 2
    assert unused in result.err.splitlines()[-1]


def test_notes_captions_and_runs_beside_the_classes_are_no_annotations(tmp_path):
    beside = {"README.txt": "See a/0.png and b/1.png", "labels.txt": "a\nb\n", "a/0.txt": "A cat"}
    make(tmp_path, flat("a", "b") | beside | {"run/split.npz": "", "train_log.txt": "1\n" * 9})
    assert load(tmp_path).class_names == ["a", "b"]
    make(tmp_path, {"sheet.csv": "a/0.png,x\nb/0.png,y\n"})
    assert load(tmp_path, classes="top").class_names == ["a", "b"]


def test_a_query_part_is_never_pooled_with_a_test_part():
    with pytest.raises(InputError, match="query, test could be the --queries"):
        load({"train": (X[:6], Y[:6]), "query": (X[6:9], Y[6:9]), "test": (X[9:], Y[9:])})


def test_parts_may_lie_anywhere_and_be_of_several_kinds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make(tmp_path, classed("first", "second") | {"asked.csv": "second/dog/0.png,dog\n"})
    shard(tmp_path / "rest.parquet", range(3), label=["dog", "cat", "eel"])
    config = make_config({"train": "first", "queries": "asked.csv", "database": "rest.parquet"})
    monkeypatch.chdir(samples.ROOT)
    dataset = sources.load(config)
    assert sizes(dataset) == [2, 1, 3]
    assert " ".join(dataset.names_of(row)[0] for row in range(6)) == "cat dog dog dog cat eel"
    assert dataset.items.read(np.arange(6), 4).shape == (6, 4, 4, 3)


def test_a_run_on_named_parts_is_scored_again(tmp_path):
    for name, rows in (("a", np.s_[:9]), ("b", np.s_[9:])):
        np.savez(tmp_path / f"{name}.npz", x=X[rows], y=Y[rows])
    parts = ["--train", tmp_path / "a.npz", "--queries", tmp_path / "b.npz"]
    first = samples.hhf("train", *parts, "--loss", "lsh", "--out", tmp_path / "run")
    assert "3 queries in 9 items" in first.out
    assert samples.hhf("evaluate", tmp_path / "run").out == first.out


def test_arrays_of_an_unknown_part_are_refused_and_can_be_named(tmp_path):
    parts = {"train": np.s_[:3], "query": np.s_[3:5], "retrieval": np.s_[5:]}
    arrays = {
        f"{k}_{name}": x[rows] for k, rows in parts.items() for name, x in (("x", X), ("y", Y))
    }
    np.savez(path := tmp_path / "set.npz", **arrays)
    with pytest.raises(InputError, match=r"retrieval_x.*--database"):
        load(path)
    assert sizes(load(path, queries="query", database="retrieval")) == [3, 2, 7]
    with pytest.raises(InputError, match="The part gallery needs"):
        load(path, queries="query", database="gallery")


def test_two_arrays_that_could_be_the_labels_are_refused_and_can_be_chosen(tmp_path):
    arrays = {"x": X, "y": X[:, :7] > 0, "L": np.eye(3)[Y]}
    named = {f"{part}_{name}": x for part in ("train", "test") for name, x in arrays.items()}
    scipy.io.savemat(path := tmp_path / "set.mat", named)
    with pytest.raises(InputError, match=r"train_y, train_l.*--label-column l"):
        load(path)
    assert len(load(path, label_column="L").class_names) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"database": "train"}, "needs --queries"),
        ({"queries": "absent"}, "--queries absent is no file"),
        ({"queries": "test", "train": "set.npz"}, "all be pictures"),
    ],
)
def test_mistakes_in_the_parts_are_explained(tmp_path, flags, message):
    make(tmp_path, classed("train", "test"))
    np.savez(tmp_path / "set.npz", x=X, y=Y)
    with pytest.raises(InputError, match=message):
        load(tmp_path, **flags)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_table_may_have_a_column_for_each_dimension(tmp_path, delimiter):
    lines = [[*(f"emb_{n}" for n in range(16)), "label"]]
    lines += [[*(f"{value:.3f}" for value in x), str(y)] for x, y in zip(X, Y, strict=True)]
    text = "\n".join(map(delimiter.join, lines))
    (tmp_path / "frame.csv").write_text(text.replace(".", ",") if delimiter == ";" else text)
    dataset = load(tmp_path / "frame.csv")
    np.testing.assert_allclose(dataset.items.array, X, atol=1e-6)
    np.testing.assert_array_equal(dataset.labels, Y)


def test_an_embedding_s_label_is_one_class_however_its_accent_is_encoded():
    assert load((X[:3], ["caf\u00e9", "tea", "cafe\u0301"])).labels.tolist() == [0, 1, 0]


def test_a_folder_s_name_is_never_a_missing_label(tmp_path):
    make(tmp_path, flat("ka", "na", "nan", "null"))
    assert load(tmp_path).class_names == ["ka", "na", "nan", "null"]


def test_na_among_words_is_in_doubt_and_among_numbers_is_missing():
    regions = X[:3], ["EU", "NA", "SA"]
    with pytest.raises(InputError, match="--missing-labels none"):
        load(regions)
    assert load(regions, missing_labels="none").class_names == ["EU", "NA", "SA"]
    assert load(regions, missing_labels="NA").missing.tolist() == [1]
    assert load((X[:3], ["1", "NA", "2"])).missing.tolist() == [1]


def table_of(tmp_path, labels):
    make(tmp_path, {f"{n}.png": None for n in range(len(labels))})
    lines = "".join(f'{n}.png,"{label}"\n' for n, label in enumerate(labels))
    (tmp_path / "t.csv").write_text("file,label\n" + lines)
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    "labels", [["Lyon, France", "Paris, France", "Rome"], ["R&amp;B", "jazz", "rock&#39;n"]]
)
def test_a_name_with_a_comma_or_an_entity_is_one_label(tmp_path, labels):
    assert load(table_of(tmp_path, labels)).class_names == labels


def test_a_comma_that_may_be_decimal_is_in_doubt(tmp_path):
    table = table_of(tmp_path, ["1", "1,5", "5"])
    with pytest.raises(InputError, match="--label-separator none"):
        load(table)
    assert load(table, label_separator="none").class_names == ["1", "1,5", "5"]
    assert load(table, label_separator=",").class_names == ["1", "5"]
