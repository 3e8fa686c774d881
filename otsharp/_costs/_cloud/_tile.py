"""Distances as a matrix, from one matrix product.

``|x|² + |y|² - 2 x·y`` has an error in proportion to ``|x|² + |y|²``. So the clouds are centred,
and the pairs that are too near for that error are done by differences.
"""

import math

import array_api_compat as compat
import numpy as np

from ..._backends import Centred, Matrix, Weighting
from ..._base.arrays import full, namespace, to_host
from ..._base.caching import cached_property
from ..._base.types import COLUMNS, ROWS, Array, DType, Pair
from .._cost import Operand
from .._matrix import Stored
from ._distances import Y
from ._points import Clouds

_SINGLE = 2.0**-24  # the error of one rounding in float32
_DOUBLE = 2.0**-53  # and in float64
_LEAST_SINGLE_TOL = 64 * _SINGLE  # under which no product is taken in float32
_SHORTEST, _LONGEST = 1e-12, 1e12  # the squared lengths that a float32 product may have
_LEAST_UNIT, _GREATEST_UNIT = 1e-15, 1e15  # the factors that float32 weights may be scaled by
_NEAR_GAP = 1e-3  # of |x|. A gradient takes nearer pairs by differences, whatever tol is
_FAR = 0.2  # from this share of |x|² on, a squared distance loses at most four bits
_SAMPLE = 64  # rows on which the error of a float32 product is measured
_LEAST_LOG_WEIGHT = -60.0  # a float32 product leaves out the weights under exp of this


def _near_threshold(clouds: Clouds, x: Centred) -> Array:
    """For each row, the squared distance under which a product's error could matter."""
    xp = namespace(x.norms)
    reg, tol = clouds.use.reg, clouds.use.tol
    if x.points.dtype != x.norms.dtype:  # a float32 product
        return _FAR * x.norms
    # d + 4 roundings (Higham 2002, 3.1) of |x|² + |y|², which for a y within _FAR is 3.2 |x|².
    # It must stay under tol / 16 of the distance and of reg.
    error = (3.2 * (clouds.dimension + 4) * _DOUBLE * 16 / tol) * x.norms
    if clouds.metric.rooted:
        near = xp.maximum(error, (error / (2 * reg)) ** 2)
    else:
        near = xp.where(error > reg, math.inf, error)
    return xp.minimum(near, _FAR * x.norms)


def _by_product(clouds: Clouds, dtype: DType) -> Array:
    x, y = clouds.centred(dtype)
    return clouds.backend.clouds.distances(x, y, _near_threshold(clouds, x), clouds.metric.rooted)


def _longest_for_float32(clouds: Clouds) -> float:
    """The greatest squared length of a point with mass, or inf if float32 products will not do."""
    xp, points = clouds.x.xp, clouds.x.points
    # Other libraries may multiply float32 with fewer digits than it has.
    keeps_digits = type(points) is np.ndarray or compat.is_cupy_array(points)
    if not (keeps_digits and clouds.backend.policy.single_products):
        return math.inf
    if points.dtype != xp.float32 or clouds.use.tol < _LEAST_SINGLE_TOL:
        return math.inf
    maxima = []
    for cloud, centred in zip((clouds.x, clouds.y), clouds.centred(xp.float32)):
        norms = centred.norms
        with_mass = norms if cloud.occupied is None else xp.where(cloud.occupied, norms, 0.0)
        maxima += [xp.max(with_mass, axis=(0, 1)), xp.max(norms, axis=(0, 1))]
    longest, longest_of_all = to_host(xp.stack(maxima)).reshape(2, 2).max(axis=0)
    return float(longest) if longest > _SHORTEST and longest_of_all < _LONGEST else math.inf


