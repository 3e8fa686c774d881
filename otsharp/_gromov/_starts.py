"""Where to start, other than from the product plan, which is a saddle for any symmetric shape.

A start is the plan between two clouds that describe each bin within its own side. One part of that
is the bin's *profile*: moments of its costs to the others (Mémoli 2011, the third lower bound). The
other is its costs to a few *landmarks*, which are matched one after another, and so break the ties
between bins with equal profiles.
"""

import numpy as np

from .._base.arrays import from_host, ratio, to_host
from .._base.types import Array, Pair
from .._graph import constant
from ._sides import Within

_LANDMARKS = 5  # which fix a rigid motion in up to four dimensions
_DRAWN = 2  # of them, whose partners a later start draws: one turns a shape, and one flips it
_LEAST_VARIANCE = 1e-12  # of the mean squared cost: means that vary less differ only by rounding
_SAMPLE = 700  # points, up to which the dense simplex takes them


def _times(side: Within, vectors: np.ndarray, like: Array) -> np.ndarray:
    """``X v`` as (items, bins, 1), and ``Xᵀ v`` beside it if that may differ."""
    columns = constant(from_host(vectors[:, :, None], like))
    ways = [False] if side.symmetric else [False, True]
    return np.concatenate(
        [to_host(side.times(columns, flipped).value) for flipped in ways], axis=2, dtype=float
    )


def _as_one_column(columns: np.ndarray) -> np.ndarray:
    """Weighted so that a symmetric item is described alike beside a neighbour that is not."""
    return columns / np.sqrt(columns.shape[2])


def _profiles(side: Within, shares: np.ndarray, like: Array) -> np.ndarray:
    """The mean and the deviation of each bin's costs, and how they go with the others' means."""
    means = _times(side, shares, like)
    squares = to_host(side.squared(constant(from_host(shares[:, :, None], like))).value)
    scores = means[:, :, 0] - np.vecdot(shares, means[:, :, 0])[:, None]
    size = np.sqrt(
        np.vecdot(shares, scores**2) + _LEAST_VARIANCE * np.vecdot(shares, squares[:, :, 0])
    )
    deviations = np.sqrt(np.maximum(squares - means[:, :, :1] ** 2, 0))
    trends = _times(side, shares * ratio(scores, size[:, None]), like)
    return np.concatenate([_as_one_column(means), deviations, _as_one_column(trends)], axis=2)


def sample_masses(side: Within, shares: Array) -> Array:
    """Masses on a few of the bins, one from each stratum of their mean costs.

    That order does not depend on how a side is numbered or turned, so copies get the same sample.
    """
    masses = to_host(shares)
    sample = np.zeros(shares.shape)
    orders = np.argsort(_times(side, masses, shares)[:, :, 0], axis=1)
    levels = (np.arange(_SAMPLE) + np.random.default_rng(0).random(_SAMPLE)) / _SAMPLE
    for item_masses, order, counts in zip(masses, orders, sample):
        ends = np.cumsum(item_masses[order], dtype=float)
        np.add.at(counts, order[np.searchsorted(ends, levels * ends[-1])], 1 / _SAMPLE)
    return from_host(sample, shares)


def _draw(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each item, the bin at that level, from 0 to 1, of its cumulative weights."""
    ends = np.cumsum(weights, axis=1)
    return (ends <= levels[:, None] * ends[:, -1:]).sum(axis=1).clip(max=weights.shape[1] - 1)


def _draw_partner(
    misfit: np.ndarray, shares: np.ndarray, unused: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """An unused bin for each item: the better it fits, the likelier."""
    mean_misfit = np.vecdot(shares, np.where(unused, misfit, 0.0))[:, None]
    weights = np.where(unused, shares * np.exp(-ratio(misfit, mean_misfit)), 0.0)
    return _draw(weights, levels)


def _costs_to(side: Within, landmarks: np.ndarray, exists: np.ndarray, like: Array) -> np.ndarray:
    """Each bin's costs to its item's landmark, or 0 without one. ``like`` is the side's shares."""
    is_landmark = np.arange(like.shape[1]) == landmarks[:, None]
    indicator = np.where(is_landmark & exists[:, None], 1.0, 0.0)
    return _as_one_column(_times(side, indicator, like))


def descriptions(within: Pair[Within], shares: Pair[Array], seeds: np.ndarray) -> Array:
    """Both clouds, the rows' first, scaled so that a squared distance is a mean of (X - Y)².

    Each item has a seed. At 0, every landmark gets its best partner.
    """
    a, b = shares.map(to_host)
    items = np.arange(len(seeds))
    if not (within.rows.symmetric and within.columns.symmetric):
        within = within.map(lambda side: side._replace(symmetric=False))
    x = _profiles(within.rows, a, shares.rows)
    y = _profiles(within.columns, b, shares.columns)
    profile_width = x.shape[2]
    levels = np.random.default_rng(0).random((seeds.max() + 1, 1 + _DRAWN))[seeds]
    unused = Pair(a > 0, b > 0)
    distance = np.full(a.shape, np.inf)  # of each row from the nearest landmark

    # The row i is a landmark, and the column j its partner.
    outermost = np.where(unused.rows, x[:, :, 0], -np.inf).argmax(axis=1)
    i = np.where(seeds == 0, outermost, _draw(a, levels[:, 0]))
    for k in range(_LANDMARKS):
        gaps = y - x[items, i][:, None, :]
        misfit = np.where(unused.columns, np.vecdot(gaps, gaps), np.inf)
        j = misfit.argmin(axis=1)
        if k < _DRAWN:
            j = np.where(seeds == 0, j, _draw_partner(misfit, b, unused.columns, levels[:, 1 + k]))
        # A side that has run out of bins adds no landmark.
        exists = unused.rows[items, i] & unused.columns[items, j]
        unused.rows[items, i] = False
        unused.columns[items, j] = False
        row_costs = _costs_to(within.rows, i, exists, shares.rows)
        column_costs = _costs_to(within.columns, j, exists, shares.columns)
        x = np.concatenate([x, row_costs], axis=2)
        y = np.concatenate([y, column_costs], axis=2)
        from_landmark = abs(row_costs - row_costs[items, i][:, None, :]).sum(axis=2)
        distance = np.minimum(distance, from_landmark)
        i = np.where(unused.rows, distance, -1.0).argmax(axis=1)
    both = np.concatenate([x, y], axis=1)
    both[:, :, profile_width:] /= np.sqrt(_LANDMARKS)
    return from_host(both, shares.rows)
