"""Time whole commands, from start to exit, beside the programs that a user would write instead.

    python -m experiments.benchmarks.waits EMBEDDINGS.npz PHOTOS

The file holds `embeddings` and `labels`, in a random order. PHOTOS is a folder of JPEGs. Each of
our commands runs once to fill the cache of compiled programs, and then the two sides run in turn.
"""

import argparse
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.peer_programs import QUERIES

PEER = Path(__file__).with_name("peer_programs.py")
TRAIN = "--dataset split.npz --out run"
# Each row has its peer's name, our command, and the peer's. A search needs the row above it.
ROWS = {
    "Training and scoring a head": ("PyTorch", f"train {TRAIN} --bits 12", "train_heads all.npz"),
    "A grid of four such cells": (
        "PyTorch",
        f"compare {TRAIN} --bits 12 --seeds 4 --losses hhf-proxy-nca --wide-bits 256",
        "train_heads all.npz 4",
    ),
    "Fitting and scoring ITQ": ("FAISS", f"train {TRAIN} --loss itq --bits 64", "itq all.npz"),
    "Scoring a file of codes": ("NumPy", "evaluate codes.npz", "score codes.npz"),
    "Indexing embeddings": (
        "FAISS's PQ",
        "index all.npz --out vectors",
        "index_embeddings all.npz pq",
    ),
    "One search of them": ("FAISS's PQ", "search vectors one.npy", "search_embeddings pq one.npy"),
    "Indexing pictures": (
        "`transformers`",
        "index photos --out gallery",
        "index_pictures photos features.npy",
    ),
    "One search of those": (
        "`transformers`",
        "search gallery query.jpg",
        "search_pictures features.npy query.jpg",
    ),
    "Exporting their model": ("PyTorch", "export gallery --out a.onnx", "export_model b.onnx"),
}


def write_inputs(embeddings: Path, photos: Path) -> None:
    """Write the files that the commands name into the working folder."""
    given = np.load(embeddings)
    vectors, labels = given["embeddings"], given["labels"]
    np.savez("all.npz", embeddings=vectors, labels=labels)
    roles = np.where(np.arange(len(labels)) < QUERIES, "query", "train")
    np.savez("split.npz", embeddings=vectors, labels=labels, split=roles)
    np.save("one.npy", vectors[:1])
    codes = (vectors - vectors.mean(0))[:, :48]
    np.savez(
        "codes.npz",
        query_codes=codes[:QUERIES],
        database_codes=codes[QUERIES:],
        query_labels=labels[:QUERIES],
        database_labels=labels[QUERIES:],
    )
    shutil.copytree(photos, "photos")
    shutil.copy(min(photos.rglob("*.jpg")), "query.jpg")


def our_seconds(command: str) -> float:
    words = shlex.split(command)
    if "--out" in words:  # or the command would find its work done
        out = Path(words[words.index("--out") + 1])
        shutil.rmtree(out) if out.is_dir() else out.unlink(missing_ok=True)
    shutil.rmtree(Path(os.environ["HHF_CACHE"], "features"), ignore_errors=True)
    return _seconds(["-m", "hhf_jax", *words])


def _seconds(words: list[str]) -> float:
    start = time.perf_counter()
    ended = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False)
    if ended.returncode:
        sys.exit(f"{shlex.join(words)} failed:\n{ended.stderr}")
    return time.perf_counter() - start


def main(args: argparse.Namespace) -> None:
    sources = args.embeddings.absolute(), args.photos.absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["HHF_CACHE"] = str(Path(folder, "cache"))
        write_inputs(*sources)
        print("| Work | Peer | Our first time | Our time | Their time | Ours over theirs |")
        print("|---|---|---|---|---|---|")
        for name, (peer, ours, theirs) in ROWS.items():
            first = our_seconds(ours)
            turns = [
                (our_seconds(ours), _seconds([str(PEER), *theirs.split()]))
                for _ in range(args.turns)
            ]
            our_time, their_time = map(statistics.median, zip(*turns, strict=True))
            times = " | ".join(f"{x:.1f} s" for x in (first, our_time, their_time))
            print(f"| {name} | {peer} | {times} | {our_time / their_time:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("embeddings", type=Path)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--turns", type=int, default=3, help="timed runs of each side (3)")
    main(parser.parse_args())
