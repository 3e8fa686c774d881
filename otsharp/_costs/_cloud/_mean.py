"""Two clouds' mean distance, in their own library, which can differentiate it."""

import itertools
from collections.abc import Mapping

import array_api_compat as compat
import numpy as np

from ..._base.arrays import device_of, namespace
from ..._base.checks import require_finite
from ..._base.libraries import (
    Loose,
    as_float,
    detached,
    is_traced,
    is_wrapped,
    on_device,
    widest_float,
)
from ..._base.output import mixed_libraries
from ..._base.types import Array, DType, Namespace
from .._metric import Metric
from ._cosine import Directions


def _leaders(arrays: Mapping[str, Array]) -> list[Array]:
    """Those that decide the results' library and dtype."""
    foreign = {name: z for name, z in arrays.items() if not isinstance(z, np.ndarray)}
    for (name, first), (other_name, other) in itertools.pairwise(foreign.items()):
        if namespace(first) is not namespace(other):
            raise mixed_libraries(name, first, other_name, other)
    return [*foreign.values()] or [z for z in arrays.values() if type(z) is not Loose]


def _widest(array: Array) -> DType:
    if is_traced(array):
        return compat.array_namespace(array).asarray(0.0).dtype
    return widest_float(array)


def result_dtype(arrays: Mapping[str, Array]) -> DType:
    leaders = _leaders(arrays) or [np.zeros(1)]
    xp = compat.array_namespace(*leaders)
    floats = [z.dtype for z in leaders if xp.isdtype(z.dtype, "real floating")]
    return xp.result_type(*floats) if floats else _widest(leaders[0])


def in_one_library(arrays: Mapping[str, Array]) -> tuple[Namespace, dict[str, Array]]:
    """In its widest float, so that narrow numbers give the wide result."""
    leader = (_leaders(arrays) or [np.zeros(1)])[0]
    xp = compat.array_namespace(leader)
    wide = _widest(leader)
    place = device_of(leader)

    def converted(z: Array) -> Array:
        if isinstance(z, np.ndarray):
            return xp.asarray(np.array(z), dtype=wide, device=place)
        return xp.astype(z, wide)

    return xp, {name: converted(z) for name, z in arrays.items()}


def _cityblock(xp: Namespace, x: Array, y: Array) -> Array:
    """Along each axis, a gap between neighbours counts once for each pair that it parts."""
    n, d = x.shape[-2:]
    m = y.shape[-2]
    batch = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    both = xp.concat([xp.broadcast_to(z, (*batch, z.shape[-2], d)) for z in (x, y)], axis=-2)
    order = xp.argsort(both, axis=-2)
    ranked = xp.sort(both, axis=-2)  # since Dask has no `take_along_axis`

    def share_before_gaps(is_member: Array, size: int) -> Array:
        counts = xp.cumulative_sum(xp.astype(is_member, order.dtype), axis=-2)
        return xp.astype(counts[..., :-1, :], x.dtype) / size

    x_share = share_before_gaps(order < n, n)
    y_share = share_before_gaps(order >= n, m)
    gaps = ranked[..., 1:, :] - ranked[..., :-1, :]
    return xp.sum(gaps * (x_share * (1 - y_share) + y_share * (1 - x_share)), axis=(-2, -1))


def check_points(name: str, given: Array, metric: Metric) -> None:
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
    check_points("x", x, metric)
    check_points("y", y, metric)
    dtype = result_dtype({"x": x, "y": y})
    xp, arrays = in_one_library({"x": x, "y": y})
    x, y = (z if z.ndim > 1 else z[:, None] for z in arrays.values())
    if not metric.euclidean:
        return xp.astype(xp.mean(_cityblock(xp, x, y)), dtype)
    if metric.of_directions:
        x, y = (z / xp.sqrt(2 * xp.sum(z * z, axis=-1, keepdims=True)) for z in (x, y))
    # Around one of the points first, so that clouds far from the origin lose nothing.
    x, y = x - detached(x)[..., :1, :], y - detached(x)[..., :1, :]
    first, second = (xp.mean(z, axis=-2, keepdims=True) for z in (x, y))
    parts = (xp.mean(xp.sum(z * z, axis=-1)) for z in (x - first, y - second, first - second))
    return xp.astype(sum(parts), dtype)
