"""Draw pairs of bins from a plan, by inverting its running sums."""

import math

import numpy as np

from .._backends import plain_weighting
from .._base.arrays import finite_or, from_host, to_host
from .._base.types import Array, Pair
from .._costs import Cost

_BAND = 1 << 21  # entries of the plan that are held at once


def inverted(weights: np.ndarray, draws: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """For uniform ``draws``, places in these ``rows`` of the weights. None has the weight 0.

    By default each row of the draws is for the same row of the weights.
    """
    rows = np.indices(draws.shape)[0] if rows is None else rows
    ends = np.cumsum(weights, axis=1, dtype=float)
    if not (ends[rows, -1] > 0).all():
        raise ValueError("The plan has no mass, so there is no pair to draw.")
    targets = draws * ends[rows, -1]
    low = np.zeros_like(rows)
    size = ends.shape[1]
    while size > 1:  # a binary search in each row at once
        low = low + size // 2 * (ends[rows, low + size // 2 - 1] <= targets)
        size = size - size // 2
    return low


def row_then_column(
    cost: Cost, reg: float, marginal: Array, g: Array, draws: np.ndarray
) -> Pair[np.ndarray]:
    """A row by its ``marginal``, and a column by ``softmax(g - M / reg)`` on that row alone."""
    n, m = cost.shape
    items, _, count = draws.shape
    rows = inverted(to_host(marginal), draws[:, 0])

    # The rows to compute, and each draw's place among them.
    if count < n:
        listed, places = rows, np.tile(np.arange(count), (items, 1))
    else:
        listed, places = np.tile(np.arange(n), (items, 1)), rows
    item_of_draw = np.indices(rows.shape)[0]
    every_column = from_host(np.tile(np.arange(m), (items, 1)), g)
    columns = np.empty_like(rows)
    height = max(_BAND // (m * items), 1)
    for first in range(0, listed.shape[1], height):
        chosen = from_host(listed[:, first : first + height].copy(), g)
        band = cost.explicit().restricted(chosen, every_column)
        f = finite_or(-band.reduce(reg, g).log_sums, -math.inf)
        plan = to_host(band.weigh(reg, plain_weighting(f, g))).reshape(-1, m)
        is_here = (places >= first) & (places < first + height)
        plan_rows = item_of_draw[is_here] * chosen.shape[1] + places[is_here] - first
        columns[is_here] = inverted(plan, draws[:, 1][is_here], plan_rows)
    return Pair(rows, columns)
