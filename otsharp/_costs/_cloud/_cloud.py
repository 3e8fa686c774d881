"""The public `PointCloud`, and its kind."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast, get_args

import numpy as np

from ..._backends import Site
from ..._base import (
    SIDES,
    Array,
    ArrayLike,
    Metric,
    Namespace,
    Pair,
    Shape,
    Side,
    as_float,
    is_wrapped,
    kept,
    on_device,
    one_of,
    positive,
    precision,
    read,
    require_finite,
    to_host,
    untraced,
)
from .._cost import Operand
from .._kind import COST, Arrays, Kind, Line, Loaded, Shapes, Use
from .._matrix import describe
from .._public import Described
from ._cosine import Directions
from ._cuts import needs_tile
from ._distances import X, Y
from ._mean import mean_distance
from ._piecewise import Piecewise, routed
from ._points import Cloud, Clouds


@dataclass(frozen=True, eq=False)
class PointCloud(Described):
    """The distances between two sets of points, computed as they are needed.

    Parameters
    ----------
    x, y : array
        Shapes (..., n, d) and (..., m, d). Leading axes are batch axes, and a vector is a set
        of points on a line. They are not copied.
    metric : {"sqeuclidean", "euclidean", "cosine", "cityblock"}
        As in SciPy's ``cdist``. Where a distance has a kink, its gradient is taken as 0.
    memory : int, optional
        The bytes that a stored kernel may take: by default the lesser of 1 GiB and a quarter of
        what is free. What does not fit is computed again in each pass, and 0 stores nothing.
        It changes the time, and the results only within ``tol``.

    Examples
    --------
    >>> import otsharp
    >>> cloud = otsharp.PointCloud([[0.0, 0.0]], [[3.0, 4.0]], metric="euclidean")
    >>> value, pull = otsharp.value_and_grad(None, None, cloud, 0.1, wrt="x")
    >>> float(value), pull.round(6).tolist()
    (5.0, [[-0.6, -0.8]])
    """

    x: ArrayLike
    y: ArrayLike
    metric: Metric = "sqeuclidean"
    memory: int | float | None = None

    @untraced
    def __post_init__(self) -> None:
        one_of("metric", self.metric, get_args(Metric))
        zero = isinstance(self.memory, numbers.Real) and self.memory == 0
        if self.memory is not None and (self.memory is False or not zero):
            positive("memory", self.memory, finite=False)
        self.__setstate__({"x": kept(self.x), "y": kept(self.y)})
        shapes = {"x": tuple(read("x", self.x).shape), "y": tuple(read("y", self.y).shape)}
        for name, shape in shapes.items():
            if not shape or 0 in shape[-2:]:
                raise ValueError(
                    f"{name} must hold points as (..., count, dimension), got {shape}."
                )
        first, second = (shape[-1] if len(shape) > 1 else 1 for shape in shapes.values())
        if first != second:
            raise ValueError(
                f"x has points of dimension {first} but y of dimension {second}: their shapes "
                f"{shapes['x']} and {shapes['y']} must agree on the last axis."
            )

    def mean(self) -> Array:
        """The mean of all the entries of the cost, which PyTorch and JAX can differentiate.

        Its time is linear in the points, or nearly, for every metric but ``"euclidean"``.

        Examples
        --------
        >>> import otsharp
        >>> float(otsharp.PointCloud([0.0, 1.0], [3.0]).mean())
        6.5
        """
        if self.metric == "euclidean":
            return Described._streamed_mean(self)
        with on_device(self.y if is_wrapped(self.y) else self.x):
            return mean_distance(read("x", self.x), read("y", self.y), self.metric)

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        def rebuild(options: tuple[Metric, float | None], leaves: Sequence[object]) -> PointCloud:
            # Unchecked, since JAX also puts axis numbers and other objects in a tree's leaves.
            cloud = cls([0.0], [0.0], *options)
            cloud.__setstate__({"x": leaves[0], "y": leaves[1]})
            return cloud

        tree_util.register_pytree_node(cls, lambda c: ((c.x, c.y), (c.metric, c.memory)), rebuild)


# Pickles name a class by its module, and only the public one is promised to stay.
PointCloud.__module__ = "otsharp"


@dataclass(frozen=True)
class _CloudKind(Kind):
    metric: Metric
    memory: float | None
    title = "PointCloud"
    places: ClassVar = Pair(X, Y)
    roles: ClassVar = {X: ["rows", "coordinates"], Y: ["columns", "coordinates"]}

    def rebuild(self, arrays: Arrays) -> PointCloud:
        return PointCloud(arrays[X], arrays[Y], self.metric, self.memory)

    def cores(self, shapes: Shapes) -> Shapes:
        x, y = shapes[X][-2:], shapes[Y][-2:]
        return {X: x, Y: y, COST: (x[0], y[0])}

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        return (*core, 1) if operand in self.roles and len(core) == 1 else core

    def misfit(self, side: Side, size: int) -> str:
        cloud = Pair(X, Y).on(side).name
        return f"but its last axis must match the number of points in {cloud}, {size}"

    def load(self, site: Site, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        xp, found, directions = site.xp, [], {}
        given = [site.receive(arrays[operand], widen=False) for operand in (X, Y)]
        narrow = given[0].dtype == given[1].dtype == xp.float32
        flats = []
        for operand, points in zip((X, Y), given):
            core = self.explicit_core(operand, tuple(points.shape[-2:]))
            flat = xp.reshape(points, (math.prod(batches[operand]), *core))
            flats.append(flat if narrow else xp.astype(flat, site.like.dtype, copy=False))
        # One pass shows that nearly all clouds are finite, and far from overflowing.
        lengths = use.fetcher.now([xp.max(xp.vecdot(flat, flat), axis=1) for flat in flats])
        modest = [bool((x < 1e30).all()) for x in lengths]
        for operand, side, points, flat, plain in zip((X, Y), SIDES, given, flats, modest):
            occupied = use.occupied(side, batches[operand])
            if not plain:
                require_finite(operand.name, points)
            if self.metric == "cosine":
                wide = xp.astype(flat, site.like.dtype, copy=False)
                directions[operand] = Directions.of(operand.name, wide, occupied, batches[operand])
                flat = directions[operand].points
            found.append(Cloud(flat, occupied))
        x, y = found
        metric = "sqeuclidean" if self.metric == "cosine" else self.metric
        clouds = Clouds(site.backend, x, y, x, metric, use, self.memory).between(x, y)
        if not math.prod(batches[COST]):
            return Loaded(Piecewise(clouds, 0.0))
        if not all(modest) and clouds.spread == math.inf:
            raise ValueError("The distances from x to y overflow. Use a larger unit for both.")
        cost = routed(clouds) if clouds.items == 1 else Piecewise(clouds)
        chain = (lambda operand, pulled: directions[operand].chain(pulled)) if directions else None
        noise = use.tol if narrow and needs_tile(clouds, 1) else 2 * cost.dropped
        share = 32 * (clouds.dimension + 4) * precision(site.like).eps + use.tol / 16

        def line() -> Line:
            points = Pair(x, y).map(lambda cloud: to_host(cloud.points)[:, :, 0].astype(float))
            return Line(points, 2 if metric == "sqeuclidean" else 1)

        return Loaded(
            cost,
            [batches[X], batches[Y]],
            chain=chain,
            kept=clouds,
            noise=noise,
            # Directions are rounded as unit vectors, however near each other they are.
            inexact=lambda size: share * (size + (size**0.5 if directions else 0)),
            line=line if clouds.dimension == 1 and not directions else None,
        )

    def own(self, costs: Loaded, side: Side, use: Use) -> Loaded:
        clouds = cast(Clouds, costs.kept)
        cloud, batch = Pair(clouds.x, clouds.y).on(side), Pair(*costs.batches).on(side)
        clouds = clouds._replace(x=cloud, y=cloud, anchor=cloud, use=use)
        return Loaded(routed(clouds) if clouds.items == 1 else Piecewise(clouds), [batch, batch])

    def mirrored(self, arrays: Arrays) -> bool:
        x, y = arrays[X], arrays[Y]
        return x.shape == y.shape and (
            x is y or np.array_equal(to_host(as_float(x)), to_host(as_float(y)))
        )

    def toward(self, site: Site, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        return replace(self, memory=0).load(site, arrays, batches, use)


@describe.register
def _describe(cost: PointCloud) -> tuple[Kind, Arrays]:
    return _CloudKind(cost.metric, None if cost.memory is None else float(cost.memory)), {
        X: cost.x,
        Y: cost.y,
    }
