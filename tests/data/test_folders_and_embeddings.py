import numpy as np
import pytest

from hhf_jax import InputError
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from tests import samples


def load(path):
    return sources.load(Source(str(path)))


def test_clutter_and_odd_names_change_nothing(tmp_path):
    samples.photos(tmp_path, 3, names=("train", "猫", "é"))
    clean = load(tmp_path)
    (tmp_path / "猫" / ".ipynb_checkpoints").mkdir()
    (tmp_path / "猫" / "loop").symlink_to(tmp_path / "猫")
    for name in (
        ".DS_Store",
        "猫/._0.png",
        "猫/Thumbs.db",
        "猫/notes.txt",
        "猫/.ipynb_checkpoints/0.png",
    ):
        (tmp_path / name).write_bytes(b"clutter")
    (tmp_path / "é" / "1.png").rename(tmp_path / "é" / "1.JPEG")
    (tmp_path / "é" / "2.png").rename(tmp_path / "é" / "2.dat")
    rows, pixels = (
        np.arange(9),
        [samples.picture(c, 3 * i + n) for i, c in enumerate(samples.COLOURS) for n in range(3)],
    )
    found = load(tmp_path)
    assert (found.class_names, found.split) == (clean.class_names, None)
    np.testing.assert_array_equal(found.labels, clean.labels)
    np.testing.assert_array_equal(found.items.read(rows, 8)[4], pixels[7].resize((8, 8), 2))


@pytest.mark.parametrize(
    ("parts", "sizes"),
    [
        ({"train": 3, "test": 1}, (12, 4, 12)),
        ({"seg_train": 3, "seg_test": 1}, (12, 4, 12)),
        ({"Train": 3, "val": 2}, (12, 8, 12)),
        ({"train": 3, "query": 1, "database": 2}, (12, 4, 8)),
        ({"query": 1, "database": 2}, (8, 4, 8)),
    ],
)
def test_split_folders_are_recognised(tmp_path, parts, sizes):
    for part, count in parts.items():
        samples.photos(tmp_path / part, count)
    split = load(tmp_path).split
    assert (len(split.train), len(split.query), len(split.database)) == sizes


def test_a_folder_without_classes_says_what_to_do(tmp_path):
    samples.picture("red").save(tmp_path / "a.png")
    assert "folder of its own" in load(tmp_path).no_labels


@pytest.mark.parametrize(
    "labels",
    [
        np.array([10, 2, 10]),
        np.array([[10.0], [2], [10]]),
        np.array(["10", "2", "10"]),
        np.eye(2)[[1, 0, 1]],
    ],
)
def test_every_form_of_labels_reads_the_same(tmp_path, labels):
    np.savez(
        tmp_path / "e.npz", X=np.eye(3, dtype=np.float16), y=labels, label_names=np.array([{}])
    )
    assert load(tmp_path / "e.npz").labels.tolist() == [1, 0, 1]


def test_embeddings_may_come_split(tmp_path):
    np.savez(
        tmp_path / "a.npz", x_train=np.eye(3), y_train=[0, 1, 0], x_test=np.eye(3)[:1], y_test=[1]
    )
    np.savez(
        tmp_path / "b.npz", features=np.eye(4), labels=[0, 1, 0, 1], split=["train"] * 3 + ["test"]
    )
    assert [load(tmp_path / name).split.query.tolist() for name in ("a.npz", "b.npz")] == [[3], [3]]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"arr_0": np.eye(2), "arr_1": [0, 1]}, "It needs `embeddings`"),
        ({"x_train": np.eye(2), "y_train": [0, 1], "x_test": np.eye(2)}, "needs both"),
        ({"x": np.zeros((2, 2), "V2"), "y": [0, 1]}, "float32"),
        ({"x": np.ones((2, 3, 4)), "y": [0, 1]}, "Pool or reshape"),
        ({"x": np.eye(2), "y": [0]}, "one row for each"),
        ({"x": [[1], [np.nan]], "y": [0, 1]}, "rows 1 hold NaN"),
        ({"x": np.eye(2), "y": [0.5, 1]}, "whole numbers"),
        ({"x": np.eye(2), "y": np.array(["a", "b"], object)}, "dtype=str"),
        ({"x": np.ones((100_001, 1)), "y": np.arange(100_001)}, "limit of 100,000 classes"),
    ],
)
def test_bad_embeddings_are_explained(tmp_path, arrays, message):
    np.savez(tmp_path / "e.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "e.npz")


def test_flat_train_and_test_folders_are_never_taken_for_classes(tmp_path):
    rows = samples.photos(tmp_path, 2, names=("train", "test"))
    assert "no class folders" in load(tmp_path).no_labels
    (tmp_path / "labels.csv").write_text("".join(f"{path},c{path[-5]}\n" for path, _ in rows))
    assert load(tmp_path).class_names == ["c0", "c1"]
