"""Exact top-k search against FAISS's IndexBinaryFlat, in the faster of its two modes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import faiss
import numpy as np

from experiments.benchmarks.harness import Case, instruction_sets
from hhf_jax import hamming

SIZE = 1 << 20


def cases(real_codes: tuple[np.ndarray, np.ndarray] | None) -> Iterator[Case]:
    """Yield the comparisons. `real_codes` are a trained run's queries and database."""
    rng = np.random.default_rng(0)
    plan = [(64, 1000, 10), (64, 1000, 100), (16, 1000, 10), (128, 1000, 10)]
    plan += [(256, 1000, 10), (1024, 1000, 10), (1024, 1, 10), (64, 1000, 1000), (64, 1, 10)]
    for bits, count, k in plan:
        queries, database = (rng.integers(0, 256, (n, bits // 8), np.uint8) for n in (count, SIZE))
        name = f"Top-{k:,}, {count:,} × 2²⁰, {bits} bits"
        yield _case(name, queries, database, bits, k)
    if real_codes:
        queries, database = (np.packbits(codes >= 0, axis=1) for codes in real_codes)
        bits = real_codes[0].shape[1]
        repeated = database[rng.integers(0, len(database), SIZE)]
        name = f"Top-100, 1,000 × 2²⁰ drawn from a run's {bits}-bit codes"
        yield _case(name, queries[:1000], repeated, bits, 100)


def cases_with_avx2_alone() -> Iterator[Case]:
    """Hold FAISS to AVX2, as `peers.py` holds XLA, to imitate a CPU that lacks AVX-512."""
    if "avx2" not in instruction_sets():
        return
    faiss.SIMDConfig.set_level(faiss.SIMDLevel_AVX2)
    rng = np.random.default_rng(0)
    for bits, k in (64, 10), (64, 100), (256, 10):
        queries, database = (rng.integers(0, 256, (n, bits // 8), np.uint8) for n in (1000, SIZE))
        yield _case(f"Top-{k}, 1,000 × 2²⁰, {bits} bits, AVX2 alone", queries, database, bits, k)


def _case(name: str, queries: np.ndarray, database: np.ndarray, bits: int, k: int) -> Case:
    index: Any = faiss.IndexBinaryFlat(8 * database.shape[1])
    index.add(database)

    def theirs(use_heap: bool) -> Any:
        index.use_heap = use_heap
        return index.search(queries, k)

    def agree(ours: Any, other: Any) -> None:
        """Check our indices by their distances, since FAISS orders ties in its own way."""
        np.testing.assert_array_equal(ours[0], other[0])
        np.testing.assert_array_equal(
            np.bitwise_count(database[ours[1]] ^ queries[:, None]).sum(2), ours[0]
        )

    packed = [hamming.from_bytes(x, bits) for x in (queries, database)]
    ours = partial(hamming.search, packed[0], packed[1], k)
    peers: Any = {"FAISS, heap": partial(theirs, True), "FAISS, counting": partial(theirs, False)}
    return Case(name, ours, peers, agree, calls=1 if len(queries) > 1 else 200)
