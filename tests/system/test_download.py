import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from hhf_jax import InputError
from hhf_jax.system import download
from tests.samples import flaky_server

CONTENT = bytes(range(256)) * 4
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 1)
    return lambda server: download.fetch(server.url, SHA256, tmp_path / "file", "").read_bytes()


@pytest.mark.parametrize(
    ("faults", "resumes", "starts"),
    [
        (["stall"], True, [0, 512]),
        (["cut"] * 4, True, [0, 512, 768, 896, 960]),
        ([503, 429], True, [0, 0, 0]),
        (["cut"], False, [0, 512]),
    ],
)
def test_a_download_outlasts_passing_faults(fetch, faults, resumes, starts):
    with flaky_server(CONTENT, faults, resumes=resumes) as server:
        assert fetch(server) == CONTENT
    assert server.starts == starts


def test_a_download_that_gives_up_is_carried_on_by_the_next(fetch, tmp_path):
    with flaky_server(CONTENT, ["cut", 503, 503]) as server:
        with pytest.raises(InputError, match="Try again"):
            fetch(server)
        assert not (tmp_path / "file").exists()
        assert fetch(server) == CONTENT
    assert server.starts == [0, 512, 512, 512]


def test_a_missing_file_is_asked_for_once(fetch):
    with flaky_server(CONTENT, [404]) as server, pytest.raises(InputError, match="Not Found"):
        fetch(server)
    assert server.starts == [0]


@pytest.mark.parametrize(
    ("earlier", "starts"), [(b"another file", [12, 0]), (CONTENT, [1024])], ids=["other", "whole"]
)
def test_what_an_earlier_download_left_is_checked(fetch, tmp_path, earlier, starts):
    (tmp_path / ".file.download").write_bytes(earlier)
    with flaky_server(CONTENT, []) as server:
        assert fetch(server) == CONTENT
    assert server.starts == starts


def test_eight_tasks_share_one_download(fetch):
    with flaky_server(CONTENT, ["stall"]) as server, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fetch, [server] * 8)) == [CONTENT] * 8
    assert server.starts == [0, 512]
