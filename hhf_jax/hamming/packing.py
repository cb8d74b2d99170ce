"""Codes as uint32 words. As little-endian bytes, the words are `numpy.packbits` of the bits."""

from functools import reduce
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhf_jax import arrays, dispatch
from hhf_jax.arrays import AnyArray
from hhf_jax.errors import InputError

MAX_BITS = 4096
BitOrder = Literal["big", "little"]


def pack(codes: AnyArray) -> Array:
    """Pack real, ±1 or boolean codes [N, K] into words [N, ⌈K/32⌉]. 0 counts as +1.

    >>> pack(np.array([[0.3, -2.0, 0.0]])).tolist()  # 0b10100000
    [[160]]
    """
    return jax.device_put(pack_signs(codes))


def pack_signs(codes: AnyArray, name: str = "codes") -> AnyArray:
    """Pack as `pack` does, but leave the words on the host or device where they were computed."""
    codes = dispatch.host_view(arrays.as_array(codes, name))
    arrays.check_codes(codes, name)
    if codes.shape[1] > MAX_BITS:
        raise InputError(f"{name} has {codes.shape[1]} bits, and the limit is {MAX_BITS}.")
    if codes.size and codes.dtype != bool and not dispatch.tracing(codes):
        if (least := codes.min()) != least:
            raise InputError(f"{name} holds NaN, which has no sign. Check the network's outputs.")
        if least >= 0 or codes.dtype == np.int8:
            arrays.check_signs(codes, name)
    return pack_flags(codes if codes.dtype == bool else codes >= 0)


def pack_flags(flags: AnyArray) -> AnyArray:
    xp: Any = np if isinstance(flags, np.ndarray) else jnp
    return _words(xp.packbits(flags, axis=1))


def _words(octets: AnyArray) -> AnyArray:
    padding = ((0, 0), (0, -octets.shape[1] % 4))
    if isinstance(octets, np.ndarray):
        return np.ascontiguousarray(np.pad(octets, padding)).view("<u4")
    return jnp.pad(octets, padding).view(jnp.uint32)


def unpack(packed: AnyArray, bits: int) -> Array:
    """Return ±1 codes [N, bits] as float32.

    >>> unpack(pack(np.array([[0.3, -2.0, 0.0]])), 3).tolist()
    [[1.0, -1.0, 1.0]]
    """
    _check_length(checked_words(packed, "packed").shape[1], 32, bits)
    flags = jnp.unpackbits(jnp.asarray(packed).view(jnp.uint8), axis=1, count=bits)
    return 2 * flags.astype(jnp.float32) - 1


def to_bytes(packed: AnyArray, bits: int, *, bitorder: BitOrder = "big") -> np.ndarray:
    """Return uint8 [N, ⌈bits/8⌉], as `numpy.packbits(codes >= 0, 1, bitorder=bitorder)` does.

    FAISS's binary indexes take this as it is, with d = 8·⌈bits/8⌉.
    """
    _check_length(checked_words(packed, "packed").shape[1], 32, bits)
    octets = np.ascontiguousarray(packed, "<u4").view(np.uint8)[:, : -(-bits // 8)]
    return _in_bit_order(octets, bitorder)


def from_bytes(octets: AnyArray, bits: int, *, bitorder: BitOrder = "big") -> Array:
    """Turn bytes back into packed words. This is the inverse of `to_bytes`."""
    octets = np.asarray(octets)
    if octets.ndim != 2 or octets.dtype != np.uint8:
        raise InputError(f"Bytes must be uint8 [items, bytes], not {octets.dtype} {octets.shape}.")
    _check_length(octets.shape[1], 8, bits)
    packed = _words(_in_bit_order(octets, bitorder))
    check_spare_bits(packed, bits)
    return jax.device_put(packed)


def check_spare_bits(packed: AnyArray, bits: int) -> None:
    _check_length(packed.shape[1], 32, bits)
    if (np.asarray(packed)[:, -1] & ~pack_flags(np.ones((1, bits), bool))[0, -1]).any():
        raise InputError(
            f"The codes have bits set beyond the first {bits}. Check length and order."
        )


def _in_bit_order(octets: np.ndarray, bitorder: BitOrder) -> np.ndarray:
    if bitorder not in ("big", "little"):
        raise InputError(f'bitorder is "big" or "little", not {bitorder!r}.')
    every_byte = np.arange(256, dtype=np.uint8)
    return np.packbits(np.unpackbits(every_byte), bitorder=bitorder)[octets]


def _check_length(width: int, unit: int, bits: int) -> None:
    if not 1 <= bits <= MAX_BITS or width != -(-bits // unit):
        raise InputError(f"Rows of {width} × {unit} bits do not hold {bits}-bit codes. Check bits.")


def distance(packed_queries: AnyArray, packed_database: AnyArray) -> Array:
    """Return all distances, as int32 [queries, database]. For large inputs, use `search`.

    >>> distance(pack(np.array([[1, 1, 1]])), pack(np.array([[1, 1, 1], [-1, 1, -1]]))).tolist()
    [[0, 2]]
    """
    queries, database = checked_pair(packed_queries, packed_database)
    return differing_bits(queries[:, None], database[None]).astype(jnp.int32)


def differing_bits(left: AnyArray, right: AnyArray) -> Array:
    """Return distances as uint32. The last axis holds the words, and the others broadcast."""
    words = range(left.shape[-1])  # unrolled, so that XLA vectorises over items and not words
    return reduce(jnp.add, [lax.population_count(left[..., w] ^ right[..., w]) for w in words])


def checked_words(packed: AnyArray, name: str) -> AnyArray:
    packed = arrays.as_array(packed)
    if packed.ndim != 2 or packed.dtype != np.uint32 or not 0 < packed.shape[1] <= MAX_BITS // 32:
        raise InputError(
            f"{name} must be uint32 [items, words], not {packed.dtype} {packed.shape}. Pass codes "
            "through hamming.pack, and bytes through hamming.from_bytes."
        )
    return packed


def checked_pair(queries: AnyArray, database: AnyArray) -> tuple[AnyArray, AnyArray]:
    queries, database = checked_words(queries, "queries"), checked_words(database, "database")
    if queries.shape[1] != database.shape[1]:
        raise InputError(
            f"The queries have {queries.shape[1]} words and the database {database.shape[1]}. "
            "Both must be codes of one length."
        )
    return queries, database
