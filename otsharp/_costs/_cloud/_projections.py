"""Two clouds' places along some directions, in their own library, which can differentiate them."""

import math
from collections.abc import Iterator, Mapping

from ..._base.arrays import clamp, to_host
from ..._base.libraries import as_float, detached, full_precision, is_wrapped, on_device
from ..._base.types import Array, Namespace, Pair
from .._metric import METRICS
from ._cloud import farthest_for
from ._mean import check_points, in_one_library

_PIECE = 1 << 22  # places that are held at once


def _require_lengths(directions: Array) -> None:
    if is_wrapped(directions):
        return
    with on_device(directions):
        is_zero = ~to_host(as_float(detached(directions))).any(axis=1)
    if is_zero.any():
        raise ValueError(
            f"projections[{is_zero.argmax()}] is a zero vector, which has no direction. Drop it."
        )


def _occupied(xp: Namespace, masses: Array, points: Array) -> Array:
    """As (..., count, 1), which points have mass in any item that shares them."""
    has_mass = (masses > 0)[..., None]
    while has_mass.ndim > points.ndim:
        has_mass = xp.any(has_mass, axis=0)
    shared = tuple(axis for axis in range(-has_mass.ndim, -2) if points.shape[axis] == 1)
    return xp.any(has_mass, axis=shared, keepdims=True) if shared else has_mass


def _clamp_empty_points(xp: Namespace, points: Array, occupied: Array) -> Array:
    """So that a far point with no mass cannot overflow."""
    farthest = farthest_for(points)
    return xp.where(occupied, points, clamp(points, -farthest, farthest))


def _centred(xp: Namespace, arrays: Mapping[str, Array]) -> Pair[Array]:
    """Both clouds around the points of x that have mass, so that a far origin costs no digits."""
    x, y = (z if z.ndim > 1 else z[:, None] for z in (arrays["x"], arrays["y"]))
    origin = detached(x)[..., :1, :]
    if "a" in arrays:
        occupied = _occupied(xp, arrays["a"], x)
        x = _clamp_empty_points(xp, x, occupied)
        weights = xp.astype(occupied, origin.dtype)
        counts = clamp(xp.sum(weights, axis=-2, keepdims=True), 1.0, math.inf)
        origin = xp.sum(weights * detached(x), axis=-2, keepdims=True) / counts
    if "b" in arrays:
        y = _clamp_empty_points(xp, y, _occupied(xp, arrays["b"], y))
    return Pair(x - origin, y - origin)


def projected(given: Mapping[str, Array], items: int) -> Iterator[Pair[Array]]:
    """For a few directions at a time, the places as (..., directions, points, 1).

    ``given`` has x, y and projections, and a and b unless they are uniform. The places are in the
    widest float, since a narrow one would round away the gaps between near clouds.
    """
    for name in "x", "y", "projections":
        check_points(name, given[name], METRICS["euclidean"])
    _require_lengths(given["projections"])
    xp, arrays = in_one_library(given)
    x, y = _centred(xp, arrays)
    directions = arrays["projections"]
    units = directions / xp.sqrt(xp.sum(directions * directions, axis=1, keepdims=True))
    step = max(_PIECE // (max(items, 1) * (x.shape[-2] + y.shape[-2])), 1)
    for first in range(0, units.shape[0], step):
        some = units[first : min(first + step, units.shape[0]), :]
        with full_precision(some):
            places = Pair((some @ x.mT)[..., None], (some @ y.mT)[..., None])
        yield places
