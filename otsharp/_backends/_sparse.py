"""The few entries of a stored kernel that count at a very small reg, on the host."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import namespace, to_host
from .._base.libraries import is_array
from .._base.types import Array

_DENSEST = 0.25  # the share of the entries up to which they are few


class Triplets(NamedTuple):
    """The kernels of all items, along the diagonal of one matrix, in the order of its rows."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def sparse_of(kernel: Array, least: float) -> Triplets | None:
    """None if the entries over ``least`` are many, or a backend has its own form for them."""
    if not is_array(kernel) or kernel.ndim != 3:
        return None
    xp = namespace(kernel)
    _, n, m = kernel.shape
    flat = xp.reshape(kernel, (-1,))
    kept = flat > least
    if int(xp.count_nonzero(kept)) > _DENSEST * flat.shape[0]:
        return None
    places = xp.nonzero(kept)[0]
    rows, columns = np.divmod(to_host(places), m)
    item = rows // n
    return Triplets(
        rows=rows,
        columns=columns + item * m,
        values=to_host(xp.take(flat, places)).astype(float),
    )
