"""Smaller clouds whose problem is like that of large ones, and the least reg at which it is."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import from_host, full, to_host
from ..._base.types import Array
from ._points import Cloud, Clouds

_BLUR = 4.0  # that reg for merged points, over the cost of merging them
_SAMPLED = 8  # one point in so many
_SMOOTH = 1024  # the range over reg, up to which a sample's potentials hold for other points


class Reduced(NamedTuple):
    cloud: Cloud
    masses: Array
    moved: float = 0.0  # the mean squared distance that it took to get there


def merged(clouds: Clouds, a: Array, b: Array) -> tuple[Reduced, Reduced, float]:
    """With near points made one."""

    def of(cloud: Cloud, masses: Array) -> Reduced:
        if cloud.size <= clouds.backend.policy.merge_from:
            return Reduced(cloud, masses)
        points, totals, moved = cloud.tree.merged(masses)
        return Reduced(Cloud(points[None, ...], ordered=True), totals[None, :], moved)

    x, y = of(clouds.x, a), of(clouds.y, b)
    # A plain distance blurs over reg, where a squared one does over its root.
    return x, y, (x.moved + y.moved) ** 0.5 if clouds.metric.rooted else _BLUR * (x.moved + y.moved)


def sampled(
    clouds: Clouds, a: Array, b: Array, cost_range: float
) -> tuple[Reduced, Reduced, float]:
    """In many dimensions no points are near, so a sample does as well as merging them."""

    def of(cloud: Cloud, masses: Array) -> Reduced:
        # Evenly along the cumulated mass, so that the sample has equal masses.
        ends = np.cumsum(to_host(masses)[0])
        count = cloud.size // _SAMPLED
        bins = np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])
        return Reduced(cloud.at(from_host(bins[None], a)), full((1, count), 1 / count, a))

    return of(clouds.x, a), of(clouds.y, b), cost_range / _SMOOTH
