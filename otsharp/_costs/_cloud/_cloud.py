"""The public `PointCloud`, and its kind."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, get_args

from ..._backends import Points, Site
from ..._base import (
    ArrayLike,
    Metric,
    Namespace,
    Pair,
    Shape,
    Side,
    kept,
    one_of,
    read,
    require_finite,
    untraced,
)
from .._kind import COST, Arrays, Kind, Loaded, Operand, Shapes
from .._matrix import describe
from .._public import Described
from ._distances import Distances, X, Y, spread_of


@dataclass(frozen=True, eq=False)
class PointCloud(Described):
    """The distances between two sets of points, computed as they are needed.

    Parameters
    ----------
    x, y : array
        Shapes (..., n, d) and (..., m, d). Leading axes are batch axes, and a vector is a set
        of points on a line. They are not copied.
    metric : {"sqeuclidean", "euclidean"}
        Where two points coincide, the Euclidean distance's gradient is taken as 0.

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

    @untraced
    def __post_init__(self) -> None:
        one_of("metric", self.metric, get_args(Metric))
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

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        def rebuild(metric: Metric, leaves: Sequence[object]) -> PointCloud:
            # Unchecked, since JAX also puts axis numbers and other objects in a tree's leaves.
            cloud = cls([0.0], [0.0], metric)
            cloud.__setstate__({"x": leaves[0], "y": leaves[1]})
            return cloud

        tree_util.register_pytree_node(cls, lambda c: ((c.x, c.y), c.metric), rebuild)


# Pickles name a class by its module, and only the public one is promised to stay.
PointCloud.__module__ = "otsharp"


@dataclass(frozen=True)
class _CloudKind(Kind):
    metric: Metric
    title = "PointCloud"
    roles: ClassVar = {X: ["rows", "coordinates"], Y: ["columns", "coordinates"]}

    def rebuild(self, arrays: Arrays) -> PointCloud:
        return PointCloud(arrays[X], arrays[Y], self.metric)

    def cores(self, shapes: Shapes) -> Shapes:
        x, y = shapes[X][-2:], shapes[Y][-2:]
        return {X: x, Y: y, COST: (x[0], y[0])}

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        return (*core, 1) if operand in self.roles and len(core) == 1 else core

    def misfit(self, side: Side, size: int) -> str:
        cloud = Pair(X, Y).on(side).name
        return f"but its last axis must match the number of points in {cloud}, {size}"

    def load(self, site: Site, arrays: Arrays, batches: Shapes, reg: float) -> Loaded:
        xp, clouds = site.xp, []
        for operand in X, Y:
            points = site.receive(arrays[operand])
            require_finite(operand.name, points)
            count, dimension = self.explicit_core(operand, tuple(points.shape[-2:]))
            shape = math.prod(batches[operand]), dimension, count
            flat = xp.reshape(points, (shape[0], count, dimension))
            # Flattening the transpose lays each coordinate out contiguously.
            clouds.append(xp.reshape(xp.reshape(flat.mT, (math.prod(shape),)), shape))
        source = Points(clouds[0], clouds[1], self.metric == "sqeuclidean")
        spread = spread_of(source) if math.prod(batches[COST]) else 0.0
        if spread == math.inf:
            raise ValueError("The distances from x to y overflow. Use a larger unit for both.")
        return Loaded(Distances(site.backend, source, spread), [batches[X], batches[Y]])


@describe.register
def _describe(cost: PointCloud) -> tuple[Kind, Arrays]:
    return _CloudKind(cost.metric), {X: cost.x, Y: cost.y}
