"""Embeddings with no labels: training, indexing, searching and exporting them."""

import json

import numpy as np
import onnxruntime
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hhf_jax
from hhf_jax.evaluation.neighbours import kept
from hhf_jax.fitted.code import directions
from tests.samples import hhf

RNG = np.random.default_rng(0)
VECTORS = (0.3 + RNG.normal(size=(400, 24)) / np.arange(1, 25) ** 0.5).astype(np.float32)
SKUS = [f"{n:05}" for n in range(400)]
NEAREST = np.argsort(-directions(VECTORS[:20]) @ directions(VECTORS).T)[:, :10]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    columns = {"colour": ["red", "blue"] * 200, "SKU": SKUS, "vector": list(VECTORS)}
    pq.write_table(pa.table(columns), folder / "items.parquet")
    np.save(folder / "queries.npy", 7 * VECTORS[:20])
    result = hhf("index", folder / "items.parquet", "--bits", 60, "--out", folder / "index")
    assert "holds 400 embeddings, as codes of 60 bits" in result.out, result.err
    return folder


def test_a_run_with_no_labels_gets_the_fitted_code_and_its_index_ranks_by_it(tmp_path, no_reports):
    run = hhf_jax.train(VECTORS, tmp_path / "run", bits=300)
    assert (run.scores["loss"], run.scores["bits"]) == ("fitted", 300)
    assert run.scores["neighbours_kept"] > 0.85
    assert hhf_jax.evaluate(run, VECTORS) == run.scores
    assert hhf_jax.train(VECTORS, tmp_path / "run", bits=300).scores == run.scores
    index = hhf_jax.Index(run.encoder)
    index.add(range(200), run.encoder.encode(VECTORS[:200]))
    assert index.search(run.encoder.encode(VECTORS[300])).ids.max() < 200
    index.add(range(200, 400), run.encoder.encode(VECTORS[200:], packed=True))
    index.save(tmp_path / "index")
    opened = hhf_jax.Index.open(tmp_path / "index")
    for packed in (False, True):
        distances, ids = opened.search(opened.encoder.encode(VECTORS[:20], packed=packed))
        assert kept(ids, NEAREST) > 0.85
        assert (np.diff(distances) >= 0).all() and distances[:, 0].mean() < 0.02
    with pytest.raises(hhf_jax.InputError, match="from 1 to 256"):
        hhf_jax.train(VECTORS, tmp_path / "other", bits=300, loss="lsh")


def test_the_commands_keep_the_user_s_ids(shop):
    found = json.loads(hhf("search", shop / "index", shop / "queries.npy", "--json").out)
    assert [row[0]["id"] for row in found] == SKUS[:20]
    assert kept(np.array([[int(x["id"]) for x in row] for row in found]), NEAREST) > 0.65
    assert "     1" in hhf("search", shop / "index", shop / "items.parquet", "-k", 1).out
    assert "no file of them" in hhf("search", shop / "index", shop / "a.jpg").err
    assert "Leave out --among" in hhf("search", shop / "index", "a.npy", "--among", "x").err


def test_the_exports_alone_rank_as_the_index_does(shop):
    for name in ("codes.parquet", "codes.tsv", "model.onnx"):
        for _ in range(2):  # an earlier export is replaced
            assert hhf("export", shop / "index", "--out", shop / name).status == 0
    table = pq.read_table(shop / "codes.parquet")
    session = onnxruntime.InferenceSession(shop / "model.onnx")
    model_id = session.get_modelmeta().custom_metadata_map["model_id"]
    assert (table["id"].to_pylist(), set(table["model_id"].to_pylist())) == (SKUS, {model_id})
    assert (shop / "codes.tsv").read_text().splitlines()[7].split("\t")[::3] == [SKUS[7], model_id]

    values, bits, masks, weights, offset = session.run(None, {"embeddings": VECTORS[:20]})
    stored = np.unpackbits(np.stack(table["search_code"].to_numpy()), axis=1).astype(bool)
    assert ((values >= 0) == stored[:20]).mean() > 0.99
    counts = np.einsum("qnk,qmk->qnm", stored[None] != bits[:, None], masks.astype(int))
    assert not weights[:, 2].any()  # so the advisers do not matter
    sums = np.einsum("qnm,qm->qn", counts, weights[:, 1])
    costs = (sums - offset[:, None]) / table["length"].to_numpy()
    index = hhf_jax.Index.open(shop / "index")
    distances, ids = index.search(index.encoder.encode(VECTORS[:20]))
    np.testing.assert_allclose(1 + np.sort(costs)[:, :10].clip(-1), distances, atol=0.01)
    assert kept(np.argsort(costs)[:, :10], ids.astype(int)) > 0.98


