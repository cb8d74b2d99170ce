"""The data sets with names, each on a small imitation of its files, through the real loop."""

import dataclasses
import hashlib
import pickle
import sys
import tarfile

import numpy as np
import pytest
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordReader
from PIL import Image
from sklearn.datasets import load_digits

from hhf_jax import InputError
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.sources import cifar
from hhf_jax.data.sources import prepare_tfds as preparing
from tests import samples

PIXELS = np.random.default_rng(0).integers(0, 256, (30, 32, 32, 3), np.uint8)
LABELS = np.arange(30) % 5


def write_cifar(root, name, layout):
    edition = cifar.EDITIONS[name]
    ending = {"cifar10": {"binary": "batches-bin", "python": "batches-py"}}.get(name, {})
    folder = root / f"cifar-{edition.classes}-{ending.get(layout, layout)}"
    folder.mkdir(parents=True)
    parts = [*np.array_split(np.arange(25), len(edition.batches) - 1), np.arange(25, 30)]
    for batch, rows in zip(edition.batches, parts, strict=True):
        data = PIXELS[rows].transpose(0, 3, 1, 2).reshape(len(rows), -1)
        if layout == "binary":
            coarse = [0 * rows] if name == "cifar100" else []
            np.column_stack([*coarse, LABELS[rows], data]).astype("u1").tofile(
                folder / f"{batch}.bin"
            )
        else:
            content = {"data": data, f"{edition.prefix}labels": LABELS[rows].tolist()}
            (folder / batch).write_bytes(pickle.dumps(content, 2))
    archive = root / "packed" / f"cifar-{edition.classes}-{layout}.tar.gz"
    archive.parent.mkdir()
    with tarfile.open(archive, "w:gz") as file:
        file.add(folder, folder.name)
    return folder, archive


def assert_is_our_cifar(dataset):
    np.testing.assert_array_equal(dataset.items.read(np.arange(30), 32), PIXELS)
    np.testing.assert_array_equal(dataset.labels, LABELS)
    assert dataset.split.query.tolist() == [25, 26, 27, 28, 29]


@pytest.mark.parametrize("layout", ["binary", "python"])
@pytest.mark.parametrize("name", cifar.EDITIONS)
def test_cifar_reads_from_every_layout(tmp_path, name, layout):
    folder, archive = write_cifar(tmp_path, name, layout)
    for place in (tmp_path, folder, archive.parent, archive):
        assert_is_our_cifar(sources.load(Source(name, str(place))))


def test_cifar_s_pickles_cannot_run_code(tmp_path):
    folder, _ = write_cifar(tmp_path, "cifar100", "python")
    (folder / "train").write_bytes(pickle.dumps(samples.Trap(tmp_path / "ran")))
    with pytest.raises(InputError, match="could run code"):
        sources.load(Source("cifar100", str(tmp_path)))
    assert not (tmp_path / "ran").exists()


def test_cifar_downloads_or_says_where_to_put_it(tmp_path, monkeypatch):
    _, archive = write_cifar(tmp_path, "cifar100", "binary")
    with samples.serving(archive.parent) as url:
        monkeypatch.setattr(cifar, "HOME", url)
        with pytest.raises(InputError, match="SHA256 hash"):
            sources.load(Source("cifar100", str(tmp_path / "a")))
        real = {
            "sha256": hashlib.sha256(archive.read_bytes()).hexdigest(),
        }
        monkeypatch.setitem(
            cifar.EDITIONS, "cifar100", dataclasses.replace(cifar.EDITIONS["cifar100"], **real)
        )
        assert_is_our_cifar(sources.load(Source("cifar100", str(tmp_path / "a"))))
    with pytest.raises(
        InputError, match=f"{url}{archive.name}.*{tmp_path / 'b'}.*--dataset digits"
    ):
        sources.load(Source("cifar100", str(tmp_path / "b")))


def test_the_mini_split_takes_the_first_of_each_class():
    labels, rows = np.arange(60_000) % 10, np.arange(60_000)
    whole = cifar.Dataset(
        None, labels, list("0123456789"), cifar.Split(rows[:50_000], rows[50_000:], None)
    )
    mini = cifar.mini(whole)
    assert (mini.split.train.tolist(), mini.split.query[-1]) == (list(range(5000)), 50_999)
    assert (len(mini.split.database), mini.top_n) == (59_000, 5000)


def prepare_tfds(root, name, features, splits, config=None):
    """Prepares a set with a builder that needs no TensorFlow, and reads it."""
    members = {
        "name": name,
        "VERSION": tfds.core.Version("1.1.0"),
        "BUILDER_CONFIGS": [tfds.core.BuilderConfig(name=config)] if config else [],
        "__module__": __name__,
        "_info": lambda self: tfds.core.DatasetInfo(
            builder=self, features=tfds.features.FeaturesDict(features)
        ),
        "_split_generators": lambda self, manager: {
            k: enumerate(v) for k, v in (splits(manager) if callable(splits) else splits).items()
        },
        "_generate_examples": lambda self: None,
    }
    with tfds.core.registered.skip_registration():
        builder = type(name, (tfds.core.GeneratorBasedBuilder,), members)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(tfds.core.registered._DATASET_REGISTRY, name, builder)
        assert preparing.main(name, str(root or "")) == 0
    return sources.load(Source(f"tfds:{name}", root and str(root)))


