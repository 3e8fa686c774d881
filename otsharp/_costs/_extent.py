"""Keep a cost's least entry and range to what can matter, whatever numbers the rest holds.

The solver works on ``M - offset``, and anneals from the range of that. Two kinds of entry would
spoil both: those of empty bins, and those so large that dividing them by reg overflows.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import clamp, namespace, precision
from .._base.types import Array
from .._base.warnings import warn

# The range over reg from which a cost's extremes are likely to be those of padding.
WIDE = 1e5


class _Limits(NamedTuple):
    overflow: float  # from which sums of costs, or costs over reg, are no longer floats
    cap: float  # in units of reg: no mass takes such a pair by choice, and its cube is a float


_DOUBLE, _SINGLE = _Limits(1e290, 1e90), _Limits(1e36, 1e12)
LEAST_CAP = _SINGLE.cap  # smaller entries are never clipped
_PAID = 1e-9  # of the cap: a value that only entries at the cap can explain


def cap_for(lowest: np.ndarray, highest: np.ndarray, reg: float, like: Array) -> float | None:
    """The size to clip the entries to, or None if they do not overflow as they are."""
    limits = _DOUBLE if precision(like).eps < 1e-10 else _SINGLE
    largest = max(float(highest.max()), -float(lowest.min()))
    if largest < limits.overflow * min(reg, 1.0) or largest < limits.cap or reg > limits.cap:
        return None
    return limits.cap * max(reg, 1.0)


def clipped(values: Array, cap: float | None) -> Array:
    """With every finite entry within the cap."""
    if cap is None:
        return values
    xp = namespace(values)
    return xp.where(xp.isfinite(values), clamp(values, -cap, cap), values)


def warn_if_paid(cap: float | None, values: np.ndarray) -> None:
    """Given the items' values at mass 1."""
    if cap is not None and not (abs(values) < _PAID * cap).all():
        warn(
            f"The plan cannot avoid costs that are too large to compute with, and has taken them "
            f"as {cap:.3g}. Do not use the result: scale the cost down, or allow more pairs."
        )


def extent_or_zero(lowest: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With 0 for an item that has no finite entry."""
    none = lowest == math.inf
    return np.where(none, 0.0, lowest), np.where(none, 0.0, highest)
