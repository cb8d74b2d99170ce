"""Measure the fitted code beside FAISS's quantisers, on the sets of `embedding_sets` or a .npy.

kept SET...       the share of the floats' top ten that each method keeps, also after rescoring
speed SET         encoding, and searching a million codes, beside OPQ
settings SET...   the share that is kept with other settings, among the fitting items alone
pictures SET      beside the two codes of a picture index, on labelled pictures such as grocery@2

Every method is fitted to 9,000 items or more, and is scored on 500 other queries among 50,000
others. A peer ranks by the cosine to its reconstructions, as we do, which is the best that it can.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any
from unittest import mock

import faiss
import jax
import numpy as np

import hhf_jax
from experiments import command
from experiments.benchmarks import embedding_sets, harness
from experiments.benchmarks.serving import Coded
from experiments.search_quality import Collection, pretrained
from hhf_jax import fitted, hamming
from hhf_jax.encoding.encoder import Encoder
from hhf_jax.evaluation.neighbours import kept
from hhf_jax.fitted.code import directions
from hhf_jax.index import embedding_files, ranking_terms
from hhf_jax.photos import model_choice

QUERIES = 500
DATABASE = 50_000
SIZES = (32, 64)  # bytes
OUR_SIZES = (16, 32, 48, 64, 128)
RESCORED = 40  # results that the floats put in order
CANDIDATES = (100, 300, 1000)
SETTINGS = {
    "code.ROUNDS": (1, 20, 48),
    "code.FLIPS": (1, 40),
    "code.LAST_GAIN": (1.6, 3.2),
    "fitting.STIFFNESS": (0.35, 1.2),
    "fitting.REFITS": (0, 6),
}


def parts(name: str, args: argparse.Namespace) -> list[np.ndarray]:
    """Return the queries, the database and the items to fit to."""
    vectors = directions(embedding_sets.load(name, args.data_dir, args.out).astype(np.float32))
    shuffled = np.random.default_rng(0).permutation(vectors)
    return np.split(shuffled, [QUERIES, QUERIES + DATABASE])


def nearest(queries: np.ndarray, database: np.ndarray, count: int = 10) -> np.ndarray:
    return faiss.knn(queries, directions(database), count, faiss.METRIC_INNER_PRODUCT)[1]


def our_index(sample: np.ndarray, database: np.ndarray, bits: int) -> hhf_jax.Index:
    encoder = Encoder(embedding_files.fitted_model(sample, bits))
    index = hhf_jax.Index(encoder)
    index.add(np.arange(len(database)), encoder.encode(database))
    return index


def top_ten(index: Any, queries: np.ndarray) -> np.ndarray:
    return index.search(index.encoder.encode(queries)).ids


def by_hamming(index: Any, queries: np.ndarray, count: int) -> np.ndarray:
    """Return the candidates that an engine finds with the ONNX model's `query_bits`."""
    code = fitted.FittedCode(**index.encoder.variables["batch_stats"]["head"]["fitted"])
    flags = ranking_terms.of_a_fitted_code(code, index.encoder.encode(queries))["query_bits"]
    return np.asarray(hamming.search(hamming.pack(flags), index.codes, count)[1])


def peer_ranking(
    recipe: str, size: int, queries: np.ndarray, database: np.ndarray, sample: np.ndarray
) -> np.ndarray:
    index: Any = faiss.index_factory(sample.shape[1], recipe, faiss.METRIC_L2)
    index.train(sample)
    assert index.sa_code_size() == size
    if "RaBitQ" in recipe:  # it has an estimate of its own
        index.add(database)
        return index.search(queries, RESCORED)[1]
    return nearest(queries, index.sa_decode(index.sa_encode(database)), RESCORED)


def peer_recipes(size: int, width: int) -> dict[str, str]:
    bits = 8 * (size - 8)  # RaBitQ has a bit for each dimension, and stores 8 more bytes
    return {
        "OPQ": f"OPQ{size},PQ{size}np",
        "PQ": f"PQ{size}np",
        "RaBitQ": f"{'PCAR' if bits <= width else 'RR'}{bits},RaBitQ",
    }