def _float32_distances(clouds: Clouds, longest: float) -> Array | None:
    """In float32, if that moves the entries of the plan by less than half of ``tol``."""
    xp = clouds.x.xp
    reg, tol = clouds.use.reg, clouds.use.tol
    if not 2 * _SINGLE * clouds.metric.of_squares(longest) <= tol * reg:
        return None
    values = _by_product(clouds, xp.float32)
    x, _ = clouds.centred(xp.float32)
    # Measure it where it is greatest and counts most: at rows' nearest pairs that the product gave.
    rows = slice(None, None, math.ceil(x.given.shape[1] * clouds.items / _SAMPLE))
    sample = values[:, rows, :]
    near = _near_threshold(clouds, x)[:, rows, None]
    nearest = xp.argmin(xp.where(sample < clouds.metric.of_squares(near), math.inf, sample), axis=2)
    gaps = xp.astype(x.given[:, rows, :], xp.float64) - clouds.y.at(nearest).points
    true = clouds.metric.of_squares(xp.vecdot(gaps, gaps))
    errors = xp.abs(xp.take_along_axis(sample, nearest[:, :, None], axis=2)[:, :, 0] - true)
    counted = 1 + 0 * errors if clouds.x.occupied is None else clouds.x.occupied[:, rows]
    excess = xp.sum((errors - tol * reg / 2) * counted, axis=(0, 1))
    return values if to_host(excess) < 0 else None


class Tile(Stored):
    """The distances between whole clouds, or from a band of ``x``, whose range is known."""

    def __init__(self, clouds: Clouds, cost_range: float | None = None) -> None:
        backend, xp, like = clouds.backend, clouds.x.xp, clouds.use.masses.rows
        self._clouds = clouds
        if not clouds.metric.euclidean:
            values = backend.clouds.cityblock(clouds.x.by_axis, clouds.y.by_axis)
        else:
            is_band = cost_range is not None
            values = None if is_band else _float32_distances(clouds, self._longest)
            if values is None:
                values = _by_product(clouds, like.dtype)
        single = values.dtype != like.dtype
        backend.note("cost", "float32 distance matrix" if single else "distance matrix")
        if cost_range is None:
            lowest, highest, _ = backend.extent(values)
            cost_range = float(to_host(xp.max(highest - lowest, axis=0)))
        super().__init__(backend, Matrix(values, full((1,), 0.0, like)), cost_range)

    @cached_property
    def _longest(self) -> float:
        return _longest_for_float32(self._clouds)

    def take(self, *items: np.ndarray) -> Stored:
        return self if self._clouds.items == 1 else super().take(*items)

    def on_supports(self, has_mass: Pair[Array]) -> Stored:
        return self

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        clouds, xp = self._clouds, self._clouds.x.xp
        # In units of the largest factor, so that the weights fit in float32.
        f, g, u, v, slope = weighting
        unit = xp.max(xp.abs(u), axis=1) + xp.max(xp.abs(v), axis=1)
        single = clouds.metric.euclidean and self._longest < math.inf
        if not (single and xp.all((unit > _LEAST_UNIT) & (unit < _GREATEST_UNIT))):
            return self._vjp(operand, self.weigh(reg, weighting))
        scaled = Weighting(f, g, u / unit[:, None], v / unit[:, None], slope / unit)
        weights = self.weigh(reg, scaled, floor=_LEAST_LOG_WEIGHT, dtype=xp.float32)
        return self._vjp(operand, weights, scale=unit)

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        return self._vjp(operand, namespace(weights).asarray(weights, copy=True))

    def _vjp(self, operand: Operand, weights: Array, scale: Array = None) -> Array:
        """The gradient of ``scale * <weights, M>`` in one cloud. It overwrites the weights."""
        clouds, primitives = self._clouds, self.backend.clouds
        xp = namespace(weights)
        side = COLUMNS if operand == Y else ROWS
        if not clouds.metric.euclidean:
            moving, fixed = Pair(clouds.x.by_axis, clouds.y.by_axis).oriented(side)
            weights = weights if side is ROWS else weights.mT
            return primitives.cityblock_pull(moving, fixed, weights).mT

        # Near pairs go by differences: a product's error is in proportion to |x|, and must stay
        # under tol of |x - y|.
        x, y = clouds.centred(weights.dtype)
        eps = _SINGLE if weights.dtype == xp.float32 else _DOUBLE
        near = min(max(16 * eps / clouds.use.tol, _NEAR_GAP) ** 2, _FAR) * x.norms
        far_weights, near_gradient = primitives.part_near(
            x.given,
            y.given,
            self.source.values,
            weights,
            near,
            clouds.metric.rooted,
            side is COLUMNS,
        )

        # All other pairs go by one matrix product.
        moving, fixed = Pair(x.points, y.points).oriented(side)
        if side is COLUMNS:
            far_weights = far_weights.mT
        if scale is None:
            scale = full(far_weights.shape[:1], 1.0, near)
        return primitives.pull_far(far_weights, moving, fixed, near_gradient, scale)
