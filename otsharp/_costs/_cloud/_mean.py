"""Two clouds' mean distance and projections, in their own library, which can differentiate them."""

import array_api_compat as compat
import numpy as np

from ..._base import libraries
from ..._base.arrays import device_of, namespace
from ..._base.checks import require_finite
from ..._base.libraries import Loose, as_float, detached, is_traced, is_wrapped, on_device
from ..._base.output import mixed_libraries
from ..._base.types import Array, DType, Namespace
from ._cosine import Directions
from ._metric import METRICS, Metric


def _together(x: Array, y: Array) -> tuple[Namespace, Array, Array, DType]:
    """Both as (..., count, d) floats of one library, and the dtype of the result."""
    foreign = [z for z in (x, y) if not isinstance(z, np.ndarray)]
    if len({namespace(z) for z in foreign}) > 1:
        raise mixed_libraries("x", x, "y", y)
    leaders = foreign or [z for z in (x, y) if type(z) is not Loose] or [np.zeros(1)]
    xp = compat.array_namespace(*leaders)
    floats = [z.dtype for z in leaders if xp.isdtype(z.dtype, "real floating")]
    default = xp.asarray(0.0).dtype if is_traced(leaders[0]) else libraries.widest_float(leaders[0])
    dtype = xp.result_type(*floats) if floats else default
    wide = xp.result_type(dtype, xp.float32) if foreign else xp.float64
    place = device_of(leaders[0])

    def converted(z: Array) -> Array:
        hosted = isinstance(z, np.ndarray)
        z = xp.asarray(np.array(z), dtype=wide, device=place) if hosted else xp.astype(z, wide)
        return z if z.ndim > 1 else z[:, None]

    return xp, converted(x), converted(y), dtype


def _cityblock(xp: Namespace, x: Array, y: Array) -> Array:
    """Along each axis, a gap between neighbours counts once for each pair that it parts."""
    n, d = x.shape[-2:]
    m = y.shape[-2]
    batch = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    both = xp.concat([xp.broadcast_to(z, (*batch, z.shape[-2], d)) for z in (x, y)], axis=-2)
    order = xp.argsort(both, axis=-2)
    ranked = xp.take_along_axis(both, order, axis=-2)
    sides = (xp.astype(z, order.dtype) for z in (order < n, order >= n))
    counts = (xp.cumulative_sum(z, axis=-2) for z in sides)
    left, right = (xp.astype(z[..., :-1, :], x.dtype) / size for z, size in zip(counts, (n, m)))
    gaps = ranked[..., 1:, :] - ranked[..., :-1, :]
    return xp.sum(gaps * (left * (1 - right) + right * (1 - left)), axis=(-2, -1))


def _check(name: str, given: Array, metric: Metric) -> None:
    if is_wrapped(given):
        return
    with on_device(given), np.errstate(all="ignore"):
        points = as_float(np.asarray(given) if type(given) is Loose else detached(given))
        require_finite(name, points)
        if metric.of_directions:
            core = tuple(points.shape[-2:]) if points.ndim > 1 else (points.shape[0], 1)
            flat = namespace(points).reshape(points, (-1, *core))
            Directions.of(name, flat, None, tuple(points.shape[:-2]))


def mean_distance(x: Array, y: Array, metric: Metric) -> Array:
    """That of the squares is both variances plus the squared distance between the means."""
    _check("x", x, metric)
    _check("y", y, metric)
    xp, x, y, dtype = _together(x, y)
    if not metric.euclidean:
        return xp.astype(xp.mean(_cityblock(xp, x, y)), dtype)
    if metric.of_directions:
        x, y = (z / xp.sqrt(2 * xp.sum(z * z, axis=-1, keepdims=True)) for z in (x, y))
    # Around one of the points first, so that clouds far from the origin lose nothing.
    x, y = x - detached(x)[..., :1, :], y - detached(x)[..., :1, :]
    first, second = (xp.mean(z, axis=-2, keepdims=True) for z in (x, y))
    parts = (xp.mean(xp.sum(z * z, axis=-1)) for z in (x - first, y - second, first - second))
    return xp.astype(sum(parts), dtype)


def projected(x: Array, y: Array, directions: Array) -> tuple[Array, Array]:
    """Both clouds' places along each of the (count, d) directions, as (..., count, points, 1)."""
    for name, points in ("x", x), ("y", y):
        _check(name, points, METRICS["euclidean"])
    _check("projections", directions, METRICS["cosine"])  # which has no use for a length of 0
    own, x, y, dtype = _together(x, y)
    xp, x, directions, _ = _together(x, directions)
    xp, y, directions, _ = _together(y, directions)
    units = xp.astype(
        directions / xp.sqrt(xp.sum(directions * directions, axis=1, keepdims=True)), x.dtype
    )
    # Around one of the points first, so that clouds far from the origin lose nothing.
    origin = detached(x)[..., :1, :]
    x, y = ((units @ (z - origin).mT)[..., None] for z in (x, y))
    return (xp.astype(x, dtype), xp.astype(y, dtype)) if xp is own else (x, y)
