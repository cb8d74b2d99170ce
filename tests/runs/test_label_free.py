import numpy as np
import pytest

import hhf_jax
from hhf_jax import InputError
from hhf_jax.data.items import Embeddings
from hhf_jax.evaluation import neighbours
from hhf_jax.training import projections
from tests import samples

RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(400, 6)) @ RNG.normal(size=(6, 40))


@pytest.mark.parametrize("loss", ["itq", "lsh", "sdc"])
def test_embeddings_without_labels_are_scored_by_their_neighbours(tmp_path, no_reports, loss):
    run = hhf_jax.train(VECTORS, tmp_path, loss=loss, bits=32, epochs=150 * (loss == "sdc"))
    assert (run.scores["map"], run.scores["queries"]) == (None, 40)
    assert run.scores["neighbours_kept"] > 0.4  # chance is 0.03
    assert "neighbours_kept" in repr(run)


def test_a_folder_without_classes_trains_reports_and_indexes(tmp_path):
    samples.photos(tmp_path / "photos", 20, names=["holiday"])
    samples.picture("blue").save(tmp_path / "photos" / "loose.png")
    train = ["train", "--dataset", tmp_path / "photos", "--preset", "digits", "--freeze"]
    train += ["--out", tmp_path / "run"]
    assert "--loss itq" in samples.hhf(*train).err
    result = samples.hhf(*train, "--loss", "itq", "--bits", 8)
    assert "2 queries in 19 items, with no labels" in result.out
    assert samples.hhf("evaluate", tmp_path / "run").out == result.out
    page = (tmp_path / "run" / "report.html").read_text()
    assert "Neighbours kept by the code" in page
    assert "mAP" not in page
    gallery = hhf_jax.Gallery.build(
        tmp_path / "photos", tmp_path / "i", hhf_jax.load(tmp_path / "run")
    )
    assert gallery.contents.fit.blend.code_weight < 1


def test_what_needs_labels_says_so(tmp_path):
    for settings in (
        {"loss": "csq"},
        {"loss": "itq", "protocol": "unseen"},
        {"loss": "sdc", "patience": 2},
    ):
        with pytest.raises(InputError, match="no labels"):
            hhf_jax.train((VECTORS, None), tmp_path, **settings)


def test_the_nearest_by_cosine_are_found_across_chunks(monkeypatch):
    monkeypatch.setattr(neighbours, "AT_ONCE", 64)
    found = neighbours.by_cosine(VECTORS[:9], Embeddings(VECTORS), np.arange(100, 400), 10)
    cosines = VECTORS[:9] @ VECTORS[100:].T / np.linalg.norm(VECTORS[100:], axis=1)
    np.testing.assert_array_equal(np.sort(found), np.sort(np.argsort(-cosines)[:, :10]))
    assert neighbours.kept(np.array([[1, 2, 3, 4]]), np.array([[4, 9, 1, 8]])) == 0.5


@pytest.mark.parametrize("loss", ["itq", "sdc"])
def test_an_embedding_s_length_changes_no_label_free_code(tmp_path, loss):
    vectors = 1 + np.random.default_rng(0).normal(size=(100, 32)).astype(np.float32)
    samples.train((vectors, None), tmp_path, loss=loss, bits=16, min_steps=0)
    encoder = hhf_jax.load(tmp_path)
    for scale in (1e-8, 40):
        np.testing.assert_allclose(
            encoder.encode(scale * vectors), encoder.encode(vectors), atol=1e-4
        )


def test_itq_on_few_wide_items_finds_their_axes_without_a_square_of_their_width():
    rng = np.random.default_rng(0)
    centred = rng.normal(size=(10, 200_000))  # the square would take 320 GB
    centred -= centred.mean(0)
    for bits in (4, 16):
        kernel = projections.itq(centred, bits, rng)
        np.testing.assert_allclose(kernel.T @ kernel, np.eye(bits), atol=1e-6)
        variances = np.linalg.svd(centred, compute_uv=False) ** 2
        assert ((centred @ kernel) ** 2).sum() == pytest.approx(variances[:bits].sum())
