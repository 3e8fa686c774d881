"""Send a call through the adapter that its arrays need. Each is imported when they first appear."""

from typing import Any

import array_api_compat as compat
import numpy as np

from .._call import Call, arrays_of, compute
from .._libraries import is_traced, untraced


@untraced
def dispatch(call: Call, a: Any, b: Any, cost: Any) -> Any:
    arrays = arrays_of(call, a, b, cost)
    foreign = [array for array in arrays.values() if type(array) is not np.ndarray]
    if any(map(compat.is_dask_array, foreign)):
        from ._dask import run
    elif any(map(is_traced, foreign)):
        from ._jax import run
    elif any(map(compat.is_torch_array, foreign)):
        from ._torch import run
    else:
        return compute(call, cost, arrays)
    return run(call.checked(), cost, arrays)
