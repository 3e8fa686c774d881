"""Declare each kernel for one signature. It allocates nothing, and may say that it gave up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numba import from_dtype, types
from numba.extending import register_jitable

from .._types import DType, Value
from ..layout import name_of
from .internals import INNER_OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Value])
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)

# Unlike `njit`, this does not compile a function again for each literal argument.
helper = register_jitable(forceinline=True, **INNER_OPTIONS)


def reads(ndim: int, dtype: DType = types.float64, layout: str = "C") -> Value:
    """The type of an input. Writable arrays convert to it, so both share one compilation."""
    return types.Array(_as_numba(dtype), ndim, layout, readonly=True)


def writes(ndim: int, dtype: DType = types.float64) -> Value:
    """The type of an output."""
    return types.Array(_as_numba(dtype), ndim, "C")


def _as_numba(dtype: DType) -> Value:
    return from_dtype(dtype) if isinstance(dtype, np.dtype) else dtype


class Declared(NamedTuple):
    """A function of ``(*arguments, first_row, last_row)`` that returns None or a bool."""

    function: Callable[..., Value]
    arguments: tuple[Value, ...]  # their types, the rows' included


KERNELS: dict[str, Declared] = {}


def kernel(
    *arguments: Value,
    name: str = "",
    dtypes: Sequence[np.dtype] = (),
) -> Callable[[_Function], _Function]:
    """By the types of the arguments before its rows. `cpu.kernels.kernel` takes the other two."""

    def declare(function: _Function) -> _Function:
        types_in_all = *arguments, types.intp, types.intp
        KERNELS[name_of(name or function.__name__, *dtypes)] = Declared(function, types_in_all)
        return function

    return declare
