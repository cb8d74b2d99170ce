"""Checking and converting the arrays that the losses, the metrics and search take."""

import numbers
import warnings
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hhf_jax.errors import InputError

AnyArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | jax.Array


def is_traced(*arrays: object) -> bool:
    """Return whether any array is traced, as under jit, so that only its shape can be checked."""
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def check_codes(codes: AnyArray, name: str = "codes") -> None:
    if codes.ndim != 2 or codes.shape[1] == 0:
        raise InputError(f"{name} must be [items, bits], but has shape {codes.shape}.")
    if not any(
        jnp.issubdtype(codes.dtype, kind) for kind in (jnp.floating, jnp.signedinteger, bool)
    ):
        raise InputError(
            f"{name} has the type {codes.dtype}, so it has no signs. Give real, ±1 or boolean "
            "codes. hamming.unpack and hamming.from_bytes read packed ones."
        )


def check_signs(codes: AnyArray, name: str = "codes") -> None:
    """Refuse codes whose signs are not their bits. This reads values, so not under jit.

    Positive numbers may be the real codes of a class whose bits are all +1. So they are refused
    only if they have a ReLU's exact zeros, or many of them have a sigmoid's range.
    """
    if codes.dtype == bool:
        return
    least = codes.min()
    most = codes.max()
    if codes.dtype == np.int8 and (least < -1 or most > 1):
        raise InputError(
            f"{name} is int8 beyond ±1, so it may hold packed bits. If so, add 128, or view it as "
            "uint8, and pass it through hamming.from_bytes. If not, convert it to float32."
        )
    has_zeros = least == 0 < most and (most == 1 or codes.size >= 12)
    if has_zeros or (0 < least < 0.5 < most <= 1 and codes.size >= 32):
        raise InputError(
            f"{name} is never negative, and 0 counts as +1, so every bit would be +1. Pass "
            "booleans, such as codes > 0 for 0/1 bits or a ReLU, or codes > 0.5 for a sigmoid."
        )


def signed(codes: AnyArray) -> jax.Array:
    """Check codes and return them as float32, with booleans as ±1."""
    codes = as_array(codes)
    check_codes(codes)
    known = not is_traced(codes) and codes.size >= 12 and codes.dtype != bool
    if known and 0 <= (values := np.asarray(codes)).min() < values.max() <= 1:
        warnings.warn(
            "codes lies between 0 and 1, and 0 counts as +1, so every bit is +1. Pass 0/1 codes "
            "as booleans, and sigmoid outputs as outputs - 0.5.",
            stacklevel=3,
        )
    return jnp.where(codes, 1.0, -1.0) if codes.dtype == bool else jnp.asarray(codes, jnp.float32)


def check_labels(labels: AnyArray, count: int, name: str = "labels") -> None:
    if labels.ndim not in (1, 2) or len(labels) != count or 0 in labels.shape[1:]:
        raise InputError(
            f"{name} must be integers [{count}] or multi-hot [{count}, classes], a row for each "
            f"code, but has shape {labels.shape}."
        )
    if labels.ndim == 1 and not jnp.issubdtype(labels.dtype, jnp.integer):
        raise InputError(f"{name} of shape [{count}] must be integers, not {labels.dtype}.")
    if labels.shape[1:] == (1,) and labels.dtype != bool:
        raise InputError(
            f"{name} has shape {labels.shape}, which could be class numbers or one multi-hot "
            f"column. Give class numbers as [{count}], with {name}[:, 0], and a column as booleans."
        )
    known = labels.ndim == 2 and labels.size and not is_traced(labels)
    if known and (most := np.asarray(labels).max()) > 1:
        raise InputError(
            f"{name} has shape {labels.shape}, so it must be multi-hot, but it holds "
            f"{most}. Give class numbers as [{count}]."
        )
    if (
        known
        and jnp.issubdtype(labels.dtype, jnp.floating)
        and has_soft_labels(np.asarray(labels)).any()
    ):
        raise InputError(
            f"{name} holds values between 0 and 1, as smoothed or mixed labels do. Hashing needs "
            f"to know which items are relevant. Give hard labels, such as {name} > 0.5."
        )


