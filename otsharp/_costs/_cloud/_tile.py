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

_SINGLE, _DOUBLE = 2.0**-24, 2.0**-53  # the error of one rounding
_FAR = 0.2  # from this share of |x|² on, a squared distance loses at most four bits
_SAMPLE = 64  # rows on which the error of a float32 product is measured
_LEAST_LOG_WEIGHT = -60.0  # a float32 product leaves out the weights under exp of this


def _near(clouds: Clouds, x: Centred) -> Array:
    """For each row, the squared distance under which a product's error could matter."""
    xp = namespace(x.norms)
    reg, tol, *_ = clouds.use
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
    return clouds.backend.clouds.distances(x, y, _near(clouds, x), clouds.metric.rooted)


def _single_longest(clouds: Clouds) -> float:
    """The greatest squared length of a point with mass, or inf if float32 products will not do."""
    xp, given = clouds.x.xp, clouds.x.points
    # Other libraries may multiply float32 with fewer digits than it has.
    plain = type(given) is np.ndarray or compat.is_cupy_array(given)
    if (
        not (plain and clouds.backend.policy.single_products)
        or given.dtype != xp.float32
        or clouds.use.tol < 64 * _SINGLE
    ):
        return math.inf
    tops = []
    for cloud, (_, _, norms) in zip((clouds.x, clouds.y), clouds.centred(xp.float32)):
        heavy = norms if cloud.occupied is None else xp.where(cloud.occupied, norms, 0.0)
        tops += [xp.max(heavy, axis=(0, 1)), xp.max(norms, axis=(0, 1))]
    longest, farthest = to_host(xp.stack(tops)).reshape(2, 2).max(axis=0)
    return float(longest) if longest > 1e-12 and farthest < 1e12 else math.inf


def _single_distances(clouds: Clouds, longest: float) -> Array | None:
    """In float32, if that moves the entries of the plan by less than half of ``tol``."""
    xp = clouds.x.xp
    reg, tol, *_ = clouds.use
    if not 2 * _SINGLE * clouds.metric.of_squares(longest) <= tol * reg:
        return None
    values = _by_product(clouds, xp.float32)
    x, _ = clouds.centred(xp.float32)
    # Measure it where it is greatest and counts most: at rows' nearest pairs that the product gave.
    rows = slice(None, None, -(-x.given.shape[1] * clouds.items // _SAMPLE))
    sample, near = values[:, rows, :], _near(clouds, x)[:, rows, None]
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
        elif cost_range is not None or (values := _single_distances(clouds, self._longest)) is None:
            values = _by_product(clouds, like.dtype)
        single = values.dtype != like.dtype
        backend.note("cost", "float32 distance matrix" if single else "distance matrix")
        if cost_range is None:
            lowest, highest, _ = backend.extent(values)
            cost_range = float(to_host(xp.max(highest - lowest, axis=0)))
        super().__init__(backend, Matrix(values, full((1,), 0.0, like)), cost_range)

    @cached_property
    def _longest(self) -> float:
        return _single_longest(self._clouds)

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
        if not (single and xp.all((unit > 1e-15) & (unit < 1e15))):
            return self._vjp(operand, self.weigh(reg, weighting))
        scaled = Weighting(f, g, u / unit[:, None], v / unit[:, None], slope / unit)
        return self._vjp(operand, self.weigh(reg, scaled, _LEAST_LOG_WEIGHT, xp.float32), unit)

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        return self._vjp(operand, namespace(weights).asarray(weights, copy=True))

    def _vjp(self, operand: Operand, weights: Array, scale: Array = None) -> Array:
        """Overwrites the weights."""
        clouds, primitives = self._clouds, self.backend.clouds
        xp = namespace(weights)
        side = COLUMNS if operand == Y else ROWS
        if not clouds.metric.euclidean:
            pair = Pair(clouds.x.by_axis, clouds.y.by_axis).oriented(side)
            return primitives.cityblock_pull(*pair, weights if side is ROWS else weights.mT).mT
        x, y = pair = clouds.centred(weights.dtype)
        # A term's error is in proportion to |x|, and must stay under tol of |x - y|.
        eps = _SINGLE if weights.dtype == xp.float32 else _DOUBLE
        near = min(max(16 * eps / clouds.use.tol, 1e-3) ** 2, _FAR) * x.norms
        flags = clouds.metric.rooted, side is COLUMNS
        costs = self.source.values
        weights, total = primitives.part_near(x.given, y.given, costs, weights, near, *flags)
        own, other = pair.oriented(side)
        weights = weights if side is ROWS else weights.mT
        scale = full(weights.shape[:1], 1.0, near) if scale is None else scale
        return primitives.pull_far(weights, own.points, other.points, total, scale)
