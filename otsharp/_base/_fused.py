"""Chains of small operations as one kernel each, since on a GPU every operation is a launch.

A chain is written once, in the Array API. For CuPy's float64 arrays it is run on `Term` objects,
which spell it out in C. Other arrays run it as it stands.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import TypeVar, cast

import numpy as np

from ._types import Array, Namespace

_MOST_STACKED = 9  # each count is a kernel to compile
_Chain = TypeVar("_Chain", bound=Callable[..., Array])


def _spelled(form: str) -> Callable[..., "Term"]:
    def code(x: "Term | float") -> str:
        if isinstance(x, Term):
            return x.code
        if math.isfinite(x):
            return f"({float(x)!r})"
        return f"__longlong_as_double({np.float64(x).view(np.int64)}LL)"

    return lambda *operands: Term(f"({form.format(*map(code, operands))})")


class Term:
    """An expression in C for one entry."""

    def __init__(self, code: str) -> None:
        self.code = code

    __add__ = __radd__ = _spelled("{} + {}")
    __mul__ = __rmul__ = _spelled("{} * {}")
    __sub__, __rsub__ = _spelled("{} - {}"), _spelled("{1} - {0}")
    __truediv__, __rtruediv__ = _spelled("{} / {}"), _spelled("{1} / {0}")
    __gt__, __lt__, __neg__ = _spelled("{} > {}"), _spelled("{} < {}"), _spelled("-{}")

    def __bool__(self) -> bool:
        raise TypeError("A fused chain cannot branch on its arguments.")


TERMS = SimpleNamespace(
    abs=_spelled("fabs({})"),
    exp=_spelled("exp({})"),
    log=_spelled("log({})"),
    isfinite=_spelled("isfinite({})"),
    where=_spelled("{} ? {} : {}"),
    maximum=_spelled("{0} > {1} || isnan({0}) ? {0} : {1}"),
    minimum=_spelled("{0} < {1} || isnan({0}) ? {0} : {1}"),
)


@functools.cache
def _kernel(chain: Callable[..., Array], count: int, summed: bool) -> Callable[..., Array]:
    cupy, names = sys.modules["cupy"], [f"x{k}" for k in range(count)]
    found, name = chain(*map(Term, names)), f"otsharp_{chain.__name__}"
    given = ", ".join(f"float64 {x}" for x in names)
    if summed:
        kernel = cupy.ReductionKernel(given, "float64 y", found.code, "a + b", "y = a", "0", name)
        return functools.partial(kernel, axis=-1)
    results = dict(enumerate(found if isinstance(found, tuple) else [found]))
    code = "; ".join(f"y{k} = {term.code}" for k, term in results.items())
    return cupy.ElementwiseKernel(given, ", ".join(f"float64 y{k}" for k in results), code, name)


def in_one_launch(
    chain: Callable[..., Array], arguments: tuple[Array, ...], summed: bool = False
) -> Array | None:
    """The chain's result, or its sum over the last axis. None if CuPy has no part in it."""
    kind = getattr(sys.modules.get("cupy"), "ndarray", None)
    arrays = [x for x in arguments if not isinstance(x, float | int)]
    if not arrays or any(type(x) is not kind or x.dtype != "d" for x in arrays):
        return None
    return _kernel(chain, len(arguments), summed)(*arguments)


def fused(chain: _Chain) -> _Chain:
    """For an elementwise function of arrays and floats, which gives an array or a tuple of them."""

    @functools.wraps(chain)
    def run(*arguments: Array) -> Array:
        if type(arguments[0]) is np.ndarray or (found := in_one_launch(chain, arguments)) is None:
            return chain(*arguments)
        return found

    return cast(_Chain, run)


def _product(x: Array, y: Array) -> Array:
    return x * y


def _copies(*arrays: Array) -> tuple[Array, ...]:
    return arrays


class _CuPy:
    """CuPy's namespace, with a dot product and a stack of one launch each."""

    def __init__(self, plain: Namespace) -> None:
        self._plain = plain

    def __getattr__(self, name: str) -> object:
        return getattr(self._plain, name)

    def vecdot(self, x: Array, y: Array) -> Array:
        found = in_one_launch(_product, (x, y), summed=True)
        return self._plain.vecdot(x, y) if found is None else found

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        cupy, shape = sys.modules["cupy"], arrays[0].shape
        if len(arrays) > _MOST_STACKED or any((x.shape, x.dtype) != (shape, "d") for x in arrays):
            return self._plain.stack(arrays, axis=axis)
        axis %= len(shape) + 1
        out = cupy.empty((*shape[:axis], len(arrays), *shape[axis:]))
        _kernel(_copies, len(arrays), False)(*arrays, *cupy.moveaxis(out, axis, 0))
        return out


with_kernels = functools.cache(_CuPy)
