from functools import partial

import jax
import numpy as np
import pytest

from hhf_jax import InputError, hamming
from hhf_jax.hamming import byte_tables, nearest
from tests import oracles

pytestmark = pytest.mark.usefixtures("strict_shapes")


def random_codes(count, bits, seed=0, distinct=None):
    rng = np.random.default_rng(seed)
    codes = rng.normal(size=(distinct or count, bits)).astype(np.float32)
    return codes[rng.integers(0, distinct, count)] if distinct else codes


def assert_exact(queries, database, k, search=hamming.search):
    found = search(hamming.pack(queries), hamming.pack(database), k)
    np.testing.assert_array_equal(found, oracles.search(queries, database, k))


@pytest.mark.parametrize("bits", [1, 12, 32, 33, 48, 255, 256, 4096])
def test_packing_keeps_signs_and_distances(bits):
    codes = random_codes(9, bits).round()
    packed = hamming.pack(codes)
    np.testing.assert_array_equal(jax.jit(hamming.pack)(codes), packed)
    np.testing.assert_array_equal(hamming.pack(codes >= 0), packed)
    np.testing.assert_array_equal(hamming.unpack(packed, bits), oracles.signs(codes))
    np.testing.assert_array_equal(hamming.distance(packed, packed), oracles.distances(codes, codes))
    for order in ("big", "little"):
        octets = hamming.to_bytes(packed, bits, bitorder=order)
        np.testing.assert_array_equal(octets, np.packbits(codes >= 0, axis=1, bitorder=order))
        np.testing.assert_array_equal(hamming.from_bytes(octets, bits, bitorder=order), packed)


@pytest.mark.parametrize(
    ("queries", "size", "bits", "k", "distinct"),
    [
        (1, 1, 1, 1, None),
        (3, 5000, 12, 10, None),
        (20, 700, 5, 900, None),  # k beyond the database
        (140, 40_000, 48, 7, 30),  # nested blocks, heavy ties, several devices
        (20, 9000, 256, 100, None),
        (20, 3000, 32, 5, 1),
        (1, 3000, 257, 10, None),
        (20, 2100, 1024, 10, 40),
        (3, 70, 4096, 100, None),
    ],
)
@pytest.mark.device
def test_search_is_exact(formulation, queries, size, bits, k, distinct):
    assert_exact(random_codes(queries, bits, 1), random_codes(size, bits, 0, distinct), k)


@pytest.mark.parametrize(("tables", "bits"), [(False, 64), (True, 64), (True, 200), (True, 256)])
def test_block_minima_are_exact_with_and_without_tables(monkeypatch, tables, bits):
    monkeypatch.setattr(byte_tables, "are_faster", lambda: tables)
    queries, items, size = random_codes(4, bits, 1), random_codes(1024, bits), 1000
    items[:32], items[size:] = (
        -queries[0],
        queries[1],
    )  # the furthest block, and the nearest padding
    expected = oracles.distances(items, queries)
    expected[size:] = 999
    packed = hamming.pack(queries)[None], hamming.pack(items)
    found = jax.jit(partial(nearest._block_minima))(*packed, size)
    np.testing.assert_array_equal(found, expected.reshape(32, 32, 4).min(1))


@pytest.mark.parametrize("count", [1, 20])
def test_padding_never_beats_the_furthest_item(count):
    assert_exact(-np.ones((count, 256)), np.ones((40, 256)), 40)


@pytest.mark.parametrize("tables", [False, True])
def test_long_codes_are_exact_across_segments_with_and_without_tables(monkeypatch, tables):
    monkeypatch.setattr(byte_tables, "are_faster", lambda: tables)
    monkeypatch.setattr("hhf_jax.hamming.long_codes.SEGMENT", 1024)
    bits = 544 + 32 * tables  # so that the two are compiled apart
    queries, database = random_codes(12, bits, 1), random_codes(2500, bits, 0, 300)
    database[:40] = -queries[0]  # the furthest that an item can be
    assert_exact(queries, database, 7)
    assert_exact(queries[:1], database, 2500)
    assert_exact(queries, database, 7, jax.jit(hamming.search, static_argnums=2))


def test_segments_merge_in_order_also_under_jit():
    queries, database = random_codes(2, 20, 1), random_codes(nearest.SEGMENT + 5, 20)
    database[-2:] = queries
    assert_exact(queries, database, 8)
    assert_exact(queries, database, 8, jax.jit(hamming.search, static_argnums=2))


def test_search_of_constants_works_inside_jit():
    packed = hamming.pack(random_codes(4, 40))
    assert jax.jit(lambda: hamming.search(packed, packed, 1)[1])().ravel().tolist() == [0, 1, 2, 3]


def test_empty_inputs_give_empty_results():
    some, none = hamming.pack(np.ones((3, 8))), hamming.pack(np.ones((0, 8)))
    assert hamming.search(some, none, 5)[1].shape == (3, 0)
    assert hamming.search(none, some, 5)[1].shape == (0, 3)


def test_new_sizes_do_not_compile_again(caplog):
    def search(queries, size):
        hamming.search(
            hamming.pack(random_codes(queries, 70)), hamming.pack(random_codes(size, 70)), 3
        )

    with jax.log_compiles():
        search(20, 1100)
        assert "Compiling" in caplog.text
        caplog.clear()
        search(27, 1900)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_search_lowers_for_accelerators(formulation, platform):
    shapes = [jax.ShapeDtypeStruct((count, 2), np.uint32) for count in (100, 50_000)]
    exported = jax.export.export(jax.jit(partial(hamming.search, k=10)), platforms=[platform])(
        *shapes
    )
    assert [out.shape for out in exported.out_avals] == [(100, 10)] * 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: hamming.pack(np.ones(4)), "must be .items, bits"),
        (lambda: hamming.pack(np.ones((1, 4097))), "limit is 4096"),
        (lambda: hamming.pack(np.ones((1, 4), np.uint8)), "no signs"),
        (lambda: hamming.pack(np.full((1, 4), np.nan)), "NaN"),
        (lambda: hamming.search(np.ones((1, 4)), np.ones((1, 4)), 1), "hamming.pack"),
        (lambda: hamming.search(np.ones((1, 1), "u4"), np.ones((1, 2), "u4"), 1), "one length"),
        (lambda: hamming.search(np.ones((1, 1), "u4"), np.ones((1, 1), "u4"), 0), "k must be"),
        (lambda: hamming.from_bytes(np.full((1, 2), 255, "u1"), 12), "beyond the first 12"),
        (lambda: hamming.from_bytes(np.zeros((1, 2), "u1"), 24), "24-bit"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
