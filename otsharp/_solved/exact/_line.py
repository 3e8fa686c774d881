"""On a line, under a convex cost, mass keeps its order (Hoffman 1963).

So the north-west corner rule on the sorted bins gives an optimal vertex. It is a staircase, each
step of which brings in one new row or one new column.
"""

import numpy as np

from ..._backends import Found
from ..._base.types import Pair
from ..._inputs import Line
from ._forest import potentials_along

_DUST = 2.0**-50  # by which two levels that should be equal may differ,
_SLIGHT = 2.0**-30  # if that is under this share of both bins' masses


def _levels(masses: np.ndarray) -> np.ndarray:
    """The running sums. Their whole multiples of 2⁻⁵² add up exactly, and the rest is tiny."""
    coarse = (masses + 1.0) - 1.0
    return np.cumsum(coarse, axis=1) + np.cumsum(masses - coarse, axis=1)


def _places(line: Line, items: int) -> np.ndarray:
    """Of all nodes."""
    each = (np.broadcast_to(points, (items, points.shape[1])) for points in line.points)
    return np.concatenate([*each], axis=1)


def _arc_costs(line: Line, parents: np.ndarray) -> np.ndarray:
    places = _places(line, len(parents))
    gaps = abs(places - np.take_along_axis(places, parents, axis=1))
    return np.where(parents < 0, 0.0, gaps) ** line.power


def duals_on_line(line: Line, masses: Pair[np.ndarray], parents: np.ndarray) -> np.ndarray:
    duals = potentials_along(parents, _arc_costs(line, parents))
    return np.where(np.concatenate(masses, axis=1) > 0, duals, -np.inf)


def staircase(line: Line, masses: Pair[np.ndarray]) -> Found:
    """Without the duals, which take as long again and are seldom wanted."""
    items, n = masses.rows.shape
    shares = np.concatenate(masses, axis=1)
    every = np.arange(items)[:, None]
    ranked, starts = [], []
    for first, own, points in zip((0, n), masses, line.points):
        # Empty bins come last, and never start.
        keys = points if own.all() else np.where(own > 0, points, np.inf)
        order = np.broadcast_to(np.argsort(keys, axis=1), own.shape)
        sorted_masses = own[every, order]
        before = np.pad(_levels(sorted_masses)[:, :-1], ((0, 0), (1, 0)))
        starts.append(np.where(sorted_masses > 0, np.maximum.accumulate(before, axis=1), 2.0))
        ranked.append(order + first)
    # In the order in which they start, each bin hangs from the other side's latest.
    both = np.concatenate(starts, axis=1)
    both[:, 0], both[:, n] = -2.0, -1.0  # a row and a column come first, however light
    turns = np.argsort(both, axis=1, kind="stable")
    is_row = turns < n
    rows_so_far = np.cumsum(is_row, axis=1)
    latest = np.where(is_row, n + np.arange(turns.shape[1]) - rows_so_far, rows_so_far - 1)
    by_rank = np.concatenate(ranked, axis=1)
    nodes, partners = by_rank[every, turns], by_rank[every, latest]
    levels = both[every, turns]
    started = levels < 2
    started[:, 0] = False
    amounts = np.diff(np.clip(levels, 0, 1), axis=1, append=1.0)
    lighter = np.minimum(shares[every, nodes], shares[every, partners])
    amounts = np.minimum(amounts, lighter)  # or a light, distant bin could carry the rounding
    amounts[(amounts <= np.minimum(_DUST, _SLIGHT * lighter)) | ~started] = 0.0
    parents, flows = np.empty(shares.shape, np.int64), np.empty(shares.shape)
    parents[every, nodes] = np.where(started, partners, -1)
    flows[every, nodes] = amounts

    flat = every * shares.shape[1] + np.maximum(parents, 0)
    # A bin that nothing hangs from sends all that it has, which may be too little for the levels.
    children = np.bincount(flat[parents >= 0], minlength=shares.size).reshape(shares.shape)
    flows = np.where((children == 0) & (parents >= 0), shares, flows)
    received = np.bincount(flat.ravel(), flows.ravel(), shares.size)
    numbers = np.zeros((4, items))
    numbers[0] = np.vecdot(flows, _arc_costs(line, parents))
    numbers[1] = abs(flows + received.reshape(shares.shape) - shares).sum(axis=1)
    return Found(duals=None, parents=parents, flows=flows, numbers=numbers)
