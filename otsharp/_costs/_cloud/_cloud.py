"""The `Kind` of a `PointCloud`: from the user's points to a checked cost."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from ..._backends import ComputeDevice
from ..._base.arrays import clamp, precision, to_host
from ..._base.checks import require_finite
from ..._base.libraries import as_float
from ..._base.types import SIDES, Array, MetricName, Pair, Shape, Side
from ..._graph import Node, Space, power, total
from .._cost import Operand
from .._kind import COST, Arrays, Kind, Line, Loaded, Shapes, Use
from ._cosine import Directions
from ._distances import X, Y
from ._metric import METRICS
from ._piecewise import Piecewise, cost_of
from ._points import Cloud, Clouds

_FARTHEST, _FARTHEST_SINGLE = 1e45, 1e12  # coordinates, whose squares are near the cap on costs


def farthest_for(like: Array) -> float:
    """The coordinate that a point of no mass is brought back to, so that no distance overflows."""
    return _FARTHEST if precision(like).eps < 1e-10 else _FARTHEST_SINGLE


@dataclass(frozen=True)
class CloudKind(Kind):
    metric: MetricName = "sqeuclidean"
    memory: float | None = None
    public: Callable[..., object] = lambda *arguments: arguments  # the class that users know
    title = "PointCloud"
    places: ClassVar = Pair(X, Y)
    roles: ClassVar = {X: ["rows", "coordinates"], Y: ["columns", "coordinates"]}

    def rebuild(self, arrays: Arrays) -> object:
        return self.public(arrays[X], arrays[Y], self.metric, self.memory)

    def cores(self, shapes: Shapes) -> Shapes:
        x, y = shapes[X][-2:], shapes[Y][-2:]
        return {X: x, Y: y, COST: (x[0], y[0])}

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        return (*core, 1) if operand in self.roles and len(core) == 1 else core

    def misfit(self, side: Side, size: int) -> str:
        cloud = Pair(X, Y).on(side).name
        return f"but its last axis must match the number of points in {cloud}, {size}"

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        xp = device.xp
        found = []
        directions = {}
        given = [device.receive(arrays[operand], widen=False) for operand in (X, Y)]
        metric = METRICS[self.metric]
        narrow = given[0].dtype == given[1].dtype == xp.float32
        flats = []
        for operand, points in zip((X, Y), given):
            core = self.explicit_core(operand, tuple(points.shape[-2:]))
            flat = xp.reshape(points, (math.prod(batches[operand]), *core))
            flats.append(flat if narrow else xp.astype(flat, device.like.dtype, copy=False))
        # One pass shows that nearly all clouds are finite, and far from overflowing.
        lengths = use.fetcher.now([xp.max(xp.vecdot(flat, flat), axis=1) for flat in flats])
        modest = [bool((x < 1e30).all()) for x in lengths]
        for operand, side, points, flat, plain in zip((X, Y), SIDES, given, flats, modest):
            occupied = use.occupied(side, batches[operand])
            if not plain:
                require_finite(operand.name, points)
                if occupied is not None and not metric.of_directions:
                    farthest = min(farthest_for(device.like), float(xp.finfo(flat.dtype).max))
                    flat = xp.where(occupied[:, :, None], flat, clamp(flat, -farthest, farthest))
            if metric.of_directions:
                wide = xp.astype(flat, device.like.dtype, copy=False)
                directions[operand] = Directions.of(operand.name, wide, occupied, batches[operand])
                flat = directions[operand].points
            found.append(Cloud(flat, occupied))
        x, y = found
        clouds = Clouds(device.backend, x, y, x, metric, use, self.memory).between(x, y)
        if not math.prod(batches[COST]):
            return Loaded(Piecewise(clouds, 0.0))
        if not all(modest) and clouds.range == math.inf:
            raise ValueError("The distances from x to y overflow. Use a larger unit for both.")
        cost = cost_of(clouds) if clouds.items == 1 else Piecewise(clouds)
        chain = (lambda operand, pulled: directions[operand].chain(pulled)) if directions else None
        in_single = narrow and (clouds.dimension > 1 or not metric.euclidean)
        noise = use.tol if in_single else 2 * cost.dropped
        # A distance's roundings, and what `_tile` allows a product.
        share = 32 * (clouds.dimension + 4) * precision(device.like).eps + use.tol / 16

        @functools.cache
        def hosted() -> Pair[np.ndarray]:
            return Pair(x, y).map(lambda cloud: to_host(cloud.points).astype(float, copy=False))

        def line() -> Line:
            return Line(hosted().map(lambda points: points[:, :, 0]), metric.power)

        return Loaded(
            cost,
            [batches[X], batches[Y]],
            chain=chain,
            kept=clouds,
            noise=noise,
            # Directions are rounded as unit vectors, however near each other they are.
            inexact=lambda size: share * (size + (size**0.5 if directions else 0)),
            line=line if clouds.dimension == 1 and not directions else None,
            points=hosted,
            slope=metric.slope,
        )

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        metric, points = METRICS[self.metric], Pair(arrays[X], arrays[Y])
        if metric.of_directions:
            points = points.map(lambda z: z * power(total(z * z, 2) * 2.0, -0.5))
        return space.distances(points, metric.euclidean, metric.power)

    def debiasing(self, costs: Loaded, side: Side, use: Use) -> Loaded:
        clouds = cast(Clouds, costs.kept)
        cloud = Pair(clouds.x, clouds.y).on(side)
        batch = Pair(*costs.batches).on(side)
        clouds = clouds._replace(x=cloud, y=cloud, anchor=cloud, use=use)
        return Loaded(cost_of(clouds) if clouds.items == 1 else Piecewise(clouds), [batch, batch])

    def is_symmetric(self, arrays: Arrays) -> bool:
        x, y = arrays[X], arrays[Y]
        alike = x.shape == y.shape
        return x is y or (alike and np.array_equal(to_host(as_float(x)), to_host(as_float(y))))

    def toward(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        return replace(self, memory=0).load(device, arrays, batches, use)
