"""Data sets in their publishers' own forms, missing labels, and splits that would leak."""

import json

import numpy as np
import pillow_heif
import pytest

from hhf_jax import InputError
from hhf_jax.config.settings import Config, Options, Source
from hhf_jax.data import images, protocols, sources
from hhf_jax.data.sources.in_memory import read_inputs
from tests import samples

RNG = np.random.default_rng(0)


def load(place, **options):
    place = place if hasattr(place, "labels") else str(place)
    return sources.load(Source(place, **options))


def split_of(dataset):
    return protocols.make_split(dataset, Config(), Options())


def pictures(folder, numbers):
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        samples.picture("red", number).save(folder / f"{number}.png")


@pytest.fixture
def coco(tmp_path):
    (tmp_path / "annotations").mkdir()
    for part, ids in {"train2017": range(6), "val2017": range(6, 9)}.items():
        pictures(tmp_path / part, ids)
        objects = [(n, kind) for n in ids[1:] for kind in (n % 3, 3, 3)]
        content = {
            "images": [{"id": n, "file_name": f"{n}.png"} for n in ids],
            "annotations": [{"image_id": n, "category_id": kind} for n, kind in objects],
            "categories": [{"id": n, "name": name} for n, name in enumerate("abcd")],
        }
        (tmp_path / "annotations" / f"instances_{part}.json").write_text(json.dumps(content))
    return tmp_path


def test_coco_is_read_from_its_folder_from_one_file_and_by_its_name(coco):
    whole = load(coco)
    assert [whole.names_of(row) for row in whole.split.query] == [["b", "d"], ["c", "d"]]
    assert whole.items.name(0) == str(coco / "train2017" / "1.png")
    assert len(load(coco / "annotations" / "instances_val2017.json").labels) == 2
    assert len(load("coco", data_dir=str(coco)).split.rows) == 7
    (coco / "other.json").write_text("[1]")
    with pytest.raises(InputError, match="cannot be read as COCO"):
        load(coco / "other.json")


def test_parts_are_not_taken_for_classes_and_a_lone_folder_of_images_is_named(tmp_path):
    for folder in ("a/train2017", "a/val2017", "b/images/x", "b/images/y"):
        pictures(tmp_path / folder, range(2))
    (tmp_path / "b" / "parts").mkdir()
    assert "--classes top" in load(tmp_path / "a").no_labels
    assert load(tmp_path / "a", classes="top").class_names == ["train2017", "val2017"]
    assert f"--dataset {tmp_path / 'b' / 'images'}" in load(tmp_path / "b").no_labels


def test_tables_separated_by_spaces_outweigh_the_folders_beside_them(tmp_path):
    for part, folder in (("train", "kettle"), ("test", "lamp")):
        pictures(tmp_path / folder, range(4))
        rows = "".join(f"{n}  {n // 2} 7 {folder}/{n}.png\n" for n in range(4))
        (tmp_path / f"Shop_{part}.txt").write_text(f"8\nimage_id class_id super path\n{rows}")
    with pytest.raises(InputError, match=r"Shop_train\.txt.*--label-column"):
        load(tmp_path)
    dataset = load(tmp_path, label_column="class_id")
    assert (dataset.labels.tolist(), dataset.split.query.tolist()) == (
        [0, 0, 1, 1] * 2,
        [4, 5, 6, 7],
    )


def test_a_table_s_query_and_gallery_columns_give_the_split(tmp_path):
    pictures(tmp_path, range(6))
    sides = ["train,,", "train,,", "val,1,0", "val,True,False", "val,0,1", "val,0,1"]
    rows = "".join(f"{n}.png,{n % 2},{side}\n" for n, side in enumerate(sides))
    (tmp_path / "t.csv").write_text("path,label,split,is_query,is_gallery\n" + rows)
    split = load(tmp_path / "t.csv").split
    assert np.r_[split.train, split.query, split.database].tolist() == list(range(6))
    assert len(split.query) == 2
    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace("True", "#REF!"))
    with pytest.raises(InputError, match=r"line 5.*is_query"):
        load(tmp_path / "t.csv")


@pytest.mark.parametrize("row", ['{},cat,"[{}, -1e-3]"', "{};cat;[{} -0.001]"])
def test_embeddings_in_a_table_s_column(tmp_path, row):
    header = "id,label,vec".replace(",", row[2])
    (tmp_path / "e.csv").write_text("\n".join([header, *(row.format(n, n / 2) for n in range(3))]))
    dataset = load(tmp_path / "e.csv")
    np.testing.assert_allclose(dataset.items.array, [[n / 2, -0.001] for n in range(3)])
    assert dataset.class_names == ["cat"]


