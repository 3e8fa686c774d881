"""The public `Grid`, which checks its arguments, and the `Kind` that turns it into a cost."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np

from ..._backends import ComputeDevice
from ..._base.arrays import from_host, precision, to_host
from ..._base.checks import one_of, positive, require_finite, whole_number
from ..._base.libraries import as_float, concrete
from ..._base.reading import kept, read
from ..._base.types import SIDES, Array, ArrayLike, Pair, Shape, Side, Unchecked
from ..._graph import Node, Space, lazy
from .._cloud._cloud import CloudKind, farthest_for
from .._cloud._mean import mean_distance
from .._cost import COST, Operand
from .._geometry import Arrays, Shapes
from .._kind import Costs, Kind, Positions, Use
from .._metric import METRICS
from .._public import Described
from ._separable import Separable

GridMetric: TypeAlias = Literal["sqeuclidean", "cityblock"]
_METRICS: tuple[GridMetric, ...] = get_args(GridMetric)
_WIDEST = 1e150  # the extent of an axis, whose square must not overflow
_MOST_AXES = 12  # a longer shape that only rises or only falls is taken for coordinates


def _is_sequence(value: Unchecked) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _look_like_ticks(sides: Unchecked) -> bool:
    """Whether a shape is more likely the coordinates along one axis, passed by mistake."""
    if len(sides) < 3 or not all(isinstance(x, numbers.Real) for x in sides):
        return False
    steps = [float(second) - float(first) for first, second in itertools.pairwise(sides)]
    if not (all(step > 0 for step in steps) or all(step < 0 for step in steps)):
        return False
    return bool(min(sides) < 1 or any(x % 1 for x in sides) or len(sides) > _MOST_AXES)


def _refuse_coordinates(sides: Unchecked, spacing: Unchecked) -> None:
    entries = [*sides, *spacing] if _is_sequence(spacing) else sides
    is_nested = any(_is_sequence(entry) for entry in entries)
    if is_nested or _look_like_ticks(sides.tolist() if hasattr(sides, "tolist") else sides):
        raise TypeError(
            "A Grid takes the number of nodes along each axis and the steps between them, "
            "such as Grid((20, 30), spacing=0.5), not coordinates. For uneven steps use "
            "Grid.from_axes, and for nodes at any places PointCloud(nodes, nodes)."
        )


def _read_spacing(steps: Unchecked, sides: Shape) -> tuple[float, ...]:
    """One positive step for each axis."""
    if steps is None:
        steps = [1 / max(side - 1, 1) for side in sides]
    elif not _is_sequence(steps):
        steps = [steps] * len(sides)
    if len(steps) != len(sides):
        raise ValueError(
            f"spacing must be one number or one for each of {len(sides)} axes, got {steps}."
        )
    steps = tuple(positive("spacing", step) for step in steps)
    if max(step * side for step, side in zip(steps, sides)) > _WIDEST:
        raise ValueError(f"spacing={steps} overflows when squared. Use a larger unit.")
    return steps


def _read_ticks(name: str, axis: Unchecked) -> tuple[float, ...]:
    """The finite coordinates along one axis."""
    ticks = read(name, axis)
    if not isinstance(ticks, np.ndarray):
        ticks = as_float(concrete(name, ticks))
    ticks = to_host(ticks).astype(float)
    if ticks.ndim != 1 or not len(ticks):
        raise ValueError(
            f"{name} must be a vector of coordinates, got the shape {ticks.shape}. Give a "
            "list with one vector for each axis."
        )
    require_finite(name, ticks)
    if not ticks.max() / 2 - ticks.min() / 2 < _WIDEST:
        raise ValueError(f"{name} overflows when squared. Use a larger unit.")
    return tuple(ticks.tolist())


@dataclass(frozen=True, init=False)
class Grid(Described):
    """The distances between the nodes of a regular grid.

    Histograms on it come flat, in C order, or shaped like the grid, and results return the
    same way. The cost matrix is never formed.

    Parameters
    ----------
    shape : int or tuple of int
        The number of nodes along each axis.
    spacing : float or tuple of float, optional
        The step between nodes, for all axes or for each. By default the grid spans the unit
        cube, ends included.
    metric : {"sqeuclidean", "cityblock"}
        The sum over the axes of the squared gaps, or of the gaps. The second gives the earth
        mover's distance of images.

    Examples
    --------
    >>> import otsharp
    >>> grid = otsharp.Grid((2, 3), spacing=1.0)
    >>> float(otsharp.sharp([[1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]], grid, 0.1))
    5.0
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    _axes: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    metric: GridMetric = "sqeuclidean"  # which a pickle of 0.2 lacks

    def __init__(
        self,
        shape: int | Iterable[int],
        spacing: float | Iterable[float] | None = None,
        metric: GridMetric = "sqeuclidean",
    ) -> None:
        counts, steps = kept(shape), kept(spacing)
        if not _is_sequence(counts):
            counts = [counts]
        _refuse_coordinates(counts, steps)
        sides = tuple(whole_number("Each side of a Grid's shape", count) for count in counts)
        if not sides:
            raise ValueError("A Grid's shape needs at least one axis, got ().")
        self.__setstate__(
            {
                "shape": sides,
                "spacing": _read_spacing(steps, sides),
                "metric": one_of("metric", metric, _METRICS),
            }
        )

    @classmethod
    def from_axes(cls, axes: Iterable[ArrayLike], metric: GridMetric = "sqeuclidean") -> "Grid":
        """The grid whose nodes have these coordinates along each axis. Its ``spacing`` is None.

        Examples
        --------
        >>> import otsharp
        >>> float(otsharp.sharp([1, 0, 0], [0, 0, 1], otsharp.Grid.from_axes([[0, 1, 5]]), 0.1))
        25.0
        """
        ticks = tuple(_read_ticks(f"axes[{k}]", axis) for k, axis in enumerate(axes))
        grid = cls([1] * len(ticks), metric=metric)  # which checks the metric and the axes' number
        grid.__setstate__({"shape": tuple(map(len, ticks)), "spacing": None, "_axes": ticks})
        return grid

    @property
    def axes(self) -> list[np.ndarray]:
        """The coordinates of the nodes along each axis."""
        if self.spacing is None:
            return [np.array(ticks) for ticks in self._axes or ()]
        return [step * np.arange(side) for side, step in zip(self.shape, self.spacing)]

    def mean(self) -> float:
        """The mean of all the entries of the cost."""
        lines = (ticks[:, None] for ticks in self.axes)
        return sum(float(mean_distance(x, x, METRICS[self.metric])) for x in lines)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    def _describe(self) -> tuple[Kind, Arrays]:
        return GridKind(self), {}


