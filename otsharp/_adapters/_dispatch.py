"""Send a call through the adapter that its arrays need."""

from collections.abc import Sequence

import array_api_compat as compat
import numpy as np

from .._base.libraries import is_differentiated, is_traced, require_version
from .._base.types import Array
from .._engine import Call
from .._inputs import Arguments


def dispatch(call: Call, arguments: Arguments) -> Sequence[Array]:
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