@pytest.mark.parametrize("missing", ["-1", "NaN", "N/A"])
@pytest.mark.parametrize("form", ["list.txt", "table.csv", "metadata.csv", "e.npz"])
def test_a_missing_label_leaves_its_item_out_in_every_format(tmp_path, capsys, form, missing):
    pictures(tmp_path, range(9))
    labels = ["5", "7", missing] * 3
    rows = "".join(f"{n}.png{' ' if 'txt' in form else ','}{x}\n" for n, x in enumerate(labels))
    (tmp_path / form).write_text("file_name,label\n" * ("csv" in form) + rows)
    if form == "e.npz":
        np.savez(tmp_path / form, x=np.eye(9), y=labels if "/" in missing else np.float32(labels))
    dataset = load(tmp_path / form)
    assert [dataset.names_of(row) for row in split_of(dataset).rows] == [["5"], ["7"]] * 3
    assert "Leaving out 3" in capsys.readouterr().err


def test_an_empty_label_is_missing_unless_items_have_several_and_signs_are_classes():
    def missing(labels):
        return load(read_inputs((np.eye(len(labels)), np.array(labels)))).missing.tolist()

    assert missing(["a", "", "b"]) == [1]
    assert missing([[1, 1], [0, 0], [0, 1]]) == missing([1, -1, 1]) == []


def test_a_rare_spelling_joins_its_class_and_a_common_one_is_a_class():
    labels = ["cat", "cat", "Cat", "cardigan", "Cardigan", "a", "a", "A"]
    dataset = load(read_inputs((np.eye(8), labels)))
    assert [dataset.names_of(row)[0] for row in range(8)] == ["cat"] * 3 + labels[3:]


def test_our_own_split_keeps_an_item_s_copies_on_its_side():
    x = RNG.normal(size=(60, 4))
    split = split_of(read_inputs((np.r_[x, x], np.arange(120) % 3)))
    assert len(split.query) == 12
    assert not set(split.query % 60) & set(split.database % 60)


def test_a_given_split_that_leaks_loses_the_queries_that_do(capsys):
    x, y = RNG.normal(size=(12, 4)), np.arange(12) % 2
    split = split_of(read_inputs({"train": (x[:9], y[:9]), "test": (x[6:], y[6:])}))
    assert split.query.tolist() == [12, 13, 14]
    assert "Leaving out 3 of 6 queries" in capsys.readouterr().err


@pytest.mark.parametrize(("asked", "queries"), [(range(4, 8), 4), (range(4, 24), 2)])
def test_no_query_is_in_the_database(tmp_path, asked, queries):
    pictures(tmp_path, range(24))
    for part, numbers in {"train": range(4), "test": asked, "database": range(4, 24)}.items():
        (tmp_path / f"{part}.txt").write_text("".join(f"{n}.png {n % 2}\n" for n in numbers))
    split = split_of(dataset := load(tmp_path))
    names = [{dataset.items.name(row) for row in rows} for rows in (split.query, split.database)]
    assert (len(names[0]), len(names[1]), names[0] & names[1]) == (queries, 20 - queries, set())


def test_packed_bits_are_refused_and_quantised_numbers_are_read():
    y = np.arange(600) % 10
    x = 0.6 * RNG.normal(size=(10, 128))[y] + RNG.normal(size=(600, 128))
    assert read_inputs(((25 * x).astype(np.int8), y)).items.width == 128
    for kind in (np.uint8, np.int8):
        with pytest.raises(InputError, match="packed bits"):
            read_inputs((np.packbits(x > 0, axis=1).view(kind), y))


@pytest.mark.parametrize(("transfer", "white"), [(16, 148), (18, 191)])
def test_an_hdr_photo_s_reference_white_is_white(tmp_path, transfer, white):
    heif = pillow_heif.from_bytes("RGB", (64, 64), bytes([white]) * 64 * 64 * 3)
    heif.save(tmp_path / "a.heic", transfer_characteristics=transfer, color_primaries=9)
    assert images.read(tmp_path / "a.heic", 8).min() > 250
    assert images.read(tmp_path / "a.heic", 8, quirks=samples.quirks(3)).max() < 200
