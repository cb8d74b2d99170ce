"""Search codes: encoding them, exporting them, and searching with them or among some pictures."""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pyarrow.parquet as pq
import pytest

import hhf_jax
from hhf_jax import Gallery, InputError
from hhf_jax.encoding import onnx_graph
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.encoding.model import Model
from hhf_jax.index import export, index_files
from hhf_jax.models.architecture import Architecture
from hhf_jax.models.precision import MIXED
from hhf_jax.models.variables import initialise
from tests.photos.test_gallery import V1, add_scenes, scene
from tests.samples import OwnNet, hhf, train


@pytest.fixture(scope="module")
def shop(tmp_path_factory, photo_run):
    photos = add_scenes(tmp_path_factory.mktemp("shop") / "photos", range(20))
    add_scenes(photos / "sale", range(20, 30))
    add_scenes(photos / "sale 2", range(30, 35))
    return Gallery.build(photos, photos.with_name("index"), hhf_jax.load(photo_run[0])), photos


def test_encode_gives_the_exported_codes_for_every_form_of_picture(shop, tmp_path):
    gallery, _ = shop
    gallery.export(tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    paths, stored = table["path"].to_pylist(), table["search_code"].to_pylist()
    assert table["search_code"].type.list_size == 58
    assert table.schema.metadata[b"model_id"].decode() == gallery.model_id
    assert [table.schema.metadata[x] for x in (b"bits", b"detail_bits")] == [b"12", b"448"]
    images = [scene(int(Path(path).stem)) for path in paths]
    for pictures in (paths, images, np.stack(images)):
        assert gallery.encode(pictures).tolist() == stored
    assert gallery.encode([]).shape == (0, 58)


def test_among_ranks_only_those_pictures_however_they_are_named(shop, monkeypatch):
    gallery, photos = shop
    monkeypatch.chdir(photos.parent)
    whole = {match.path: match.row for match in gallery.search(scene(3), None)[0]}
    (found,) = gallery.search(photos / "3.png", None, among=sorted(photos.glob("sale/*")))
    assert {(x.path.parent.name, x.row == whole[x.path]) for x in found} == {("sale", True)}
    assert len(found) == 10
    for among in ("sale", "photos/sale/", photos / "sale", ["./sale", "sale/20.png"]):
        assert gallery.search(photos / "3.png", None, among=among) == [found]
    assert gallery.search(scene(3), among=photos) == gallery.search(scene(3))
    assert gallery.search(scene(3), among=[]) == [[]]
    assert len(gallery.search(scene(3), among="sale 2", order="code")[0]) == 5
    assert hhf("search", "index", "photos/3.png", "--among", "sale 2").out.count("sale 2") == 5
    for unknown in ("sal", "sale/3.png", "", photos.parent, "../3.png"):
        with pytest.raises(InputError, match="has no picture at"):
            gallery.search(scene(3), among=[unknown])
    monkeypatch.chdir(photos / "sale")
    assert gallery.search(photos / "3.png", None, among=".") == [found]


def test_a_gallery_exports_the_user_s_own_ids_as_they_are(tmp_path, photo_run):
    index = hhf_jax.Index(encoder := hhf_jax.load(photo_run[0]))
    index.add(["/data/a.jpg"], encoder.encode(scene(0)))
    index.save(tmp_path / "index")
    Gallery(tmp_path / "index").export(tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet")["id"].to_pylist() == ["/data/a.jpg"]


def test_a_search_code_is_a_query_unless_it_is_another_model_s(shop, tmp_path, photo_run):
    gallery, photos = shop
    pictures = [scene(1).reduce(2), scene(2).reduce(2)]
    values, codes = gallery.encode(pictures, packed=False), gallery.encode(pictures)
    assert gallery.search(values) == gallery.search(np.array(values)) == gallery.search(pictures)
    for form in (codes, np.array(codes), list(np.array(codes))):
        assert [found[0].path.name for found in gallery.search(form)] == ["1.png", "2.png"]
    other = Gallery.build(photos / "sale", tmp_path / "other", hhf_jax.load(photo_run[0]))
    for foreign in (other.encode(pictures), hhf_jax.load(photo_run[0]).encode(pictures)):
        with pytest.raises(InputError, match="is from the model"):
            gallery.search(foreign)
    with pytest.raises(InputError, match="or a grey picture"):
        gallery.search(np.zeros((58, 58), np.uint8))
    with pytest.raises(InputError, match="is 58 bytes"):
        gallery.search(np.zeros(64, np.uint8))


@pytest.mark.parametrize("kind", [".parquet", ".tsv", ".csv", ".npz"])
@pytest.mark.parametrize("ids", [[], [5, 3, 9], ['a"\\', "é\udcff", "x" * (1 << 21), "[]", '", "']])
def test_an_export_in_pieces_equals_one_made_whole(tmp_path, monkeypatch, kind, ids):
    def read(path):
        if kind == ".npz":
            return {name: array.tolist() for name, array in np.load(path).items()}
        return pq.read_table(path) if kind == ".parquet" else path.read_bytes()

    index = hhf_jax.Index(12)
    index.add(ids, np.random.default_rng(0).normal(size=(len(ids), 12)))
    index.save(tmp_path / "index")
    export.write(index_files.read(tmp_path / "index").pieces, tmp_path / f"whole{kind}")
    monkeypatch.setattr(index_files, "PIECE", 2)
    for _ in range(2 if len(ids) < 5 else 1):  # an earlier export is replaced
        assert hhf("export", tmp_path / "index", "--out", tmp_path / f"a{kind}").status == 0
    assert read(tmp_path / f"a{kind}") == read(tmp_path / f"whole{kind}")
    assert kind != ".npz" or read(tmp_path / "a.npz")["ids"] == ids


@pytest.mark.parametrize("name", ["own.parquet", "own.tsv", "own.onnx"])
def test_an_export_replaces_no_other_file(shop, tmp_path, name):
    shop[0].export(path := tmp_path / name)
    shop[0].export(path)
    if name == "own.parquet":
        pq.write_table((table := pq.read_table(path)).append_column("price", table["path"]), path)
    else:
        path.write_text("path\tprice\n")
    with pytest.raises(InputError, match="no earlier export"):
        shop[0].export(path)


def onnx_codes(path, inputs):
    session = onnxruntime.InferenceSession(path)
    return session.run(["search_code"], {session.get_inputs()[0].name: inputs})[0]


@pytest.mark.parametrize(
    "plan",
    [
        Architecture(12, "resnet18", 32, hidden=(8,), code_norm=True),
        Architecture(8, "efficientnet_lite0", 32, slice_width=3),
        Architecture(8, "dinov2_small", 30),
        Architecture(8, "small_cnn", 8, precision=MIXED),
        Architecture(8, "python:OwnNet", 6),
        Architecture(16, None, 0, input_width=5),
    ],
    ids=lambda plan: plan.backbone,
)
def test_onnx_gives_the_encoder_s_values_at_any_batch_size(tmp_path, plan):
    module = OwnNet() if plan.backbone == "python:OwnNet" else None
    inputs = np.random.default_rng(0).integers(0, 256, (3, *plan.input_shape), np.uint8)
    inputs = inputs if plan.backbone else inputs.astype(np.float32)
    model = Model(plan, initialise(plan.network(module), inputs[:1], jax.random.key(0)), module)
    export.write(index_files.empty(model).pieces, tmp_path / "m.onnx")
    expected = Encoder(model).encode(inputs)
    margin = np.abs(expected).max() * (0.02 if plan.precision == MIXED else 1e-4)
    for count in (1, 3):
        found = onnx_codes(tmp_path / "m.onnx", inputs[:count])
        np.testing.assert_allclose(found[:, : plan.bits], expected[:count], atol=margin)
        assert found.shape[1] % 8 == 0 and (found[:, plan.bits :] < 0).all()


def test_a_run_and_an_index_without_detail_codes_export_their_main_code(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (2, 8, 8, 3), np.uint8)
    encoder = hhf_jax.Index.open(V1 / "index").encoder
    run = next(path.parent for path in V1.glob("*/backbone.safetensors"))
    for source in (V1 / "index", run):
        assert encoder.model_id in hhf("export", source, "--out", tmp_path / "m.onnx").out
        found = onnx_codes(os.fspath(tmp_path / "m.onnx"), images)
        np.testing.assert_allclose(found[:, : encoder.bits], encoder.encode(images), atol=1e-4)


def test_what_onnx_cannot_be_written_with_gets_one_error(shop, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="uses sin"):
        onnx_graph.converted(lambda _, x: {"y": jnp.sin(x)}, {}, np.zeros(2, np.float32), "x")
    monkeypatch.delattr("hhf_jax.encoding.onnx_graph")
    monkeypatch.setitem(sys.modules, "hhf_jax.encoding.onnx_graph", None)
    with pytest.raises(InputError, match=r"hhf-jax\[onnx\]"):
        shop[0].export(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_one_unknown_candidate_does_not_fail_a_search(shop, capsys):
    gallery, photos = shop
    (found,) = gallery.search(scene(3), among=[photos / "3.png", photos / "added today.png"])
    assert [match.path.name for match in found] == ["3.png"]
    assert "added today.png" in capsys.readouterr().err


def test_search_codes_may_come_back_as_plain_integers(shop):
    gallery, _ = shop
    codes = np.asarray(gallery.encode([scene(n) for n in range(3)]))
    expected = gallery.search(codes)
    assert gallery.search(codes.tolist()) == gallery.search(codes.astype(int)) == expected
    assert gallery.search(codes[0].tolist()) == expected[:1]


def test_a_run_that_trained_with_64_bit_numbers_exports_a_model_that_loads(tmp_path):
    with jax.enable_x64():
        train(
            V1 / "photos",
            tmp_path / "run",
            backbone="small_cnn",
            weights="none",
            loss="lsh",
            bits=8,
        )
        assert hhf("export", tmp_path / "run", "--out", tmp_path / "a.onnx").status == 0
    assert (
        onnxruntime.InferenceSession(tmp_path / "a.onnx").get_outputs()[0].type == "tensor(float)"
    )
    assert "give --out a .onnx" in hhf("export", tmp_path / "run", "--out", tmp_path / "a.csv").err
