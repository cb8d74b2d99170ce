"""A picture's search code: its main code, padded to whole bytes, and then its detail code."""

from typing import Any

import numpy as np

from hhf_jax import hamming
from hhf_jax.encoding import detail
from hhf_jax.errors import InputError
from hhf_jax.index.index_files import Contents
from hhf_jax.models.variables import digest_of

LEAST_PICTURE_HEIGHT = 8


def model_id(contents: Contents) -> str | None:
    """Return the id that comparable search codes share: the model's, and the detail code's."""
    if contents.model is None or contents.fit is None:
        return contents.model.id if contents.model else None
    return f"{contents.model.id}-{digest_of(contents.fit.detail.variables)[:8]}"


def description(contents: Contents) -> dict[str, str]:
    """Return the metadata of an export."""
    counts = {"bits": contents.bits, "detail_bits": detail.BITS if contents.fit else 0}
    facts = {"model_id": model_id(contents) or "", "search_bits": width(contents), **counts}
    return {name: str(value) for name, value in facts.items()}


def width(contents: Contents) -> int:
    return -(-contents.bits // 8) * 8 + (detail.BITS if contents.fit else 0)


def stored(contents: Contents) -> np.ndarray:
    """Return the items' search codes, as packed uint8."""
    main = hamming.to_bytes(contents.codes, contents.bits)
    if contents.details is None:
        return main
    return np.hstack([main, np.ascontiguousarray(contents.details).view(np.uint8)])


def joined(code: Any, details: Any) -> Any:
    """Return real-valued search codes, of NumPy's arrays or JAX's. The padding is negative."""
    xp = code.__array_namespace__()
    padding = -xp.ones((*code.shape[:-1], -code.shape[-1] % 8), dtype=code.dtype)
    return xp.concat([code, padding, *([] if details is None else [details])], axis=-1)


def given(queries: Any, contents: Contents) -> np.ndarray | None:
    """Return the real values of queries that are search codes, or None if they are pictures.

    A picture has no negative value and two axes or more, so only a table of bytes is in doubt.
    """
    parts = queries if isinstance(queries, list | tuple) else [queries]
    if parts and all(isinstance(part, int) for part in parts):  # one code, as a database gives it
        parts = [parts]
    parts = [_as_bytes(part, width(contents)) for part in parts]
    if not parts or not all(_is_code(part, width(contents)) for part in parts):
        return None
    codes = []
    own = model_id(contents)
    for part in parts:
        if (maker := getattr(part, "model_id", None)) not in (None, own):
            raise InputError(
                f"This code is from the model {maker}, and the index's search codes are from "
                f"{own}. Encode the picture with this gallery."
            )
        part = np.atleast_2d(np.asarray(part))
        codes.append(2.0 * np.unpackbits(part, 1) - 1 if part.dtype == np.uint8 else part)
        if codes[-1].shape[1:] != (bits := width(contents),) or not np.isfinite(part).all():
            raise InputError(
                f"A search code of this index is {bits // 8} bytes of uint8, or {bits} finite "
                f"numbers, and not {part.dtype} {part.shape[1:]}. Encode with this gallery."
            )
    return np.concatenate(codes)


def _as_bytes(part: Any, bits: int) -> Any:
    """Return whole numbers as uint8, if they could be search codes, and all else as it is."""
    is_numbers = isinstance(part, list | tuple) and all(isinstance(x, int) for x in part)
    array = np.array(part) if is_numbers else part
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf" or not array.size:
        return part
    if array.ndim > 2 or array.shape[-1:] != (bits // 8,) or not np.isin(array, range(256)).all():
        return part
    return array.astype(np.uint8)


def _is_code(array: Any, bits: int) -> bool:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "uif":
        return False
    if array.ndim == 1 or hasattr(array, "model_id"):
        return True
    is_packed = array.shape[1:] == (bits // 8,) and array.dtype == np.uint8
    if is_packed and len(array) >= LEAST_PICTURE_HEIGHT:
        raise InputError(
            f"The uint8 array {array.shape} may be search codes or a grey picture. Give codes as "
            "list(array), or a picture as array[..., None]."
        )
    return is_packed or bool(array.shape[1:] == (bits,) and (array < 0).any())
