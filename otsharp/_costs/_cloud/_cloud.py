"""The `Kind` of a `PointCloud`: from the user's points to a checked cost."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..._backends import ComputeDevice
from ..._base.arrays import clamp, greatest, namespace, precision, to_host
from ..._base.checks import require_finite
from ..._base.libraries import as_float
from ..._base.types import SIDES, Array, MetricName, Pair, Shape, Side
from ..._graph import Node, Space, power, total
from .._cost import COST, Cost, Operand
from .._geometry import Arrays, Shapes
from .._kind import Costs, Kind, Positions, RowsOf, Use
from .._metric import METRICS
from ._cosine import Directions
from ._distances import X, Y
from ._piecewise import Piecewise, cost_of
from ._points import Cloud, Clouds, anchor_of, is_double

# Coordinates whose squares are near the cap on costs, in float64 and in float32.
_FARTHEST = 1e45
_FARTHEST_SINGLE = 1e12
_SAFE_SQUARED_LENGTH = 1e30  # a squared length under which no distance can overflow


def farthest_for(like: Array) -> float:
    """The coordinate that a point of no mass is brought back to, so that no distance overflows."""
    return _FARTHEST if is_double(like) else _FARTHEST_SINGLE


def _clamp_empty_points(points: Array, occupied: Array, like: Array) -> Array:
    xp = namespace(points)
    farthest = min(farthest_for(like), float(xp.finfo(points.dtype).max))
    return xp.where(occupied[:, :, None], points, clamp(points, -farthest, farthest))


def _cost_between(clouds: Clouds) -> Cost:
    """A batch computes no distance until a chunk takes its items."""
    return cost_of(clouds) if clouds.items == 1 else Piecewise(clouds)


class _Origin(NamedTuple):
    """What `CloudKind.to_itself` needs again."""

    clouds: Clouds
    batches: Pair[Shape]


class _OnHost:
    """Fetches the points the first time that it is called."""

    _points: Pair[np.ndarray] | None = None

    def __init__(self, clouds: Clouds) -> None:
        self._clouds = clouds

    def __call__(self) -> Pair[np.ndarray]:
        if self._points is None:
            x, y = to_host(self._clouds.x.points), to_host(self._clouds.y.points)
            self._points = Pair(x.astype(float, copy=False), y.astype(float, copy=False))
        return self._points


def _costs(
    clouds: Clouds, batches: Shapes, directions: Mapping[Operand, Directions], is_float32: bool
) -> Costs:
    """The cost between checked clouds, with what is known of its errors."""
    cost = _cost_between(clouds)
    metric, use = clouds.metric, clouds.use
    may_round_to_float32 = is_float32 and (clouds.dimension > 1 or not metric.euclidean)
    # A distance's own roundings, and the error that `_tile` allows a matrix product.
    rounding = 32 * (clouds.dimension + 4) * precision(use.masses.rows).eps + use.tol / 16

    def entry_error(size: float) -> float:
        # Directions are rounded as unit vectors, however near each other they are.
        return rounding * (size + size**0.5 if directions else size)

    def chain(operand: Operand, gradient: Array, rows_of: RowsOf) -> Array:
        return directions[operand].take(rows_of(operand)).chain(gradient)

    return Costs(
        cost,
        batches=[batches[X], batches[Y]],
        noise=use.tol if may_round_to_float32 else 2 * cost.dropped,
        entry_error=entry_error,
        positions=Positions(
            _OnHost(clouds), metric, is_line=clouds.dimension == 1 and not directions
        ),
        chain=chain if directions else None,
        rebuild=functools.partial(_cost_between, clouds),
        origin=_Origin(clouds, batches=Pair(batches[X], batches[Y])),
    )


@dataclass(frozen=True)
class PointsKind(Kind):
    """What the costs between two sets of points share, whatever their metric is."""

    places: ClassVar[Pair[Operand]] = Pair(X, Y)
    roles: ClassVar = {X: ["rows", "coordinates"], Y: ["columns", "coordinates"]}

    def cores(self, shapes: Shapes) -> Shapes:
        x, y = shapes[X][-2:], shapes[Y][-2:]
        return {X: x, Y: y, COST: (x[0], y[0])}

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        return (*core, 1) if operand in self.roles and len(core) == 1 else core

    def misfit(self, side: Side, size: int) -> str:
        cloud = self.places.on(side).name
        return f"but its last axis must match the number of points in {cloud}, {size}"

    def is_symmetric(self, arrays: Arrays) -> bool:
        x, y = arrays[X], arrays[Y]
        if x is y:
            return True
        return x.shape == y.shape and np.array_equal(to_host(as_float(x)), to_host(as_float(y)))


@dataclass(frozen=True)
class CloudKind(PointsKind):
    """A `PointCloud` with one of the built-in metrics."""

    metric: MetricName = "sqeuclidean"
    memory: float | None = None
    public: Callable[..., object] = lambda *arguments: arguments  # the class that users know

    title = "PointCloud"
    stays_for_free = True

    def described(self, arrays: Arrays) -> object:
        return self.public(arrays[X], arrays[Y], self.metric, self.memory)

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        xp = device.xp
        metric = METRICS[self.metric]
        inputs = {key: device.receive(arrays[key], widen=False) for key in self.places}
        is_float32 = inputs[X].dtype == inputs[Y].dtype == xp.float32
        points = {}
        for key, array in inputs.items():
            core = self.explicit_core(key, tuple(array.shape[-2:]))
            flat = xp.reshape(array, (math.prod(batches[key]), *core))
            points[key] = flat if is_float32 else xp.astype(flat, device.like.dtype, copy=False)

        # One pass shows that nearly all clouds are finite, and far from overflowing.
        lengths = use.fetcher.now([xp.max(xp.vecdot(z, z), axis=1) for z in points.values()])
        is_safe = all(not x.size or greatest(x) < _SAFE_SQUARED_LENGTH for x in lengths)
        sides = []
        directions = {}
        for key, side in zip(self.places, SIDES):
            occupied = use.occupied(side, batches[key])
            if not is_safe:
                require_finite(key.name, inputs[key])
            if metric.of_directions:
                wide = xp.astype(points[key], device.like.dtype, copy=False)
                directions[key] = Directions.of(key.name, wide, occupied, batches[key])
                points[key] = directions[key].points
            elif occupied is not None and not is_safe:
                points[key] = _clamp_empty_points(points[key], occupied, device.like)
            sides.append(Cloud(points[key], occupied))

        x, y = sides
        clouds = Clouds(
            backend=device.backend,
            x=x,
            y=y,
            anchor=anchor_of(x, y),
            metric=metric,
            use=use,
            memory=self.memory,
        )
        if math.prod(batches[COST]) == 0:
            origin = _Origin(clouds, batches=Pair((), ()))
            return Costs(Piecewise(clouds, cost_range=0.0), origin=origin)
        if not is_safe and clouds.range == math.inf:
            raise ValueError("The distances from x to y overflow. Use a larger unit for both.")
        return _costs(clouds, batches, directions, is_float32)

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        metric = METRICS[self.metric]
        points = Pair(arrays[X], arrays[Y])
        if metric.of_directions:
            points = points.map(lambda z: z * power(total(z * z, 2) * 2.0, -0.5))
        return space.distances(points, metric.euclidean, metric.power)

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        origin: _Origin = costs.origin
        cloud = Pair(origin.clouds.x, origin.clouds.y).on(side)
        batch = origin.batches.on(side)
        clouds = origin.clouds._replace(x=cloud, y=cloud, anchor=cloud, use=use)
        positions = costs.positions
        if positions is not None:
            both_sides = positions.points

            def one_side_twice() -> Pair[np.ndarray]:
                points = both_sides().on(side)
                return Pair(points, points)

            positions = replace(positions, points=one_side_twice)
        return Costs(_cost_between(clouds), batches=[batch, batch], positions=positions)

    def as_cloud(self, arrays: Arrays) -> tuple[Kind, Arrays]:
        """New points are read once, so nothing is stored for them."""
        return CloudKind(self.metric, memory=0), arrays
