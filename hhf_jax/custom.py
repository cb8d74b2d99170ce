"""A loss, a backbone or data given from Python. A run keeps only its name and a fingerprint."""

import math
from typing import Any

import numpy as np

PREFIX = "python:"


def name_of(part: Any) -> str:
    """Return the name under which a config stores a setting, which may be a Python object."""
    if isinstance(part, str):
        return part
    part = getattr(part, "func", part)  # of a functools.partial
    return PREFIX + getattr(part, "__name__", type(part).__name__)


def is_custom(part: Any) -> bool:
    """Return whether a setting is an object from Python, or the stored name of one."""
    return part is not None and name_of(part).startswith(PREFIX)


def fingerprint(*outputs: Any) -> float:
    """Reduce arrays to one number. Unlike a digest, it can be compared up to rounding."""
    values = np.concatenate([np.ravel(np.asarray(output, np.float64)) for output in outputs])
    weights = np.random.RandomState(0).uniform(0.5, 1.5, (2, len(values)))
    return float(np.nan_to_num(np.abs(values) @ weights[0] + values @ weights[1] / 4))


def isclose(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=2e-5)
