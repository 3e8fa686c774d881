"""Send a call through the adapter that its arrays need."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec

import array_api_compat as compat
import numpy as np

from .._base.libraries import is_compiling, is_differentiated, is_traced, require_version, untraced
from .._base.types import LOSSES, Array
from .._engine import Call
from .._inputs import Arguments
from ._evaluated import hides_a_metric, on_matrices

_P = ParamSpec("_P")


def compilable(function: Callable[_P, Array]) -> Callable[_P, Array]:
    """Like `untraced`, for a public function that PyTorch's compilers can keep in their graph."""
    plain, field = untraced(function), function.__name__
    signature = inspect.signature(function).parameters
    names, known = (
        tuple(k for k, x in signature.items() if x.kind != x.KEYWORD_ONLY),
        tuple(signature),
    )

    @functools.wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> Array:
        if is_compiling() and len(arguments) <= len(names):
            from ._compiled import as_operator

            given = {**dict(zip(names, arguments)), **options}
            # Anything amiss is left to the function itself, which says what.
            fits = len(given) == len(arguments) + len(options) and all(k in known for k in given)
            if fits and all(k in given for k in names[:4]):
                own = given.get("loss", "sharp") if field == "pairwise" else field
                if own in (field, *LOSSES) and (found := as_operator(own, given)) is not None:
                    return found
        return plain(*arguments, **options)

    return call


def is_followed(arguments: Arguments) -> bool:
    """Whether only `dispatch` can take these."""
    return any(map(is_differentiated, arguments.arrays.values())) or hides_a_metric(arguments)


def register_operators() -> None:
    from . import _compiled  # noqa: F401


def dispatch(call: Call, arguments: Arguments) -> Sequence[Array]:
    if hides_a_metric(arguments):
        return on_matrices(call, arguments, dispatch)
    given = arguments.arrays.items()
    # What is no part of the problem needs an adapter only to be differentiated.
    foreign = [
        x
        for key, x in given
        if type(x) is not np.ndarray and (not key.depth or is_differentiated(x))
    ]
    if not foreign:
        return call.compute(arguments)
    if any(map(compat.is_dask_array, foreign)):
        from ._dask import run
    elif any(map(is_traced, foreign)):
        require_version("jax")
        from ._jax import run
    elif any(map(compat.is_torch_array, foreign)):
        from ._torch import run
    else:
        return call.compute(arguments)
    # The options are checked now, although the work may come later.
    return run(call._replace(options=call.options.checked()), arguments)