def has_soft_labels(labels: AnyArray) -> Any:
    """Flag the multi-hot rows that are neither yes nor no for some class."""
    return ((labels > 0) & (labels < 1)).any(1)


def check_same_form(labels: AnyArray, others: AnyArray, names: tuple[str, str]) -> None:
    if labels.shape[1:] != others.shape[1:]:
        raise InputError(
            f"{names[0]} has shape {labels.shape} and {names[1]} has {others.shape}. Give both "
            "as integers, or both as multi-hot rows of one width."
        )


def numbered(*labels: AnyArray) -> list[AnyArray]:
    """Turn labels [N] of text, booleans or whole floats into integers, with one shared numbering.

    Labels of any other kind are returned as they are, for `check_labels` to judge.
    """
    if is_traced(*labels) or any(x.ndim != 1 for x in labels):
        return list(labels)
    if all(x.dtype.kind in "iu" for x in labels):
        return list(labels)
    values = [value for x in labels for value in x.tolist()]
    if all(isinstance(x, str | bytes) for x in values):
        values = [(x if isinstance(x, str) else x.decode(errors="replace")).strip() for x in values]
    elif not all(isinstance(x, numbers.Real) and x % 1 == 0 for x in values):
        raise InputError("Labels must be all whole numbers or all text, with no None or NaN.")
    classes = {value: number for number, value in enumerate(dict.fromkeys(values))}
    joined = np.array([classes[value] for value in values], np.int32)
    return list(np.split(joined, np.cumsum([len(x) for x in labels[:-1]], dtype=int)))


def int32_labels(*labels: AnyArray) -> list[AnyArray]:
    """Return labels [N] as int32. Larger ids are renumbered, as JAX would drop their upper half."""
    known = [x for x in labels if not is_traced(x) and x.dtype.itemsize > 2 and x.size]
    if any(max(int(x.max()), -int(x.min())) >> 31 for x in map(np.asarray, known)):
        if is_traced(*labels):
            raise InputError("Labels under jit must fit in 32 bits. Number the ids from 0.")
        numbers = np.unique(np.concatenate(labels), return_inverse=True)[1]
        labels = tuple(np.split(numbers, np.cumsum([len(x) for x in labels[:-1]], dtype=int)))
    return [x.astype(np.int32) for x in labels]


def as_array(values: Any, name: str = "An argument") -> AnyArray:
    """Leave a JAX array on its device, and convert anything else as `on_host` does."""
    if hasattr(values, "__jax_array__") and not isinstance(values, jax.Array):  # an NNX variable
        values = values.__jax_array__()
    return _unsharded(values) if isinstance(values, jax.Array) else on_host(values, name)


def _unsharded(array: jax.Array) -> jax.Array:
    """Gather an array whose type says that it is sharded, so that its rows can meet each other."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh  # type: ignore[attr-defined]
    return jax.sharding.reshard(array, jax.NamedSharding(mesh, jax.P()))


def on_host(values: Any, name: str) -> np.ndarray:
    """Make a NumPy array of a list, or of a PyTorch tensor of any type and on any device."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [on_host(value, name) for value in values]
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Remove their rows, or fill them in.")
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu()
            narrow = values.is_floating_point() and values.element_size() < 4
            values = values.float() if narrow else values
        return np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be made an array ({str(error)[:120]}). Give a dense one, with rows of "
            "one length."
        ) from error


def has_several_labels(labels: np.ndarray) -> bool:
    """Return whether any item has more than one label."""
    return labels.ndim == 2 and bool((labels.sum(1) > 1).any())


def share_a_label(labels: AnyArray, others: AnyArray) -> jax.Array:
    """Return [N, M] flags for the pairs that share a label, which the paper calls relevant."""
    if labels.ndim == 1:
        labels, others = int32_labels(labels, others)
        return jnp.equal(labels[:, None], others[None, :])
    return jnp.asarray(labels > 0, jnp.float32) @ jnp.asarray(others > 0, jnp.float32).T > 0
