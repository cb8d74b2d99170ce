import errno
import hashlib
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from hhf_jax import InputError
from hhf_jax.system import download, storage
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


@pytest.fixture
def pauses_after(fetch, monkeypatch):
    """Download from a server whose first answer has this Retry-After, and return the pauses."""

    def run(status, header):
        pauses, urlopen = [], urllib.request.urlopen

        def with_header(*arguments, **options):
            try:
                return urlopen(*arguments, **options)
            except urllib.error.HTTPError as error:
                error.headers["Retry-After"] = header
                raise

        monkeypatch.setattr(urllib.request, "urlopen", with_header)
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=pauses.append, time=lambda: 0))
        with flaky_server(CONTENT, [status]) as server:
            assert fetch(server) == CONTENT
        return pauses

    return run


@pytest.mark.parametrize(
    ("status", "header", "pause"),
    [
        (429, "120", 120),
        (503, " 7 ", 7),
        (429, "Thu, 01 Jan 1970 00:01:30 GMT", 90),
        (429, "Thu Jan  1 00:00:45 1970", 45),
        (429, "soon", 0),
        (429, "-5", 0),
    ],
)
def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(pauses_after, status, header, pause):
    assert pauses_after(status, header) == [pause]


def test_nobody_is_kept_waiting_for_an_hour(pauses_after):
    with pytest.raises(InputError, match="asks for a wait of 60 minutes"):
        pauses_after(429, "3600")


@pytest.mark.parametrize("fault", ["no folder", "full"])
def test_a_cache_that_cannot_be_written_still_gives_the_file(tmp_path, monkeypatch, capsys, fault):
    cache, append = tmp_path / "cache", download._append

    def filling_up(url, partial):
        append(url, partial)
        if partial.is_relative_to(cache):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")

    if fault == "full":
        monkeypatch.setattr(download, "_append", filling_up)
    else:
        cache.touch()  # which stops root too, as permissions would not
    monkeypatch.setenv("HHF_CACHE", str(cache))
    with flaky_server(CONTENT, []) as server:
        found = download.fetch(server.url, SHA256, storage.cache_folder("weights", fault), "")
        assert found.read_bytes() == CONTENT
        with pytest.raises(OSError):  # a folder that the user chose gets no stand-in
            monkeypatch.setenv("HHF_CACHE", str(tmp_path / "elsewhere"))
            download.fetch(server.url, SHA256, cache / "chosen", "")
    assert "Set HHF_CACHE" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*weights/*.download"))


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
