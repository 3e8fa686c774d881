"""Distances as a matrix, from one matrix product.

``|x|² + |y|² - 2 x·y`` has an error in proportion to ``|x|² + |y|²``. So the clouds are centred,
and the pairs that are too near for that error are done by differences.
"""

import math
from functools import cached_property

import array_api_compat as compat
import numpy as np

from ..._backends import Centred, Matrix, Weighting
from ..._base import COLUMNS, ROWS, Array, DType, Pair, full, namespace, to_host
from .._cost import Operand
from .._matrix import Stored
from ._distances import Y
from ._points import Clouds

_SINGLE, _DOUBLE = 2.0**-24, 2.0**-53  # the error of one rounding
_FAR = 0.2  # from this share of |x|² on, a squared distance loses at most four bits
_SAMPLE = 64  # rows on which the error of a float32 product is measured
_FAINT = -60.0  # a float32 product leaves out the weights under exp of this


def _near(clouds: Clouds, x: Centred) -> Array:
    """For each row, the squared distance under which a product's error could matter."""
    xp, (reg, tol, *_) = namespace(x.norms), clouds.use
    if x.points.dtype != x.norms.dtype:
        return _FAR * x.norms
    # The worst error, for a y within _FAR. It must stay under tol / 16 of the distance and of reg.
    error = (3.2 * (clouds.dimension + 4) * _DOUBLE * 16 / tol) * x.norms
    if clouds.metric == "euclidean":
        near = xp.maximum(error, (error / (2 * reg)) ** 2)
    else:
        near = xp.where(error > reg, math.inf, error)
    return xp.minimum(near, _FAR * x.norms)


def _by_product(clouds: Clouds, dtype: DType) -> Array:
    x, y = clouds.centred(dtype)
    return clouds.backend.clouds.distances(x, y, _near(clouds, x), clouds.metric == "euclidean")


def _single_reach(clouds: Clouds) -> float:
    """The greatest squared length of a point with mass, or inf if float32 products will not do."""
    xp, given = clouds.x.xp, clouds.x.points
    # Other libraries may multiply float32 with fewer digits than it has.
    plain = type(given) is np.ndarray or compat.is_cupy_array(given)
    if not plain or given.dtype != xp.float32 or clouds.use.tol < 64 * _SINGLE:
        return math.inf
    tops = []
    for cloud, (_, _, norms) in zip((clouds.x, clouds.y), clouds.centred(xp.float32)):
        heavy = norms if cloud.occupied is None else xp.where(cloud.occupied, norms, 0.0)
        tops += [xp.max(heavy, axis=(0, 1)), xp.max(norms, axis=(0, 1))]
    reach, farthest = to_host(xp.stack(tops)).reshape(2, 2).max(axis=0)
    return float(reach) if reach > 1e-12 and farthest < 1e12 else math.inf


def _single_distances(clouds: Clouds, reach: float) -> Array | None:
    """In float32, if that moves the entries of the plan by less than half of ``tol``."""
    xp, (reg, tol, *_), root = clouds.x.xp, clouds.use, clouds.metric == "euclidean"
    if not 2 * _SINGLE * reach ** (0.5 if root else 1) <= tol * reg:
        return None
    values, (x, _) = _by_product(clouds, xp.float32), clouds.centred(xp.float32)
    # Measure it where it is greatest and counts most: at rows' nearest pairs that the product gave.
    rows = slice(None, None, -(-x.given.shape[1] * clouds.items // _SAMPLE))
    sample, near = values[:, rows, :], _near(clouds, x)[:, rows, None]
    nearest = xp.argmin(
        xp.where(sample < (xp.sqrt(near) if root else near), math.inf, sample), axis=2
    )
    gaps = xp.astype(x.given[:, rows, :], xp.float64) - clouds.y.at(nearest).points
    exact = xp.vecdot(gaps, gaps) ** (0.5 if root else 1)
    errors = xp.abs(xp.take_along_axis(sample, nearest[:, :, None], axis=2)[:, :, 0] - exact)
    counted = 1 + 0 * errors if clouds.x.occupied is None else clouds.x.occupied[:, rows]
    excess = xp.sum((errors - tol * reg / 2) * counted, axis=(0, 1))
    return values if to_host(excess) < 0 else None


class Tile(Stored):
    """The distances between whole clouds, or from a band of ``x``, whose ``spread`` is known."""

    def __init__(self, clouds: Clouds, spread: float | None = None) -> None:
        backend, xp, like = clouds.backend, clouds.x.xp, clouds.use.masses.rows
        self._clouds = clouds
        if clouds.metric == "cityblock":
            values = backend.clouds.cityblock(clouds.x.by_axis, clouds.y.by_axis)
        elif spread is not None or (values := _single_distances(clouds, self._reach)) is None:
            values = _by_product(clouds, like.dtype)
        if spread is None:
            lowest, highest, _ = backend.extent(values)
            spread = float(to_host(xp.max(highest - lowest, axis=0)))
        super().__init__(backend, Matrix(values, full((1,), 0.0, like)), spread)

    @cached_property
    def _reach(self) -> float:
        return _single_reach(self._clouds)

    def take(self, *items: np.ndarray) -> Stored:
        return self if self._clouds.items == 1 else super().take(*items)

    def pull(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        clouds, xp = self._clouds, self._clouds.x.xp
        # In units of the largest factor, so that the weights fit in float32.
        f, g, u, v, slope = weighting
        unit = xp.max(xp.abs(u), axis=1) + xp.max(xp.abs(v), axis=1)
        single = clouds.metric != "cityblock" and self._reach < math.inf
        if not (single and xp.all((unit > 1e-15) & (unit < 1e15))):
            return self._pull(operand, self.weigh(reg, weighting))
        scaled = Weighting(f, g, u / unit[:, None], v / unit[:, None], slope / unit)
        return self._pull(operand, self.weigh(reg, scaled, _FAINT, xp.float32), unit)

    def pull_matrix(self, operand: Operand, weights: Array) -> Array:
        return self._pull(operand, namespace(weights).asarray(weights, copy=True))

    def _pull(self, operand: Operand, weights: Array, scale: Array = None) -> Array:
        """Overwrites the weights."""
        clouds, primitives, xp = self._clouds, self.backend.clouds, namespace(weights)
        side = COLUMNS if operand == Y else ROWS
        if clouds.metric == "cityblock":
            pair = Pair(clouds.x.by_axis, clouds.y.by_axis).facing(side)
            return primitives.cityblock_pull(*pair, weights if side is ROWS else weights.mT).mT
        x, y = pair = clouds.centred(weights.dtype)
        # A term's error is in proportion to |x|, and must stay under tol of |x - y|.
        eps = _SINGLE if weights.dtype == xp.float32 else _DOUBLE
        near = min(max(16 * eps / clouds.use.tol, 1e-3) ** 2, _FAR) * x.norms
        flags = clouds.metric == "euclidean", side is COLUMNS
        weights, total = primitives.part_near(
            x.given, y.given, self.source.values, weights, near, *flags
        )
        (own, other), weights = pair.facing(side), weights if side is ROWS else weights.mT
        scale = full(weights.shape[:1], 1.0, near) if scale is None else scale
        return primitives.pull_far(weights, own.points, other.points, total, scale)
