"""Which problems are solved across Dask's workers."""

import array_api_compat as compat
import numpy as np

from .._backends import host_backend, requested_backend
from .._costs import chunked_operand, on_workers
from ._arguments import Arguments, Options
from ._layout import layout_of


def can_spread(arguments: Arguments) -> bool:
    """Whether this is one problem whose cost's rows are in a Dask array."""
    arrays = arguments.arrays.values()
    if not chunked_operand(arguments.kind, arguments.arrays):
        return False
    plain = all(isinstance(x, np.ndarray) or compat.is_dask_array(x) for x in arrays)
    known = not any(np.isnan(x.shape).any() for x in arrays)
    return plain and known and not layout_of(arguments).batch


def spread(arguments: Arguments, options: Options) -> tuple[Arguments, Options]:
    """The workers get the backend that was named. This process has only vectors, in NumPy."""
    kind, arrays = on_workers(arguments.kind, arguments.arrays, requested_backend(options.backend))
    return arguments._replace(kind=kind, arrays=arrays), options._replace(backend=host_backend())
