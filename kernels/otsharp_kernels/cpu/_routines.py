"""Functions that are called only from kernels, and are compiled as a part of each.

Numba would optimise and assemble every function by itself, and again inside each of its callers.
With calls several deep, that takes most of the time of a first call.
"""

import inspect
from collections.abc import Callable

from numba import types
from numba.core import compiler
from numba.extending import lower_builtin, type_callable

from .._types import Value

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
        library = context.active_code_library
        known = vars(library).setdefault("otsharp_routines", {})
        if (key := (function, kinds.args)) not in known:
            flags = compiler.Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.error_model, flags.forceinline, flags.nrt = "numpy", inline, False
            known[key] = compiler.compile_internal(
                context.typing_context, context, library, function, kinds.args, result, flags, {}
            ).fndesc
        # Nothing here raises, so the status needs no test.
        return context.call_internal_no_propagate(builder, known[key], kinds, arguments)[1]

    infer.__signature__ = signature  # type: ignore[attr-defined]
    type_callable(function)(lambda context: infer)
    lower_builtin(function, *[types.Any] * len(signature.parameters))(generate)
    return function


def routine(function: Callable[..., Value]) -> Callable[..., Value]:
    """Its annotation gives its result's type, where `Value` is a pointer to float64."""
    return _define(function, False)


def inlined(function: Callable[..., Value]) -> Callable[..., Value]:
    return _define(function, True)
