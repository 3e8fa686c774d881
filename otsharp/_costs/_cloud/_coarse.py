"""Smaller clouds whose problem is like that of large ones, and the least reg at which it is."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import from_host
from ..._base.fetcher import fetched
from ..._base.types import Array
from ._points import Cloud, Clouds

_BLUR = 4.0  # that reg for merged points, over the cost of merging them


class Reduced(NamedTuple):
    cloud: Cloud
    masses: Array
    lightest: float  # of those that are positive
    moved: float = 0.0  # the mean squared distance that it took to get there


def _lightest(masses: np.ndarray) -> float:
    return float(masses.min(where=masses > 0, initial=1.0))


def merged(clouds: Clouds, a: Array, b: Array) -> tuple[Reduced, Reduced, float]:
    """With near points made one."""

    def of(cloud: Cloud, masses: Array, hosted: np.ndarray) -> Reduced:
        if cloud.size > clouds.backend.policy.merge_from:
            cloud, hosted, moved = cloud.merged(hosted)
            return Reduced(cloud, from_host(hosted[None], masses), _lightest(hosted), moved)
        return Reduced(cloud, masses, _lightest(hosted))

    x, y = map(of, (clouds.x, clouds.y), (a, b), fetched([a[0, :], b[0, :]]))
    # A plain distance blurs over reg, where a squared one does over its root.
    return x, y, (x.moved + y.moved) ** 0.5 if clouds.metric.rooted else _BLUR * (x.moved + y.moved)