def test_an_update_keeps_the_model_unless_it_is_refitted(tmp_path):
    def index(count, *flags):
        np.savez(tmp_path / "e.npz", embeddings=VECTORS[:count], ids=np.arange(count) * 3)
        return hhf("index", tmp_path / "e.npz", "--out", tmp_path / "index", *flags)

    index(300, "--bits", 60)
    before = hhf_jax.Index.open(tmp_path / "index", mmap=False)
    index(400)
    after = hhf_jax.Index.open(tmp_path / "index", mmap=False)
    np.testing.assert_array_equal(after.codes[:300], before.codes)
    assert (after.ids[-1], after.encoder.model_id) == (1197, before.encoder.model_id)
    assert "add --refit" in index(400, "--bits", 64).err
    assert "stale" in index(400, "--refit").err
    assert hhf_jax.Index.open(tmp_path / "index").encoder.model_id != before.encoder.model_id


def test_a_code_that_the_file_has_outgrown_is_not_kept(tmp_path):
    def index(count, *flags):
        np.save(tmp_path / "e.npy", VECTORS[:count])
        return hhf("index", tmp_path / "e.npy", "--out", tmp_path / "index", "--bits", 60, *flags)

    index(20)
    assert "holds 60" in index(60).out
    assert "fitted to only 20" in index(120).err
    assert "holds 120" in index(120, "--refit").out
    assert "holds 400" in index(400).out


def test_numbered_columns_that_are_out_of_order_are_refused(tmp_path):
    np.savetxt(tmp_path / "e.csv", VECTORS[:9, :3], "%.3f", ",", header="e2,e1,e0", comments="")
    assert "out of order" in hhf("index", tmp_path / "e.csv", "--out", tmp_path / "index").err


def test_a_table_may_name_a_picture_beside_each_embedding(tmp_path):
    rows = [f'{n}.jpg,"{vector.tolist()}"' for n, vector in enumerate(VECTORS[:20])]
    (table := tmp_path / "e.csv").write_text("\n".join(["url,embedding", *rows]))
    assert "holds 20" in hhf("index", table, "--bits", 60, "--out", tmp_path / "index").out
    found = json.loads(hhf("search", tmp_path / "index", table, "-k", 1, "--json").out)
    assert [row[0]["id"] for row in found] == [f"{n}.jpg" for n in range(20)]
    assert "from 1 up" in hhf("search", tmp_path / "index", table, "-k", -1, "--radius", 9).err


@pytest.mark.parametrize(
    ("columns", "flags", "expected"),
    [
        ({"item_id": "abc", "shop_id": "xxy"}, [], "could be item_id, shop_id"),
        ({"title": "abc"}, [], "title could hold the ids"),
        ({"id": "aab"}, [], "occur more than once"),
        ({"id": ["a", " ", "c"]}, [], "Fill it in"),
        ({"id": "abc"}, ["--id-column", "sku"], "no column sku"),
        ({"title": "abc"}, ["--id-column", "none"], [0, 1, 2]),
        (
            {"Item_ID": ["007", "=1", "é"], "shop_id": "xxy"},
            ["--id-column", "item_id"],
            ["007", "=1", "é"],
        ),
    ],
)
def test_ids_are_plain_or_refused(tmp_path, columns, flags, expected):
    rows = zip(*columns.values(), ['"[0.5, 1.0]"', '"[1.5, 0.1]"', '"[-1.0, 0.2]"'], strict=True)
    lines = [[*columns, "embedding"], *rows]
    (tmp_path / "e.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    result = hhf("index", tmp_path / "e.csv", "--bits", 8, "--out", tmp_path / "index", *flags)
    if isinstance(expected, str):
        assert (result.status, expected in result.err) == (2, True), result.err
        assert not (tmp_path / "index").exists()
    else:
        assert hhf_jax.Index.open(tmp_path / "index").ids.tolist() == expected
