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
_SAMPLE = 700  # points, up to which the dense simplex takes them


def _times(side: Within, vectors: np.ndarray, like: Array) -> np.ndarray:
    """``X v`` as (items, bins, 1), and ``Xᵀ v`` beside it if that may differ."""
    given = constant(from_host(vectors[:, :, None], like))
    ways = [False] if side.symmetric else [False, True]
    return np.concatenate([to_host(side.times(given, x).value) for x in ways], axis=2, dtype=float)


def _one_in_all(columns: np.ndarray) -> np.ndarray:
    """Weighted so that a symmetric item is described alike beside a neighbour that is not."""
    return columns / np.sqrt(columns.shape[2])


def _profiles(side: Within, shares: np.ndarray, like: Array) -> np.ndarray:
    """The mean and the deviation of each bin's costs, and how they go with the others' means."""
    means = _times(side, shares, like)
    squares = to_host(side.squared(constant(from_host(shares[:, :, None], like))).value)
    scores = means[:, :, 0] - np.vecdot(shares, means[:, :, 0])[:, None]
    size = np.sqrt(np.vecdot(shares, scores**2) + 1e-12 * np.vecdot(shares, squares[:, :, 0]))
    deviations = np.sqrt(np.maximum(squares - means[:, :, :1] ** 2, 0))
    trends = _times(side, shares * ratio(scores, size[:, None]), like)
    return np.concatenate([_one_in_all(means), deviations, _one_in_all(trends)], axis=2)


def sampled(side: Within, shares: Array) -> Array:
    """Masses on a few of the bins, one from each stratum of their mean costs.

    That order does not depend on how a side is numbered or turned, so copies get the same sample.
    """
    masses, found = to_host(shares), np.zeros(shares.shape)
    orders = np.argsort(_times(side, masses, shares)[:, :, 0], axis=1)
    levels = (np.arange(_SAMPLE) + np.random.default_rng(0).random(_SAMPLE)) / _SAMPLE
    for own, order, counts in zip(masses, orders, found):
        ends = np.cumsum(own[order], dtype=float)
        np.add.at(counts, order[np.searchsorted(ends, levels * ends[-1])], 1 / _SAMPLE)
    return from_host(found, shares)


def _drawn(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    ends = np.cumsum(weights, axis=1)
    return (ends <= levels[:, None] * ends[:, -1:]).sum(axis=1).clip(max=weights.shape[1] - 1)


def descriptions(within: Pair[Within], shares: Pair[Array], seeds: np.ndarray) -> Array:
    """Both clouds, the rows' first, scaled so that a squared distance is a mean of (X - Y)².

    Each item has a seed. At 0, every landmark gets its best partner.
    """
    like, (a, b), items = shares.rows, shares.map(to_host), np.arange(len(seeds))
    if not (within.rows.symmetric and within.columns.symmetric):
        within = within.map(lambda side: side._replace(symmetric=False))
    x, y = (_profiles(side, own, like) for side, own in zip(within, (a, b)))
    levels = np.random.default_rng(0).random((seeds.max() + 1, 1 + _DRAWN))[seeds]
    count, unused = x.shape[2], Pair(a > 0, b > 0)
    apart = np.full(a.shape, np.inf)  # from the nearest landmark
    outermost = np.where(unused.rows, x[:, :, 0], -np.inf).argmax(axis=1)
    i = np.where(seeds == 0, outermost, _drawn(a, levels[:, 0]))
    for k in range(_LANDMARKS):
        gaps = y - x[items, i][:, None, :]
        misfit = np.where(unused.columns, np.vecdot(gaps, gaps), np.inf)
        j = misfit.argmin(axis=1)
        if k < _DRAWN:
            usual = np.vecdot(b, np.where(unused.columns, misfit, 0.0))[:, None]
            weights = np.where(unused.columns, b * np.exp(-ratio(misfit, usual)), 0.0)
            j = np.where(seeds == 0, j, _drawn(weights, levels[:, 1 + k]))
        # A side that has run out of bins adds no landmark.
        any_left = 1.0 * (unused.rows[items, i] & unused.columns[items, j])[:, None]
        unused.rows[items, i] = unused.columns[items, j] = False
        ones = (any_left * (np.arange(z.shape[1]) == at[:, None]) for z, at in ((a, i), (b, j)))
        first, second = (_one_in_all(_times(side, own, like)) for side, own in zip(within, ones))
        x, y = np.concatenate([x, first], axis=2), np.concatenate([y, second], axis=2)
        apart = np.minimum(apart, abs(first - first[items, i][:, None, :]).sum(axis=2))
        i = np.where(unused.rows, apart, -1.0).argmax(axis=1)
    both = np.concatenate([x, y], axis=1)
    both[:, :, count:] /= np.sqrt(_LANDMARKS)
    return from_host(both, like)