def prepare_cifar(root):
    kinds = tfds.features
    features = {
        "id": kinds.Text(),
        "image": kinds.Image(),
        "label": kinds.ClassLabel(num_classes=10),
    }
    rows = [
        {"id": f"x_{n:05}", "image": Image.fromarray(PIXELS[n]), "label": LABELS[n]}
        for n in range(30)
    ]
    return prepare_tfds(root, "cifar10", features, {"train": rows[:25], "test": rows[25:]})


def test_a_prepared_tfds_copy_reads_in_its_original_order_from_either_format(tmp_path, monkeypatch):
    assert_is_our_cifar(prepare_cifar(tmp_path))
    for path in tmp_path.glob("cifar10/*/*.array_record-*"):
        framed = [
            len(r).to_bytes(8, "little") + bytes(4) + r + bytes(4)
            for r in ArrayRecordReader(str(path)).read_all()
        ]
        path.with_name(path.name.replace("array_record", "tfrecord")).write_bytes(b"".join(framed))
        path.unlink()
    monkeypatch.delattr("os.pread")  # as on Windows
    assert_is_our_cifar(sources.load(Source("cifar10", str(tmp_path))))


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_without_tensorflow_a_set_is_refused_before_any_download(tmp_path, monkeypatch, flags):
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    monkeypatch.setattr("subprocess.run", None)
    result = samples.hhf("train", "--dataset", "tfds:mnist", "--data-dir", tmp_path, *flags)
    assert (result.status, 'pip install "hhf-jax[tfds]"' in result.err) == (2, True)


def test_an_unknown_tfds_name_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(sources.tfds, "require_preparing_is_possible", lambda name: None)
    with pytest.raises(InputError, match=r"cannot prepare no_such_set \(.*not found"):
        sources.load(Source("tfds:no_such_set", str(tmp_path)))


def test_one_of_two_class_labels_must_be_chosen(tmp_path):
    kinds = tfds.features
    features = {"image": kinds.Image(), "item": kinds.ClassLabel(num_classes=5)}
    features["kind"] = kinds.ClassLabel(num_classes=2)
    rows = [{"image": Image.fromarray(PIXELS[n]), "item": n % 5, "kind": n % 2} for n in range(9)]
    with pytest.raises(InputError, match="--label-column item"):
        prepare_tfds(tmp_path, "products", features, {"train": rows})
    chosen = sources.load(Source("tfds:products", str(tmp_path), label_column="Kind"))
    assert np.bincount(chosen.labels).tolist() == [5, 4]


def prepare_coco(root):
    kinds = tfds.features
    features = {
        "image": kinds.Image(),
        "objects": kinds.Sequence({"label": kinds.ClassLabel(num_classes=80)}),
    }
    pictures = np.random.default_rng(0).integers(0, 256, (90, 32, 32, 3), np.uint8)
    rows = [
        {"image": Image.fromarray(picture), "objects": {"label": [n % 3, n % 7][: n % 5]}}
        for n, picture in enumerate(pictures)
    ]
    prepare_tfds(root, "coco", features, {"train": rows[:60], "validation": rows[60:]}, "2014")


def write_lists(root, name, multi_label):
    rows = samples.photos(root / name)
    for part, chosen in {"train": rows[::2], "test": rows[1::6], "database": rows}.items():
        flags = [
            [c == label or (multi_label and c == "red") for c in samples.COLOURS]
            for _, label in chosen
        ]
        lines = [
            f"./data/{name}/{path} {' '.join(str(int(f)) for f in row)}\n"
            for (path, _), row in zip(chosen, flags, strict=True)
        ]
        (root / name / f"{part}.txt").write_text("".join(lines))


def write_table(root):
    (root / "t.csv").write_text(
        "".join(f"{path},{label}\n" for path, label in samples.photos(root))
    )


@pytest.mark.parametrize(
    ("dataset", "make", "top_n", "database"),
    [
        ("cifar10", lambda root: write_cifar(root, "cifar10", "binary"), None, 25),
        ("cifar10-mini", lambda root: write_cifar(root, "cifar10", "python"), 5000, 25),
        ("cifar100", lambda root: write_cifar(root, "cifar100", "binary"), None, 25),
        ("tfds:cifar10", prepare_cifar, None, 25),
        ("coco", prepare_coco, 5000, 63),
        ("coco", lambda root: write_lists(root, "coco", True), 5000, 20),
        ("imagenet100", lambda root: write_lists(root, "imagenet", False), 1000, 20),
        ("t.csv", write_table, None, 20),
    ],
)
def test_each_source_goes_through_the_real_loop(
    tmp_path, monkeypatch, dataset, make, top_n, database
):
    monkeypatch.chdir(tmp_path)
    make(tmp_path)
    assert sources.load(Source(dataset, ".")).top_n == top_n
    scores = samples.train(dataset, tmp_path / "run", data_dir=".", **samples.TINY, batch_size=4)
    assert (scores["database"], scores["epoch"], scores["dataset"]) == (database, 2, dataset)
    assert 0 < scores["map"] <= 1


def test_the_digits_are_those_that_scikit_learn_reads():
    ours, theirs = sources.load(Source("digits")), load_digits()
    np.testing.assert_array_equal(ours.labels, theirs.target)
    pixels = ours.items.read(np.arange(len(ours.labels)), 8)
    np.testing.assert_allclose(pixels[..., 0], theirs.images * 255 / 16, atol=0.5)
