"""Functions that are called only from kernels, and are compiled as a part of each."""

import inspect
from collections.abc import Callable

from numba import types
from numba.extending import lower_builtin, type_callable

from .._types import Value
from .internals import call_within

_RESULTS = {
    None: types.none,
    int: types.intp,
    float: types.float64,
    tuple[float, float]: types.UniTuple(types.float64, 2),
    Value: types.CPointer(types.float64),
}


def _define(function: Callable[..., Value], inline: bool) -> Callable[..., Value]:
    signature = inspect.signature(function)
    result = _RESULTS[signature.return_annotation]

    def infer(*arguments: Value) -> Value:
        return result(*map(types.unliteral, arguments))

    def generate(context: Value, builder: Value, kinds: Value, arguments: Value) -> Value:
        # Nothing here raises, so the status needs no test.
        return call_within(context, builder, function, kinds, arguments, inline)[1]

    infer.__signature__ = signature  # type: ignore[attr-defined]
    type_callable(function)(lambda context: infer)
    lower_builtin(function, *[types.Any] * len(signature.parameters))(generate)
    return function


def routine(function: Callable[..., Value]) -> Callable[..., Value]:
    """Its annotation gives its result's type, where `Value` is a pointer to float64."""
    return _define(function, False)


def inlined(function: Callable[..., Value]) -> Callable[..., Value]:
    return _define(function, True)
