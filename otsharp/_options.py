"""Check the options that all functions share."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._libraries import concrete, is_array

LOSSES = ("sharp", "regularized")
MAX_ITER = 50_000


def default_tol(double: bool) -> float:
    return 1e-8 if double else 1e-5


def positive(name: str, value: Any) -> float:
    """A positive finite number, from a Python scalar or an array with no axes."""
    if type(value) is not float:
        scalar = isinstance(value, numbers.Real) or (is_array(value) and value.ndim == 0)
        kind = str(getattr(value, "dtype", type(value)))
        if not scalar or "bool" in kind or "complex" in kind:
            raise TypeError(f"{name} must be one real number, got {value!r}.")
        try:
            fixed = not getattr(value, "requires_grad", False)
            value = float(concrete(name, value) if is_array(value) else value) if fixed else None
        except (TypeError, RuntimeError):
            value = None
        if value is None:
            raise TypeError(
                f"{name} must be a constant: there is no derivative in it, and it cannot be "
                "traced. Pass a Python float. Under jax.jit, make it a static argument."
            )
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return value


def count(name: str, value: Any, default: int | None = None) -> int:
    if value is None and default is not None:
        return default
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}.")
    return operator.index(value)


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)
