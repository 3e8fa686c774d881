"""Smaller clouds whose problem is like that of large ones, and the least reg at which it is."""

from typing import NamedTuple

from ..._base.types import Array
from ._points import Cloud, Clouds

_BLUR = 4.0  # that reg for merged points, over the cost of merging them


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
        points = cloud.xp.astype(points, cloud.points.dtype)  # both sides must have one dtype
        return Reduced(Cloud(points[None, ...], ordered=True), totals[None, :], moved)

    x, y = of(clouds.x, a), of(clouds.y, b)
    # A plain distance blurs over reg, where a squared one does over its root.
    return x, y, (x.moved + y.moved) ** 0.5 if clouds.metric.rooted else _BLUR * (x.moved + y.moved)
