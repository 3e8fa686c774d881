"""The distances that a `PointCloud` knows."""

from typing import NamedTuple

import numpy as np

from ..._backends import Points
from ..._base.arrays import namespace, to_host
from ..._base.libraries import widest_float
from ..._base.types import Array, MetricName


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

    def points(self, x: Array, y: Array) -> Points:
        """Two (items, d, n) clouds as the primitives take them, for a Euclidean norm."""
        return Points(x, y, squared=self.power == 2)

    def range(self, x: Array, y: Array) -> float:
        """A bound on that of the distances, from the clouds' boxes; inf if they overflow."""
        xp = namespace(x)
        corners = [end(cloud, axis=(0, 2)) for cloud in (x, y) for end in (xp.min, xp.max)]
        x_low, x_high, y_low, y_high = to_host(xp.stack(corners)).astype(float)
        far = np.maximum(x_high - y_low, y_high - x_low)
        near = np.maximum(np.maximum(x_low - y_high, y_low - x_high), 0)
        if not far @ far < xp.finfo(widest_float(x)).max / 1e8:  # which leaves room for sums
            return np.inf
        if not self.euclidean:
            return float(far.sum() - near.sum())
        return float(self.of_squares(far @ far) - self.of_squares(near @ near))


METRICS: dict[MetricName, Metric] = {
    "sqeuclidean": Metric(True, 2),
    "euclidean": Metric(True, 1),
    "cosine": Metric(True, 2, of_directions=True),
    "cityblock": Metric(False, 1),
}