# Pickles name a class by its module, and only the public one is promised to stay.
Grid.__module__ = "otsharp"


def _axes_with_empty_ticks_clamped(grid: Grid, use: Use, farthest: float) -> list[np.ndarray]:
    """The axes. A tick that no mass is on is brought back, so that no cost over reg overflows."""
    axes = grid.axes
    if grid.spacing is not None or max(abs(ticks).max() for ticks in axes) <= farthest:
        return axes
    rows, columns = (use.occupied(side, ()) for side in SIDES)
    if rows is None or columns is None:
        return axes
    has_mass = to_host(rows | columns).reshape(grid.shape)
    for axis, ticks in enumerate(axes):
        is_used = np.moveaxis(has_mass, axis, 0).reshape(len(ticks), -1).any(axis=1)
        axes[axis] = np.where(is_used, ticks, np.clip(ticks, -farthest, farthest))
    return axes


@dataclass(frozen=True)
class GridKind(Kind):
    """A `Grid` has no arrays: its nodes are a part of the kind itself."""

    grid: Grid
    title = "Grid"
    one_space = True
    stays_for_free = True
    roles: ClassVar = {}

    def described(self, arrays: Arrays) -> Grid:
        return self.grid

    def cores(self, shapes: Shapes) -> Shapes:
        return {COST: (self.grid.size, self.grid.size)}

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        axes = _axes_with_empty_ticks_clamped(self.grid, use, farthest_for(device.like))
        metric = METRICS[self.grid.metric]
        long_axes = [ticks for ticks in axes if len(ticks) > 1] or axes[:1]
        line = None
        if len(long_axes) == 1:
            points = long_axes[0][None, :, None]
            line = Positions(lambda: Pair(points, points), metric, is_line=True)
        rounding = 8 * len(axes) * precision(device.like).eps
        return Costs(
            Separable(device.backend, axes, metric.power, device.like, use),
            positions=line,
            entry_error=lambda size: rounding * size,
        )

    def nodes(self) -> np.ndarray:
        """Their coordinates, as (size, axes)."""
        coordinates = np.stack(np.meshgrid(*self.grid.axes, indexing="ij"), axis=-1)
        return coordinates.reshape(self.grid.size, -1)

    def points(self, like: Array) -> Node:
        shape = 1, self.grid.size, len(self.grid.shape)
        return lazy(shape, lambda: from_host(self.nodes()[None], like))

    def as_cloud(self, arrays: Arrays) -> tuple[Kind, Arrays]:
        nodes = self.nodes()
        return CloudKind(self.grid.metric, memory=0), dict.fromkeys(CloudKind.places, nodes)

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        points, metric = self.points(space.like), METRICS[self.grid.metric]
        return space.distances(Pair(points, points), metric.euclidean, metric.power)

    def forms(self, size: int) -> list[Shape]:
        return [self.grid.shape, (size,)]

    def misfit(self, side: Side, size: int) -> str:
        return f"which does not fit the grid: it must end in {self.grid.shape} or in {size}"

    def bin_roles(self, side: Side, core: Shape) -> list[str]:
        return ["nodes"] if len(core) == 1 else [f"grid axis {k}" for k in range(len(core))]
