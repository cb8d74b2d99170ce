"""Data sets as the Hugging Face hub gives them: Parquet shards, and folders with metadata."""

import contextlib
import csv
import io
import json
import shutil
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhf_jax import InputError
from hhf_jax.config.settings import Options, Source
from hhf_jax.data import images, protocols, sources
from hhf_jax.data.names import METADATA
from hhf_jax.data.sources import parquet
from tests import samples

NAMES = ["tench, Tinca tinca", "no"]
CLASSES = {"_type": "ClassLabel", "names": NAMES}
CARD = """---
dataset_info:
- config_name: other
  features: [{name: label, dtype: {class_label: {names: [a, b]}}}]
- config_name: default
  features:
  - name: label
    dtype:
      class_label:
        names:
          '0': tench, Tinca tinca
          1: no
---
# A small set
"""


def png(seed):
    samples.picture(("red", "blue")[seed % 2], seed).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def shard(path, seeds=range(4), features=None, **columns):
    seeds = list(seeds)
    usual = {"image": [{"bytes": png(n), "path": None} for n in seeds]}
    columns = usual | {"label": [n % 2 for n in seeds]} | columns
    described = features and {"huggingface": json.dumps({"info": {"features": features}})}
    table = pa.table({name: x for name, x in columns.items() if x is not None}, metadata=described)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, row_group_size=3)
    return path


def load(path, **options):
    return sources.load(Source(str(path), **options))


def names(dataset):
    return [dataset.names_of(row) for row in range(len(dataset.labels))]


def assert_holds(dataset, seeds):
    rows = np.random.default_rng(0).permutation(len(seeds))
    expected = [images.read(io.BytesIO(png(seeds[row])), 9, "bicubic") for row in rows]
    np.testing.assert_array_equal(dataset.items.read(rows, 9, "bicubic"), expected)


@pytest.mark.parametrize(
    "files",
    [
        "data/train-00000-of-00002-0db1.parquet data/train-00001-of-00002.parquet data/test-0.pq",
        "default/partial-train/2.parquet default/partial-train/10.parquet default/test/0.parquet",
        "train/train-0.parquet train/train-1.parquet validation/train-0.parquet",
    ],
)
def test_shards_give_their_pictures_names_and_split(tmp_path, files):
    for file, seeds in zip(files.split(), (range(4), range(4, 8), range(8, 10)), strict=True):
        shard(tmp_path / file, seeds, {"label": CLASSES})
    dataset = load(tmp_path)
    assert names(dataset) == [[name] for name in NAMES] * 5
    assert dataset.split.query.tolist() == [8, 9]
    assert_holds(dataset, range(10))


def test_a_split_that_is_named_after_a_part_is_not_more_of_it(tmp_path):
    for name in ("train", "test", "test_corrupted", "eval_train"):
        shard(tmp_path / f"{name}-00000-of-00001.parquet")
    assert (len(load(tmp_path).labels), len(load(tmp_path).split.query)) == (8, 4)


def test_what_datasets_saved_or_has_under_a_name_is_read_with_its_extra(tmp_path, monkeypatch):
    import datasets

    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    features = {"image": {"_type": "Image"}, "label": CLASSES}
    for part, seeds in {"train": range(4), "test": range(4, 6)}.items():
        shard(tmp_path / f"owner/pets/data/{part}-00000-of-00001.parquet", seeds, features)
    monkeypatch.chdir(tmp_path)  # `datasets` takes a folder of that name for the hub's copy
    datasets.load_dataset("owner/pets").save_to_disk("saved")
    for place in ("hf-hub:owner/pets", "saved"):
        assert (names(load(place)), load(place).split.query.tolist()) == (ONE_EACH[:2] * 3, [4, 5])
        assert_holds(load(place), range(6))
    monkeypatch.setitem(sys.modules, "datasets", None)
    with pytest.raises(InputError, match=r'pip install "hhf-jax\[hub\]"'):
        load("saved")


def test_one_file_of_plain_binary_trains(tmp_path):
    columns = {"image": None, "id": [b"x"] * 24, "jpg": list(map(png, range(24)))}
    file = shard(tmp_path / "all.parquet", range(24), bbox=[[0.5] * 4] * 24, **columns)
    assert_holds(load(file), range(24))
    assert samples.train(file, tmp_path / "run", **samples.TINY)["database"] == 22


