"""Smaller clouds to start from, made by merging near points.

Merging moves each point a little. The coarse problem is like the fine one only where reg blurs the
plan over more than that distance.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import from_host
from ..._base.fetcher import fetched
from ..._base.types import Array
from ._points import Cloud, Clouds

_BLUR = 4.0  # the least reg for squared distances, over the mean squared move of the points


class CoarseCloud(NamedTuple):
    cloud: Cloud
    masses: Array
    lightest: float  # of the masses that are positive
    squared_move: float = 0.0  # the mean, from the fine points to these


class CoarsePair(NamedTuple):
    x: CoarseCloud
    y: CoarseCloud
    least_reg: float  # at which their problem looks like the fine one


def _lightest(masses: np.ndarray) -> float:
    return float(masses.min(where=masses > 0, initial=1.0))


def _coarsen(
    cloud: Cloud, masses: Array, host_masses: np.ndarray, merge_from: float
) -> CoarseCloud:
    if cloud.size <= merge_from:
        return CoarseCloud(cloud, masses, lightest=_lightest(host_masses))
    centres, totals, squared_move = cloud.merged(host_masses)
    return CoarseCloud(
        cloud=centres,
        masses=from_host(totals[None], masses),
        lightest=_lightest(totals),
        squared_move=squared_move,
    )


def merged(clouds: Clouds, a: Array, b: Array) -> CoarsePair:
    """Both clouds, with near points made one in any that is large."""
    merge_from = clouds.backend.policy.merge_from
    host_a, host_b = fetched([a[0, :], b[0, :]])
    x = _coarsen(clouds.x, a, host_a, merge_from)
    y = _coarsen(clouds.y, b, host_b, merge_from)
    squared_move = x.squared_move + y.squared_move
    # A plain distance blurs over reg, where a squared one does over its root.
    least_reg = squared_move**0.5 if clouds.metric.rooted else _BLUR * squared_move
    return CoarsePair(x, y, least_reg)