def measure_kept(args: argparse.Namespace) -> None:
    print(f"| Set | Method | Bytes | Kept | Rescoring {RESCORED} | Ours among {CANDIDATES} |")
    for name in args.sets:
        queries, database, sample = parts(name, args)
        show = partial(_show, name, nearest(queries, database))
        width = sample.shape[1]
        signs = hamming.search(hamming.pack(queries), hamming.pack(database), RESCORED)[1]
        show("Plain signs", width // 8, np.asarray(signs))
        for size in OUR_SIZES:
            index: Any = our_index(sample, database, 8 * size)
            ours = index.search(index.encoder.encode(queries), RESCORED).ids
            among = [kept(by_hamming(index, queries, x), ours[:, :10]) for x in CANDIDATES]
            show("Fitted", size, ours, *among)
        for size in () if args.ours_alone else SIZES:
            for method, recipe in peer_recipes(size, width).items():
                show(method, size, peer_ranking(recipe, size, queries, database, sample))


def _show(
    name: str, wanted: np.ndarray, method: str, size: int, ranked: np.ndarray, *more: float
) -> None:
    """Rescoring by the floats finds every true neighbour that is anywhere in `ranked`."""
    shares = kept(ranked[:, :10], wanted), kept(ranked, wanted), *more
    print(f"| {name} | {method} | {size} |", *(f"{x:.3f} |" for x in shares), flush=True)


def measure_speed(args: argparse.Namespace) -> None:
    queries, database, sample = parts(args.sets[0], args)
    print("| Work | Bytes | Our time | OPQ's time | Speed-up |")
    for size in SIZES:
        few = our_index(sample, database, 8 * size)
        encoder: Any = few.encoder
        ours = hhf_jax.Index(encoder)
        ours.add(np.arange(10**6), np.resize(few.codes, (10**6, size // 4)))
        theirs: Any = faiss.index_factory(sample.shape[1], f"OPQ{size},PQ{size}np")
        rotation: Any = faiss.downcast_VectorTransform(theirs.chain.at(0))
        rotation.niter = 1  # how well it is trained changes no speed
        theirs.train(sample)
        faiss.downcast_index(theirs.index).add_sa_codes(
            np.resize(theirs.sa_encode(database), (10**6, size))
        )
        cases: dict[str, list[Callable[[], Any]]] = {
            "Encoding 20,000": [
                partial(f, database[:20_000]) for f in (encoder.encode, theirs.sa_encode)
            ]
        }
        for count in (1, 500):
            asked = queries[:count]
            sides = [partial(top_ten, ours, asked), partial(theirs.search, asked, 10)]
            cases[f"Top-10 of {count} in a million"] = list(sides)
        for name, (our_work, their_work) in cases.items():
            our_work()
            turns = [[harness.seconds(x) for x in (our_work, their_work)] for _ in range(3)]
            times = np.median(turns, 0)
            cells = [name, str(size), *map(harness.duration, times), f"{times[1] / times[0]:.2f}×"]
            print(f"| {' | '.join(cells)} |", flush=True)


def measure_settings(args: argparse.Namespace) -> None:
    for name in args.sets:
        sample = parts(name, args)[2]
        queries, database, sample = np.split(sample, [QUERIES, QUERIES + 3000])
        wanted = nearest(queries, database)
        changes = [(None, 0), *((key, x) for key, values in SETTINGS.items() for x in values)]
        for (key, value), size in product(changes, SIZES):
            jax.clear_caches()
            patch = mock.patch(f"hhf_jax.fitted.{key}", value) if key else mock.MagicMock()
            with patch:
                index: Any = our_index(sample, database, 8 * size)
                share = kept(top_ten(index, queries), wanted)
            code = fitted.FittedCode(**index.encoder.variables["batch_stats"]["head"]["fitted"])
            error = np.square(fitted.decode(code, hamming.unpack(index.codes, 8 * size)) - database)
            shown = f"{key} = {value}" if key else "as it is"
            print(f"| {name} | {size} | {shown} | {share:.3f} | {error.sum(1).mean():.4f} |")


def measure_pictures(args: argparse.Namespace) -> None:
    """Fit both kinds of code to the database, as an index does, and give each 64 bytes."""
    whole = Collection.read(args.sets[0], args.data_dir, True, pretrained(model_choice.BACKBONE))
    (queries, query_labels, _), (database, labels, _) = whole.sides()
    two_codes = Coded(model_choice.fitted(whole.model, database).head, True, database, database)
    index = our_index(database, database, 512)
    methods: dict[str, tuple[np.ndarray, Callable[[int], np.ndarray]]] = {
        "A picture's two codes": (two_codes.search(queries), partial(two_codes.hamming, queries)),
        "The fitted code": (top_ten(index, queries), partial(by_hamming, index, queries)),
    }
    print("| Code | Precision@10 | Neighbours kept | Its top ten among 30 candidates | 100 |")
    for name, (found, candidates) in methods.items():
        shares = [(labels[found] == query_labels[:, None]).mean()]
        shares.append(kept(found, nearest(directions(queries), database)))
        shares += [kept(candidates(count), found) for count in (30, 100)]
        print(f"| {name} |", *(f"{x:.3f} |" for x in shares), flush=True)


MEASURES = {
    "kept": measure_kept,
    "speed": measure_speed,
    "settings": measure_settings,
    "pictures": measure_pictures,
}
parser = command.parser(__doc__, "runs/embeddings")
parser.add_argument("measure", choices=MEASURES)
parser.add_argument("sets", nargs="+", metavar="SET", help="images, texts or a .npy file")
parser.add_argument("--ours-alone", action="store_true", help="with kept, train no peer")

if __name__ == "__main__":
    command.main(parser, lambda args: MEASURES[args.measure](args))
