"""Chains of elementwise operations as one kernel each.

A chain is a function in the Array API. Run on `Term` objects, it spells itself out in C.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import cupy
import numpy as np

from .._types import Array, Value

_MOST_STACKED = 9  # each count is a kernel to compile


def _spelled(form: str) -> Callable[..., "Term"]:
    """The operation that writes its operands into this C expression."""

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
    __sub__ = _spelled("{} - {}")
    __rsub__ = _spelled("{1} - {0}")
    __truediv__ = _spelled("{} / {}")
    __rtruediv__ = _spelled("{1} / {0}")
    __gt__ = _spelled("{} > {}")
    __lt__ = _spelled("{} < {}")
    __neg__ = _spelled("-{}")

    def __bool__(self) -> bool:
        raise TypeError("A fused chain cannot branch on its arguments.")


TERMS = SimpleNamespace(
    abs=_spelled("fabs({})"),
    exp=_spelled("exp({})"),
    expm1=_spelled("expm1({})"),
    sqrt=_spelled("sqrt({})"),
    log=_spelled("log({})"),
    isfinite=_spelled("isfinite({})"),
    where=_spelled("{} ? {} : {}"),
    maximum=_spelled("{0} > {1} || isnan({0}) ? {0} : {1}"),
    minimum=_spelled("{0} < {1} || isnan({0}) ? {0} : {1}"),
)


@functools.cache
def _kernel(chain: Callable[..., Array], count: int, summed: bool) -> Callable[..., Array]:
    names = [f"x{k}" for k in range(count)]
    result = chain(*map(Term, names))
    name = f"otsharp_{chain.__name__}"
    inputs = ", ".join(f"float64 {x}" for x in names)
    if summed:
        kernel = cupy.ReductionKernel(inputs, "float64 y", result.code, "a + b", "y = a", "0", name)
        return functools.partial(kernel, axis=-1)
    terms = result if isinstance(result, tuple) else (result,)
    outputs = ", ".join(f"float64 y{k}" for k in range(len(terms)))
    code = "; ".join(f"y{k} = {term.code}" for k, term in enumerate(terms))
    return cupy.ElementwiseKernel(inputs, outputs, code, name)


def in_one_launch(
    chain: Callable[..., Array],
    arguments: tuple[Array, ...],
    summed: bool = False,
) -> Array | None:
    """The chain's result, or its sum over the last axis. None if CuPy has no part in it."""
    arrays = [x for x in arguments if not isinstance(x, float | int)]
    if not arrays or any(type(x) is not cupy.ndarray or x.dtype != "d" for x in arrays):
        return None
    return _kernel(chain, len(arguments), summed)(*arguments)


def _product(x: Array, y: Array) -> Array:
    return x * y


def _copies(*arrays: Array) -> tuple[Array, ...]:
    return arrays


class CuPyNamespace:
    """CuPy's namespace, with a dot product and a stack of one launch each."""

    def __init__(self, plain: Value) -> None:
        self._plain = plain

    def __getattr__(self, name: str) -> object:
        return getattr(self._plain, name)

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def vecdot(self, x: Array, y: Array) -> Array:
        dots = in_one_launch(_product, (x, y), summed=True)
        return self._plain.vecdot(x, y) if dots is None else dots

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        shape = arrays[0].shape
        if len(arrays) > _MOST_STACKED or any((x.shape, x.dtype) != (shape, "d") for x in arrays):
            return self._plain.stack(arrays, axis=axis)
        axis %= len(shape) + 1
        out = cupy.empty((*shape[:axis], len(arrays), *shape[axis:]))
        _kernel(_copies, len(arrays), False)(*arrays, *cupy.moveaxis(out, axis, 0))
        return out
