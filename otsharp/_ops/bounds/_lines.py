"""The exact cost between points on a line, where mass keeps its order.

It is the integral of the cost between the two quantile functions (Peyré and Cuturi 2019, 2.30).
"""

import numpy as np

from ..._base.types import Pair
from ..._inputs import Line


def along(line: Line, masses: Pair[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each item's cost at mass 1, and a bound on its rounding error."""
    places, levels = [], []
    for points, own in zip(line.points, masses):
        order = np.broadcast_to(np.argsort(points, axis=1), own.shape)
        places.append(np.take_along_axis(points, order, axis=1))
        totals = np.cumsum(np.take_along_axis(own, order, axis=1), axis=1, dtype=np.longdouble)
        levels.append(totals / totals[:, -1:])
    n, m = (x.shape[1] for x in masses)
    both = np.concatenate(levels, axis=1)
    order = np.argsort(both, axis=1, kind="stable")
    amounts = np.diff(np.take_along_axis(both, order, axis=1), axis=1, prepend=0)
    # Each amount goes between the first bins that are not used up before it.
    rows = np.cumsum(order < n, axis=1) - (order < n)
    x = np.take_along_axis(places[0], np.minimum(rows, n - 1), axis=1)
    y = np.take_along_axis(places[1], np.minimum(np.arange(n + m) - rows, m - 1), axis=1)
    value = (amounts * np.where(amounts > 0, abs(x - y), 0) ** line.power).sum(axis=1).astype(float)
    live = np.concatenate([np.where(own > 0, x, np.nan) for x, own in zip(line.points, masses)], 1)
    cost_range = (np.nanmax(live, axis=1) - np.nanmin(live, axis=1)) ** line.power
    # A level that is off moves mass across one step in the cost, and the steps add up to so much.
    shift = 2 * np.finfo(masses.rows.dtype).eps + (n + m) * float(np.finfo(np.longdouble).eps)
    return value, 4 * shift * (cost_range + value)
