"""The recipes of docs/databases.md. `make test-engines` installs what the last three need."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import hhf_jax
from tests import samples
from tests.photos.test_gallery import add_scenes, scene
from tests.test_manual import commands

PAGE = (samples.ROOT / "docs" / "databases.md").read_text()
SECTIONS = {x.partition("\n")[0]: x for x in PAGE.split("\n## ")}
SHARED, RANKING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:2]
ODD_NAME = "albums/a\tb\\c 'é\n.png"
POSTGRES = os.environ.get("HHF_TEST_POSTGRES")
engines = pytest.mark.skipif(not POSTGRES, reason="run make test-engines")


def recipe(heading):
    return re.search(r"```python\n(.*?)```", SECTIONS[heading], re.DOTALL)[1]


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
    exec(SHARED, found := {})
    return found


def assert_ranks_as_a_search(names, among=None):
    assert len(names["candidates"]) == 100
    exec(RANKING, names)
    assert names["best"][:3] == names["gallery"].search("query.jpg", 3, among=among)[0]
    assert names["best"][0].path.as_posix().endswith(ODD_NAME)


def test_faiss(names):
    exec(recipe("FAISS"), names)
    assert_ranks_as_a_search(names)


def test_onnx_runtime_needs_no_jax(names):
    program = f"{recipe('ONNX Runtime')}\nimport sys; print('jax' in sys.modules, *code)"
    command = ["-c", f"import os; os.chdir({os.getcwd()!r})\n{program}"]
    with samples.spawn(*command, stdout=subprocess.PIPE) as process:
        assert process.stdout.read().split() == ["False", *map(str, names["code"])]


@engines
def test_lancedb(names):
    exec(recipe("LanceDB"), names)
    assert_ranks_as_a_search(names)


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
    exec(recipe("pgvector"), names)
    assert_ranks_as_a_search(names, "albums")
    with names["psycopg"].connect() as db:
        stored = dict(db.execute("SELECT path, search_code::text FROM pictures"))
    for row in names["table"].to_pylist():
        assert stored[row["path"]] == "".join(f"{byte:08b}" for byte in row["search_code"])


@engines
def test_two_ray_workers_give_the_codes_of_one_process(names, monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    with ray.init(num_cpus=4, include_dashboard=False, _node_ip_address="127.0.0.1"):
        exec(recipe("Ray Data"), names)
    ours, theirs = (table.sort_by("path") for table in (names["table"], pq.read_table("codes")))
    assert theirs["path"] == ours["path"]
    np.testing.assert_equal(theirs["search_code"].to_pylist(), ours["search_code"].to_pylist())
