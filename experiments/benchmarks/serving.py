"""Measure the search codes as another engine would use them.

candidates DATA [--run RUN]   how many of an engine's results hold the top ten of `hhf search`
onnx INDEX [--python PYTHON]  ONNX Runtime's bits and cold start, perhaps in another environment
export INDEX                  the time and memory of exporting a million items, and ten million
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import faiss
import numpy as np

import hhf_jax
from experiments.benchmarks import galleries, harness
from experiments.search_quality import Collection, pretrained, seen_and_unseen
from hhf_jax.data import images
from hhf_jax.encoding import detail
from hhf_jax.encoding.encoder import model_of
from hhf_jax.encoding.model import Model
from hhf_jax.evaluation.neighbours import kept
from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from hhf_jax.index import index_files
from hhf_jax.photos import model_choice
from hhf_jax.system import runtime

QUERIES = 300
COUNTS = (10, 30, 100, 300, 1000)
ONNX_PROGRAM = """
import sys, numpy as np, onnxruntime
session, pixels = onnxruntime.InferenceSession(sys.argv[1]), np.load(sys.argv[2], "r")
count, size = map(int, sys.argv[3:])
for start in range(0, count, size):
    images = np.array(pixels[start : min(start + size, count)])
    (values,) = session.run(["search_code"], {"images": images})
    sys.stdout.buffer.write(np.packbits(values >= 0, 1).tobytes())
"""


class Coded:
    """A database under our two codes, whose detail code is fitted to `sample`."""

    def __init__(
        self, head: Callable, label_free: bool, sample: np.ndarray, items: np.ndarray
    ) -> None:
        self.blend = detail.blend(label_free)
        spread = sample[: detail.sample_size(sample.shape[1])]
        self.halves = head, detail.Detail.fitted(spread, self.blend)
        self.words = [np.asarray(pack_flags(half(items) >= 0)) for half in self.halves]
        self.table = weighted.Table(*self.words)
        self.flat = faiss.IndexBinaryFlat(32 * sum(x.shape[1] for x in self.words))
        self.flat.add(np.hstack(self.words).view(np.uint8))

    def search(self, queries: np.ndarray) -> np.ndarray:
        values = zip(*(half(queries) for half in self.halves), strict=True)
        return np.stack([self.table.nearest(c, d, self.blend, 10)[0] for c, d in values])

    def hamming(self, queries: np.ndarray, k: int = 10) -> np.ndarray:
        words = np.hstack([pack_flags(half(queries) >= 0) for half in self.halves])
        return self.flat.search(words.view(np.uint8), k)[1]

    def reranked(self, queries: np.ndarray, count: int) -> np.ndarray:
        """Rank an engine's `count` nearest as `among` does."""
        found = []
        values = (half(queries) for half in self.halves)
        for rows, code, finer in zip(np.sort(self.hamming(queries, count)), *values, strict=True):
            table = weighted.Table(*(words[rows] for words in self.words))
            found.append(rows[table.nearest(code, finer, self.blend, 10)[0]])
        return np.stack(found)


def collection_of(args: argparse.Namespace) -> Collection:
    model = model_of(hhf_jax.load(args.run)) if args.run else pretrained(model_choice.BACKBONE)
    return Collection.read(args.source, args.data_dir, False, model)


def candidates(args: argparse.Namespace) -> None:
    """With no --run, a head is trained on three quarters of the classes, and the rest search."""
    whole = collection_of(args)
    queries, (items, *_) = whole.sides()
    plain = replace(whole.model.architecture, bits=model_choice.BITS, hidden=(), code_norm=False)
    backbone = Model(plain, whole.model.variables)
    untrained = model_choice.fitted(backbone, items[: detail.SAMPLE]).head
    cases = {"no run": (untrained, queries.features)}
    if args.run:
        cases["the run"] = whole.model.head, queries.features
    else:
        seen, unseen = seen_and_unseen(whole)
        run = hhf_jax.train(seen.side(seen.split.train)[:2], args.scratch / "run")
        cases["a run on other classes"] = model_of(run.encoder).head, unseen.sides()[0].features
    print(f"Of {len(items):,} items, with {COUNTS} candidates:")
    for name, (head, asked) in cases.items():
        coded = Coded(head, head is untrained, items, items)
        asked = asked[:QUERIES]
        best = coded.search(asked)
        print(name, *(f"{kept(coded.reranked(asked, n), best):.3f}" for n in COUNTS), flush=True)


def onnx(args: argparse.Namespace) -> None:
    contents = index_files.read(Path(args.source))
    gallery = hhf_jax.Gallery(args.source)
    assert contents.model and contents.root
    paths = [contents.root / x for x in contents.ids[:64]]
    body = contents.model.extractor
    pixels = [images.read(path, body.size, body.backbone.resampling) for path in paths]
    np.save(inputs := args.scratch / "pixels.npy", pixels)
    gallery.export(model := args.scratch / "model.onnx")

    def run(python: str, *words: object) -> bytes:
        return subprocess.check_output([python, *map(str, words)], stderr=subprocess.DEVNULL)

    theirs = partial(run, args.python, "-c", ONNX_PROGRAM, model, inputs)
    expected = np.unpackbits(gallery.encode(paths))
    for size in (1, 7, 64):
        same = np.unpackbits(np.frombuffer(theirs(len(paths), size), np.uint8)) == expected
        print(f"In batches of {size}, {same.mean():.5f} of the bits agree.", flush=True)
    ours = partial(run, sys.executable, "-m", "hhf_jax", "search", args.source, paths[0])
    turns = [[harness.seconds(work) for work in (partial(theirs, 1, 1), ours)] for _ in range(3)]
    print("Cold starts of ONNX Runtime and ours:", *map(harness.duration, np.median(turns, 0)))


def export(args: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    contents = index_files.read(Path(args.source))
    for count in (10**6, 10**7):
        ids = np.array([f"2024/album {n // 1000}/IMG_{n}.jpg" for n in range(count)], object)
        words = rng.integers(0, 2**32, (count, 2 + detail.WORDS), np.uint32)
        padded = replace(contents, ids=ids, codes=words[:, :2], details=words[:, 2:], stamps=None)
        index_files.write(folder := args.scratch / "index", padded)
        for kind in ("parquet", "tsv", "csv", "npz")[: 4 if count == 10**6 else 1]:
            line = "export", folder, "--out", args.scratch / f"codes.{kind}"
            print(
                f"{count:,} to {kind}: {galleries.command(*line, cache=args.scratch)}", flush=True
            )


MEASURES = {work.__name__: work for work in (candidates, onnx, export)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=MEASURES)
    parser.add_argument(
        "source", help="a data set, perhaps with @ and its label column, or an index"
    )
    for flag in ("--data-dir", "--run"):
        parser.add_argument(flag)
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    runtime.prepare()
    with tempfile.TemporaryDirectory() as temporary:
        arguments.scratch = Path(temporary)
        MEASURES[arguments.measure](arguments)
