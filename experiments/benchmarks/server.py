"""Latency of `hhf serve` on a million items, and its answers and memory under load, on loopback.

python -m experiments.benchmarks.server RUN PHOTOS
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx
import numpy as np

import hhf_jax
from experiments.benchmarks import harness
from experiments.benchmarks.galleries import padded_index
from hhf_jax.photos.server.handlers import item_id

PHOTOS = 40
CLIENTS = 16
SECONDS = 60
K = 10
Upload = tuple[bytes, list[int]]  # a photo, and the rows that are its right answer


def build(run: Path, photos: Path, folder: Path) -> list[Upload]:
    """Make the index, and return photos with the answers that a search gives for each alone."""
    gallery = padded_index(photos, folder, hhf_jax.load(run))
    contents = [gallery.path(row).read_bytes() for row in range(PHOTOS)]
    return [
        (
            contents[row],
            [item_id(gallery.name(match.row)) for match in gallery.rank(query, K, "similar")],
        )
        for row, query in gallery.queries.of_pictures(contents)
    ]


def request(client: httpx.Client, uploads: list[Upload], kind: str, row: int) -> tuple[str, float]:
    photo, answer = uploads[row]
    bodies = {"upload": photo, "truncated": photo[:100], "junk": photo[::-1]}
    body = bytes(33 << 20) if kind == "oversized" else bodies.get(kind)
    start = time.perf_counter()
    if kind == "click":
        response = client.get(f"/api/items/{answer[0]}/neighbors?k={K}")
    else:
        response = client.post(f"/api/search?k={K}", content=body)
    elapsed = time.perf_counter() - start
    right = response.status_code == {"upload": 200, "click": 200, "oversized": 413}.get(kind, 400)
    if right and response.status_code == 200:
        right = [match["id"] for match in response.json()["results"]] == answer
    return f"{kind}: {response.status_code} {'right' if right else 'WRONG'}", elapsed


def client_loop(url: str, uploads: list[Upload], seed: int) -> list[tuple[str, float]]:
    rng = np.random.default_rng(seed)
    end = time.monotonic() + SECONDS
    outcomes = []
    kinds = ["upload"] * 24 + ["click"] * 15 + ["truncated", "junk"] * 5 + ["oversized"]
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        while time.monotonic() < end:
            outcomes.append(
                request(client, uploads, rng.choice(kinds), int(rng.integers(len(uploads))))
            )
    return outcomes


def percentiles(outcomes: list[tuple[str, float]], kind: str) -> str:
    median, tail = np.percentile([s for name, s in outcomes if name.startswith(kind)], [50, 95])
    return f"{kind}: median {harness.duration(median)}, 95th percentile {harness.duration(tail)}"


def load_test(url: str, uploads: list[Upload], process: int) -> None:
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        alone = [
            request(client, uploads, kind, row)
            for row in range(len(uploads))
            for kind in ("upload", "click")
        ]
    with ThreadPoolExecutor(CLIENTS) as pool:
        pending = pool.map(partial(client_loop, url, uploads), range(CLIENTS))
        memory = []
        for _ in range(6):
            time.sleep(SECONDS / 6)
            memory.append(harness.resident("VmRSS", process) >> 20)
        loaded = [outcome for outcomes in pending for outcome in outcomes]
    for name, outcomes in {"One client": alone, f"{CLIENTS} clients": loaded}.items():
        print(name, percentiles(outcomes, "upload"), percentiles(outcomes, "click"), sep="\n  ")
    counts = Counter(name for name, _ in alone + loaded)
    print(f"{dict(counts)}\nResident MB through the minute: {memory}")
    if any("WRONG" in name for name in counts):
        sys.exit("The server gave wrong answers.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Path)
    parser.add_argument("photos", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        uploads = build(args.run, args.photos, Path(folder))
        command = [sys.executable, "-m", "hhf_jax", "serve", folder, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout is not None
                load_test(server.stdout.readline().split()[-1], uploads, server.pid)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
