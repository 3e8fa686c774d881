"""Refuse a bad value, by its name and its place."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import numpy as np

from .arrays import namespace, to_host
from .libraries import concrete, is_array, is_differentiated, is_traced
from .reading import place
from .types import Array, Unchecked

_Name = TypeVar("_Name", bound=str)


def positive(name: str, value: Unchecked, finite: bool = True, or_zero: bool = False) -> float:
    """A positive number, from a Python scalar or an array with no axes."""
    if type(value) is int:
        value = float(value)
    elif type(value) is not float:
        scalar = isinstance(value, numbers.Real) or (is_array(value) and value.ndim == 0)
        kind = str(getattr(value, "dtype", type(value)))
        if not scalar or "bool" in kind or "complex" in kind:
            raise TypeError(f"{name} must be one real number, got {value!r}.")
        if is_differentiated(value):
            advice = "Under jax.jit, make it static." if is_traced(value) else "Or detach it."
            raise TypeError(
                f"{name} must be a constant: there is no derivative in it here, and it cannot be "
                f"traced or mapped. Pass a Python float. {advice}"
            )
        value = float(concrete(name, value) if is_array(value) else value)
    if or_zero and value == 0:
        return 0.0
    if not value > 0 or (finite and value == math.inf):
        raise ValueError(
            f"{name} must be positive{' and finite' * finite}{', or 0' * or_zero}, got {value}."
        )
    return value


def non_negative(name: str, value: Unchecked) -> float:
    return positive(name, value, or_zero=True)


def whole_number(name: str, value: Unchecked, default: int | None = None) -> int:
    if value is None and default is not None:
        return default
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}.")
    return operator.index(value)


def generator(rng: Unchecked) -> "np.random.Generator":
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a NumPy Generator, got {rng!r}.") from None


def one_of(name: str, value: Unchecked, allowed: Sequence[_Name]) -> _Name:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, got {value!r}.")
    return allowed[allowed.index(value)]


def flag(name: str, value: Unchecked) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def refuse(
    name: str, array: Array, is_bad: Callable[[np.ndarray], np.ndarray], rule: str
) -> NoReturn:
    """Name the first entry that breaks a rule."""
    values = to_host(array)
    index = np.unravel_index(np.argmax(is_bad(values)), values.shape)
    value = "NaN" if np.isnan(values[index]) else values[index]
    raise ValueError(f"{place(name, index)} is {value}, but {rule}.")


def require_finite(name: str, array: Array) -> None:
    xp = namespace(array)
    if not to_host(xp.all(xp.isfinite(array))):
        refuse(name, array, lambda values: ~np.isfinite(values), f"{name} must be finite")
