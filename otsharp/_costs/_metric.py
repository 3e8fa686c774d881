"""The distances that a `PointCloud` knows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Points
from .._base.arrays import namespace, ratio
from .._base.libraries import widest_float
from .._base.types import Array, MetricName

_ROOM_FOR_SUMS = 1e8  # of squared distances, under the largest float
_FEW_AXES = 16  # under which NumPy reduces long rows far faster than short ones


def box_of(points: Array) -> tuple[Array, Array]:
    """The least and the greatest coordinates of (items, n, d) points."""
    xp = namespace(points)
    if type(points) is np.ndarray and points.shape[2] < _FEW_AXES:
        by_axis = np.ascontiguousarray(points.transpose(2, 0, 1))
        return xp.min(by_axis, axis=(1, 2)), xp.max(by_axis, axis=(1, 2))
    return xp.min(points, axis=(0, 1)), xp.max(points, axis=(0, 1))


class Metric(NamedTuple):
    """``‖x - y‖ ** power``."""

    euclidean: bool  # whether the norm is, and so comes from a matrix product. Or else it is L1
    power: int
    of_directions: bool = False  # whether the points are first scaled to one length

    @property
    def rooted(self) -> bool:
        """Whether it is the root of a sum of squares."""
        return self.euclidean and self.power == 1

    def of_squares(self, squares: Array) -> Array:
        return squares**0.5 if self.rooted else squares

    def slope(self, gaps: np.ndarray) -> np.ndarray:
        """The gradient in x, from ``x - y`` on the last axis. At a kink it is 0."""
        if self.rooted:
            return ratio(gaps, np.sqrt(np.vecdot(gaps, gaps))[..., None])
        return 2 * gaps if self.euclidean else np.sign(gaps)

    def points(self, x: Array, y: Array) -> Points:
        """Two (items, d, n) clouds as the primitives take them, for a Euclidean norm."""
        return Points(x, y, squared=self.power == 2)

    def range(self, corners: Sequence[np.ndarray], like: Array) -> float:
        """A bound on that of the distances, from two `box_of`; inf if they overflow."""
        x_low, x_high, y_low, y_high = corners
        far = np.maximum(x_high - y_low, y_high - x_low)
        near = np.maximum(np.maximum(x_low - y_high, y_low - x_high), 0)
        far_squared = far @ far
        if not far_squared < namespace(like).finfo(widest_float(like)).max / _ROOM_FOR_SUMS:
            return np.inf
        if not self.euclidean:
            return float(far.sum() - near.sum())
        return float(self.of_squares(far_squared) - self.of_squares(near @ near))


METRICS: dict[MetricName, Metric] = {
    "sqeuclidean": Metric(True, 2),
    "euclidean": Metric(True, 1),
    "cosine": Metric(True, 2, of_directions=True),
    "cityblock": Metric(False, 1),
}
