"""Which problems are solved across Dask's workers."""

from dataclasses import replace

import array_api_compat as compat
import numpy as np

from .._backends import host_backend, requested_backend
from .._costs import chunked_operand, on_workers
from ._arguments import Arguments
from ._layout import layout_of


def can_spread(arguments: Arguments) -> bool:
    """Whether this is one problem whose cost's rows are in a Dask array."""
    if not chunked_operand(arguments.kind, arguments.arrays):
        return False
    arrays = arguments.arrays.values()
    if not all(isinstance(x, np.ndarray) or compat.is_dask_array(x) for x in arrays):
        return False
    has_known_shapes = not any(np.isnan(x.shape).any() for x in arrays)
    return has_known_shapes and not layout_of(arguments).batch


def spread(arguments: Arguments) -> Arguments:
    """The workers get the backend that was named. This process has only vectors, in NumPy."""
    backend = requested_backend(arguments.options.backend)
    kind, arrays = on_workers(arguments.kind, arguments.arrays, backend)
    return replace(arguments, kind=kind, arrays=arrays).with_options(backend=host_backend())
