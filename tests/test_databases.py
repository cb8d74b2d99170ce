"""The recipes of docs/databases.md. `make test-engines` installs what the marked tests need."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow.parquet as pq
import pytest

import hhf_jax
from tests import samples
from tests.photos.test_gallery import add_scenes, scene
from tests.test_manual import commands

PAGE = (samples.ROOT / "docs" / "databases.md").read_text()
SECTIONS = {x.partition("\n")[0]: x for x in re.split("\n##+ ", PAGE)}
ODD_NAME = "albums/a\tb\\c 'é\n.png"
POSTGRES = os.environ.get("HHF_TEST_POSTGRES")
engines = pytest.mark.skipif(not POSTGRES, reason="run make test-engines")


def recipe(heading, number=0):
    return re.findall(r"```python\n(.*?)```", SECTIONS[heading], re.DOTALL)[number]


@pytest.fixture(scope="module")
def exported(tmp_path_factory, photo_run):
    folder = tmp_path_factory.mktemp("shop")
    add_scenes(add_scenes(folder / "photos", range(100)) / "albums", range(100, 250))
    scene(250).save(folder / "photos" / ODD_NAME)
    scene(250).resize((400, 300)).save(folder / "query.jpg")
    hhf_jax.Gallery.build(folder / "photos", folder / "photos.index", hhf_jax.load(photo_run[0]))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for arguments in commands(re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1]):
            assert samples.hhf(*arguments).status == 0
        yield folder


@pytest.fixture
def names(exported):
    exec(recipe("The query, with ONNX Runtime") + recipe("Other engines"), found := {})
    return found


def assert_ranks_as_a_search(best, among=None):
    """The recipes' query expansion is not rounded as a search's is, so near ties may swap."""
    found = hhf_jax.Gallery("photos.index").search("query.jpg", 10, among=among)[0]
    assert len({str(match.path) for match in found} & set(best)) >= 7
    assert best[0].endswith(ODD_NAME)


def test_faiss_and_a_stale_model(names):
    exec(recipe("FAISS") + recipe("Other engines", 1), names)
    assert_ranks_as_a_search(names["best"])
    names["rule"] = {"model_id": "another"}
    with pytest.raises(AssertionError, match="stale"):
        exec(recipe("Other engines", 1), names)


def test_the_whole_search_needs_no_jax(names):
    parts = [
        ("The query, with ONNX Runtime",),
        ("Other engines",),
        ("FAISS",),
        ("Other engines", 1),
    ]
    program = "".join(recipe(*part) for part in parts)
    program += "import sys; print('jax' in sys.modules, len(best), *np.packbits(values >= 0))"
    command = ["-c", f"import os; os.chdir({os.getcwd()!r})\n{program}"]
    (code,) = hhf_jax.Gallery("photos.index").encode("query.jpg")
    with samples.spawn(*command, stdout=subprocess.PIPE) as process:
        assert process.stdout.read().split() == ["False", "10", *map(str, code)]


@engines
def test_lancedb(names):
    exec(recipe("LanceDB") + recipe("Other engines", 1), names)
    assert_ranks_as_a_search(names["best"])


@pytest.fixture
def postgres(monkeypatch):
    """A server that listens only on a socket in its own folder. It refuses to run as root."""
    user = "nobody" if os.getuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777 if user else 0o700)

        def run(program, *words):
            command = [Path(POSTGRES, program), "-D", f"{folder}/data", *words]
            subprocess.run(command, check=True, user=user, cwd=folder)

        run("initdb", "--username=postgres", "--encoding=UTF8", "--no-sync")
        run("pg_ctl", "start", "-l", f"{folder}/log", "-o", f"-h '' -k {folder}")
        monkeypatch.setenv("PGHOST", folder)
        monkeypatch.setenv("PGUSER", "postgres")
        # So that even this small table is searched through HNSW.
        monkeypatch.setenv("PGOPTIONS", "-c enable_seqscan=off -c enable_sort=off")
        yield
        run("pg_ctl", "stop", "--mode=immediate")


@engines
def test_pgvector(names, postgres):
    exec(recipe("pgvector") + recipe("pgvector", 1), names)
    assert_ranks_as_a_search(names["best"], "albums")
    with names["psycopg"].connect() as db, pytest.raises(Exception, match="query is from stale"):
        db.execute(names["SEARCH"], names["query"] | {"model_id": "stale"})
    with names["psycopg"].connect() as db:
        stored = dict(db.execute("SELECT key, search_code::text FROM items"))
    for row in names["table"].to_pylist():
        assert stored[row["path"]] == "".join(f"{byte:08b}" for byte in row["search_code"])


def ranked_in_postgres(vectors, ids, *flags):
    """Index and export these, and return the recipe's names after a search for the first."""
    np.savez("e.npz", embeddings=vectors, id=ids)
    samples.hhf("index", "e.npz", "--out", "index", *flags)
    for name in ("codes.tsv", "model.onnx"):
        samples.hhf("export", "index", "--out", name)
    session = onnxruntime.InferenceSession("model.onnx")
    _, bits, masks, weights, offset = (x[0] for x in session.run(None, {"embeddings": vectors[:1]}))
    names = {"bits": np.packbits(bits), "masks": np.packbits(masks, axis=1), "offset": offset}
    names |= {"weights": weights, "rule": session.get_modelmeta().custom_metadata_map}
    exec(recipe("pgvector") + recipe("pgvector", 1), names)
    return names


@engines
def test_pgvector_ranks_a_fitted_code_as_its_index_does(tmp_path, monkeypatch, postgres):
    monkeypatch.chdir(tmp_path)
    vectors = np.random.default_rng(0).normal(size=(90, 24)).astype(np.float32) + 0.5
    names = ranked_in_postgres(vectors, [f"x/albums/{n}" for n in range(90)])
    index = hhf_jax.Index.open("index")
    assert names["best"] == index.search(index.encoder.encode(vectors[0])).ids[0].tolist()


@engines
def test_a_narrow_filter_on_50_000_rows_fills_its_limit(tmp_path, monkeypatch, postgres):
    monkeypatch.chdir(tmp_path)
    vectors = np.random.default_rng(0).normal(size=(50_000, 24)).astype(np.float32)
    ids = [f"x/{'other' if n % 2000 else 'albums'}/{n}" for n in range(50_000)]
    names = ranked_in_postgres(vectors, ids, "--bits", 64)
    assert len(names["best"]) == 10 and all("/albums/" in key for key in names["best"])


@engines
def test_two_ray_workers_give_the_codes_of_one_process(names, monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    with ray.init(num_cpus=4, include_dashboard=False, _node_ip_address="127.0.0.1"):
        exec(recipe("Ray Data"), names)
    ours, theirs = (table.sort_by("path") for table in (names["table"], pq.read_table("codes")))
    assert theirs["path"] == ours["path"]
    np.testing.assert_equal(theirs["search_code"].to_pylist(), ours["search_code"].to_pylist())
