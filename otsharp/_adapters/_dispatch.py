"""Run an operation through the adapter that its arrays need, or else directly."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec

import array_api_compat as compat
import numpy as np

from .._base.arrays import to_host
from .._base.libraries import (
    is_compiling,
    is_differentiated,
    is_recording,
    is_traced,
    is_wrapped,
    require_version,
    untraced,
)
from .._base.types import LOSSES, Array
from .._costs import FunctionKind
from .._inputs import STATES, Arguments
from .._ops import Op, Results
from ._evaluated import hides_a_metric, on_matrices

_P = ParamSpec("_P")
_REQUIRED = 4  # arguments of each compilable function: two histograms, the cost and reg


def dispatch(op: Op, arguments: Arguments) -> Results:
    if type(arguments.kind) is FunctionKind and hides_a_metric(arguments):
        return on_matrices(op, arguments, dispatch)
    foreign = [array for array in arguments.arrays.values() if type(array) is not np.ndarray]
    if not foreign:
        return op.run(arguments)
    if op.is_lazy and any(map(compat.is_dask_array, foreign)):
        from ._dask import run
    elif any(map(is_traced, foreign)):
        require_version("jax")
        from ._jax import run
    elif is_watched(foreign):
        from ._torch import run
    else:
        return op.run(arguments)
    # A state is a constant to a framework, unless one of its transformations hides it.
    states = {key: arguments.arrays[key] for key in STATES if key in arguments.arrays}
    on_host = {key: to_host(state) for key, state in states.items() if not is_wrapped(state)}
    return run(op, arguments.plus(on_host) if on_host else arguments)


def is_watched(arrays: Iterable[Array]) -> bool:
    """Whether PyTorch or JAX must be told of an operation on these arrays."""
    return any(is_differentiated(array) or is_recording(array) for array in arrays)


def is_followed(arguments: Arguments) -> bool:
    """Whether a framework may ask for derivatives in these arguments, or hides their values."""
    foreign = [array for array in arguments.arrays.values() if type(array) is not np.ndarray]
    return any(map(is_differentiated, foreign)) or hides_a_metric(arguments)


def register_operators() -> None:
    from . import _compiled  # noqa: F401


def compilable(function: Callable[_P, Array]) -> Callable[_P, Array]:
    """Like `untraced`, for a public function that PyTorch's compilers can keep in their graph.

    `PlainCall.job` must know the function's name.
    """
    plain = untraced(function)
    name = function.__name__
    parameters = inspect.signature(function).parameters
    known = tuple(parameters)
    positional = tuple(key for key, x in parameters.items() if x.kind != x.KEYWORD_ONLY)

    @functools.wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> Array:
        if is_compiling() and len(arguments) <= len(positional):
            from ._compiled import as_operator

            given = {**dict(zip(positional, arguments)), **options}
            field = given.get("loss", "sharp") if name == "pairwise" else name
            # Anything amiss is left to the function itself, which says what.
            fits = len(given) == len(arguments) + len(options) and all(k in known for k in given)
            fits = fits and all(k in given for k in positional[:_REQUIRED])
            if fits and field in (name, *LOSSES):
                result = as_operator(field, given)
                if result is not None:
                    return result
        return plain(*arguments, **options)

    return call