def test_unlabelled_rows_and_unknown_parts_are_left_out(tmp_path, capsys):
    shard(tmp_path / "data/train-00000-of-00002.parquet", label=[0, None, -1, 1])
    shard(tmp_path / "data/validation.parquet", [4, 5])
    shard(tmp_path / "data/test.parquet", label=[-1] * 4)
    shard(tmp_path / "data/extra-00000-of-00001-1db2.parquet")
    (tmp_path / "README.md").write_text(CARD)
    dataset = load(tmp_path)
    assert (dataset.labels.tolist(), dataset.class_names) == ([0, 1, 0, 1], NAMES)
    assert dataset.split.query.tolist() == [2, 3]
    assert_holds(dataset, [0, 3, 4, 5])
    said = capsys.readouterr().err
    assert all(x in said for x in ("2 train and 4 test rows", "1 of the 2 shards", "data/extra"))


LISTS, SEVERAL = [[0], [1, 0], [], [1]], [NAMES[:1], NAMES, [], NAMES[1:]]
ONE_EACH = [NAMES[:1], NAMES[1:]] * 2


@pytest.mark.parametrize(
    ("features", "columns", "expected"),
    [
        ({"kinds": {"_type": "List", "feature": CLASSES}}, {"kinds": LISTS}, SEVERAL),
        ({"things": [{"k": CLASSES}]}, {"things": [[{"k": n % 2}] for n in range(4)]}, ONE_EACH),
        (None, {"tags": [["a"], ["b, c", "a"], [], ["a"]]}, [["a"], ["a", "b, c"], [], ["a"]]),
        (None, {"labels": [[1.0, 0], [1, 1], [0, 0], [0, 1]]}, [["0"], ["0", "1"], [], ["1"]]),
        (
            None,
            {"a": [True, True, False, False], "b": [0, 1, 0, 1]},
            [["a"], ["a", "b"], [], ["b"]],
        ),
        (None, {"species": NAMES * 2, "caption": list("abcd")}, ONE_EACH),
        (None, {"label": [-1, 1] * 2}, [["-1"], ["1"]] * 2),
        (
            {"coarse_label": CLASSES, "fine_label": CLASSES},
            {"coarse_label": [1] * 4, "fine_label": [0, 1] * 2},
            ONE_EACH,
        ),
    ],
)
def test_every_form_of_labels(tmp_path, features, columns, expected):
    file = shard(tmp_path / "a.parquet", range(4), features, **{"label": None} | columns)
    assert names(load(file)) == expected


def test_what_is_in_doubt_is_asked_for(tmp_path):
    three = {"_type": "ClassLabel", "names": list("abc")}
    columns = {"label": None, "artist": [0, 1, 2, 2], "style": [2, 2, 1, 1]}
    shard(tmp_path / "large/train.parquet", range(4), {"artist": three, "style": three}, **columns)
    assert "artist (3 values), style (2 values) with --label-column" in load(tmp_path).no_labels
    assert load(tmp_path, label_column="style").class_names == ["b", "c"]
    shard(tmp_path / "small/train.parquet", label=None)
    assert "no column of labels" in load(tmp_path / "small").no_labels
    with pytest.raises(InputError, match="subsets large, small"):
        load(tmp_path)
    shard(tmp_path / "large/test.parquet", range(4), {"style": CLASSES}, **columns)
    with pytest.raises(InputError, match="numbers the classes of 'style' otherwise"):
        load(tmp_path / "large")
    (tmp_path / "small/test.parquet").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match="git lfs pull"):
        load(tmp_path / "small")


def test_shards_are_known_by_their_pictures_and_not_their_place(tmp_path):
    first = load(shard(tmp_path / "a/train.parquet").parent).fingerprint
    assert load(shutil.copytree(tmp_path / "a", tmp_path / "b")).fingerprint == first
    assert load(shard(tmp_path / "a/train.parquet", [0, 1, 2, 5]).parent).fingerprint != first


def test_a_row_without_a_picture_is_named_and_can_be_skipped(tmp_path, capsys):
    (tmp_path / "beside.png").write_bytes(png(1))
    cells = [{"bytes": png(0)}, {"path": "beside.png"}, {"bytes": b"junk"}, {"path": "gone.png"}]
    dataset = load(shard(tmp_path / "data/a.parquet", image=cells))
    assert protocols.usable_rows(dataset.items, Options(skip_unreadable=True)).tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert "a.parquet, row 4: it has no bytes" in capsys.readouterr().err


