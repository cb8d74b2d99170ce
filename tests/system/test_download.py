"""Downloads from a loopback server that fails as real ones do."""

import contextlib
import hashlib
import http.server
import os
import threading

import pytest

from hhf_jax.system import download

CONTENT = bytes(range(256)) * 1000
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@contextlib.contextmanager
def failing(*faults, takes_ranges=True):
    """The URL of a server, and where each request started. A fault is a status, or "cut"."""
    pending, starts = list(faults), []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if takes_ranges else 0
            starts.append(start)
            fault = pending.pop(0) if pending else None
            if isinstance(fault, int):
                return self.send_error(fault)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(CONTENT) - start))
            self.end_headers()
            self.wfile.write(CONTENT[start : start + 50_000] if fault else CONTENT[start:])

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/file", starts
        server.shutdown()


def test_a_download_outlasts_a_503_and_resumes_after_each_cut(tmp_path):
    with failing(503, "cut", "cut", "cut") as (url, starts):
        download.fetch(url, tmp_path / "file", SHA256)
    assert starts == [0, 0, 50_000, 100_000, 150_000]
    assert (tmp_path / "file").read_bytes() == CONTENT
    (tmp_path / "usual").touch()
    assert os.stat(tmp_path / "file").st_mode == os.stat(tmp_path / "usual").st_mode


def test_what_arrived_before_giving_up_serves_the_next_command(tmp_path):
    with failing("cut", 503, 503) as (url, starts):
        with pytest.raises(OSError, match="503"):
            download.fetch(url, tmp_path / "file", SHA256)
        download.fetch(url, tmp_path / "file", SHA256)
    assert starts[-1] == 50_000


def test_a_server_without_ranges_starts_again_and_a_404_is_final(tmp_path):
    with failing("cut", takes_ranges=False) as (url, _):
        download.fetch(url, tmp_path / "file", SHA256)
    assert (tmp_path / "file").read_bytes() == CONTENT
    with failing(404) as (url, starts), pytest.raises(OSError, match="404"):
        download.fetch(url, tmp_path / "other", SHA256)
    assert starts == [0]