def test_a_large_row_group_is_never_held_whole(tmp_path, monkeypatch):
    cells = [np.random.default_rng(n).bytes(1 << 15) for n in range(512)]
    pq.write_table(pa.table({"image": cells}), tmp_path / "a.parquet", write_batch_size=8)
    batches, held = parquet._batches, [pa.total_allocated_bytes()]

    def watched(path):
        for batch in batches(path):
            held.append(pa.total_allocated_bytes())
            yield batch

    monkeypatch.setattr(parquet, "_batches", watched)
    (table,) = parquet.mapped([tmp_path / "a.parquet"])
    assert table["image"][511].as_py() == cells[511]
    assert max(*held, pa.total_allocated_bytes()) - held[0] < (512 << 15) / 2


def metadata(path, rows):
    for seed, row in enumerate(rows):
        (path.parent / row["file_name"]).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / row["file_name"]).write_bytes(png(seed))
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])


def described(folders, **columns):
    rows = [{"file_name": f"{x}/{n}.png", "text": f"Photo {n}"} for n, x in enumerate(folders)]
    return [row | {name: x[n] for name, x in columns.items()} for n, row in enumerate(rows)]


@pytest.mark.parametrize("name", METADATA)
class TestMetadata:
    def test_a_file_for_each_part_counts_for_more_than_folders(self, tmp_path, name):
        for part, labels in {"train": [0, 1], "validation": [1, 0], "test": [-1, -1]}.items():
            metadata(tmp_path / "data" / part / name, described("ab", label=labels))
        (tmp_path / "README.md").write_text(CARD)
        dataset = load(tmp_path)
        assert (dataset.labels.tolist(), dataset.class_names) == ([0, 1, 1, 0], NAMES)
        assert dataset.split.query.tolist() == [2, 3]
        assert_holds(dataset, [0, 1, 0, 1])

    def test_one_file_may_list_all_parts(self, tmp_path, name):
        tags = [["a"], ["a", "b"], ["b"]]
        metadata(tmp_path / name, described(["train", "train", "test"], tags=tags))
        for place in (tmp_path, tmp_path / name):
            assert (names(load(place)), load(place).split.query.tolist()) == (tags, [2])

    def test_captions_are_not_labels(self, tmp_path, name):
        metadata(tmp_path / "flat" / name, described("...."))
        assert "--label-column one of text" in load(tmp_path / "flat").no_labels
        metadata(tmp_path / "classes" / name, described("abab"))
        assert load(tmp_path / "classes").class_names == ["a", "b"]


def test_class_numbers_may_be_saved_as_floats(tmp_path):
    metadata(tmp_path / "metadata.csv", described("....", Label=["1.0", "", "0.0", "-1.0"]))
    (tmp_path / "README.md").write_text(CARD)
    assert names(load(tmp_path)) == [NAMES[1:], NAMES[:1]]


def test_a_bad_line_of_json_is_named(tmp_path):
    (tmp_path / "metadata.jsonl").write_text('{"file_name": "a.png"}\n\n{"file_name": \n')
    with pytest.raises(InputError, match="line 3: this is not one whole JSON object"):
        load(tmp_path)


@settings(max_examples=100)
@given(st.data(), st.sampled_from(["shards/a.parquet", "folder/metadata.jsonl", "README.md"]))
def test_a_mangled_file_gives_data_or_a_clear_error(tmp_path, data, name):
    shard(tmp_path / "shards/a.parquet", features={"label": CLASSES})
    metadata(tmp_path / "folder/metadata.jsonl", described("..", label=[0, 1]))
    (tmp_path / "README.md").write_text(CARD)
    (tmp_path / name).write_bytes(data.draw(samples.mutations((tmp_path / name).read_bytes())))
    with contextlib.suppress(InputError):
        dataset = load(tmp_path / ("shards" if "shards" in name else "folder"))
        assert len(dataset.items.read(np.arange(len(dataset.labels)), 4)) > 0


def test_pictures_that_datasets_left_in_a_zip_file_are_read(tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "images.zip", "w") as file:
        for seed in range(4):
            file.writestr(f"a/{seed}.png", png(seed))
    cells = [{"bytes": b"", "path": f"zip://a/{seed}.png::{archive}"} for seed in range(4)]
    assert_holds(load(shard(tmp_path / "set.parquet", image=cells)), range(4))


def test_a_dry_run_names_a_hub_set_as_a_download_and_does_not_load_it():
    result = samples.hhf("train", "--dataset", "hf-hub:a/b", "--preset", "digits", "--dry-run")
    assert (result.status, "Downloads: hf-hub:a/b" in result.err) == (0, True)
