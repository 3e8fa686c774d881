"""Costs that are described rather than stored."""

import contextlib
import functools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _options
from ._arrays import Array
from ._libraries import untraced
from ._reading import is_sparse, kept, read


class _Described:
    """Tells JAX of the costs when one is made or loaded, since otsharp never imports it first."""

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if "jax" in sys.modules:
            _register_with_jax()
        return super().__new__(cls)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _look_like_ticks(sides: Any) -> bool:
    steps = np.diff(values := np.asarray(sides)) if len(sides) > 2 else np.zeros(1)
    if steps.dtype.kind not in "iuf" or not (all(steps > 0) or all(steps < 0)):
        return False
    return bool(values.min() < 1 or (values % 1).any() or len(values) > 12)


@dataclass(frozen=True, init=False)
class Grid(_Described):
    """The squared Euclidean distance between the nodes of a regular grid.

    Histograms on it come flat, in C order, or shaped like the grid, and results return the
    same way. The cost matrix is never formed.

    Parameters
    ----------
    shape : int or tuple of int
        The number of nodes along each axis.
    spacing : float or tuple of float, optional
        The step between nodes, for all axes or for each. By default the grid spans the unit
        cube, ends included.

    Examples
    --------
    >>> import otsharp
    >>> grid = otsharp.Grid((2, 3), spacing=1.0)
    >>> float(otsharp.sharp([[1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]], grid, 0.1))
    5.0
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @untraced
    def __init__(self, shape: Any, spacing: Any = None) -> None:
        given, spacing = kept(shape), kept(spacing)
        given = given if _is_sequence(given) else [given]
        listed = [*given, *(spacing if _is_sequence(spacing) else ())]
        if any(map(_is_sequence, listed)) or _look_like_ticks(given):
            raise TypeError(
                "A Grid takes the number of nodes along each axis and the steps between them, "
                "such as Grid((20, 30), spacing=0.5), not coordinates. For nodes at given places, "
                "use PointCloud(nodes, nodes)."
            )
        sides = tuple(_options.count("Each side of a Grid's shape", side) for side in given)
        if not sides:
            raise ValueError("A Grid's shape needs at least one axis, got ().")
        if spacing is None:
            spacing = [1 / max(side - 1, 1) for side in sides]
        elif not _is_sequence(spacing):
            spacing = [spacing] * len(sides)
        if len(spacing) != len(sides):
            raise ValueError(
                f"spacing must be one number or one for each of {len(sides)} axes, got {spacing}."
            )
        steps = tuple(_options.positive("spacing", step) for step in spacing)
        if max(step * side for step, side in zip(steps, sides)) > 1e150:
            raise ValueError(f"spacing={spacing} overflows when squared. Use a larger unit.")
        object.__setattr__(self, "shape", sides)
        object.__setattr__(self, "spacing", steps)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class PointCloud(_Described):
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

    x: Array
    y: Array
    metric: str = "sqeuclidean"

    @untraced
    def __post_init__(self) -> None:
        _options.choice("metric", self.metric, ("sqeuclidean", "euclidean"))
        for name in "xy":
            object.__setattr__(self, name, kept(getattr(self, name)))
        shapes = {name: tuple(read(name, getattr(self, name)).shape) for name in "xy"}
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


# Pickles name a class by its module, and only the public one is promised to stay.
Grid.__module__ = PointCloud.__module__ = "otsharp"


@untraced
@functools.cache
def _register_with_jax() -> None:
    def rebuild(metric: str, leaves: Any) -> PointCloud:
        # Unchecked, since JAX also puts axis numbers and other objects in a tree's leaves.
        cloud = object.__new__(PointCloud)
        vars(cloud).update(x=leaves[0], y=leaves[1], metric=metric)
        return cloud

    import jax

    with contextlib.suppress(ValueError):  # another thread was first
        jax.tree_util.register_static(Grid)
    with contextlib.suppress(ValueError):
        jax.tree_util.register_pytree_node(PointCloud, lambda c: ((c.x, c.y), c.metric), rebuild)


def cost_arrays(cost: Any) -> dict[str, Any]:
    """The arrays that a cost is made of, by the names that ``wrt`` gives them."""
    if isinstance(cost, Grid):
        return {}
    if cost is None:
        raise TypeError("cost must be an array, a Grid or a PointCloud, got None.")
    if is_sparse(cost):
        raise TypeError(
            "cost is a sparse matrix, whose missing entries could mean a cost of 0 or a forbidden "
            "pair. Pass a dense array, with 0 or inf in their place."
        )
    return {"x": cost.x, "y": cost.y} if isinstance(cost, PointCloud) else {"cost": cost}


def with_arrays(cost: Any, arrays: dict[str, Any]) -> Any:
    """A cost of the same kind, made of other arrays."""
    if isinstance(cost, PointCloud):
        return PointCloud(arrays["x"], arrays["y"], cost.metric)
    return cost if isinstance(cost, Grid) else arrays["cost"]


def without_arrays(cost: Any) -> Any:
    """All that `with_arrays` needs of a cost."""
    return with_arrays(cost, {"cost": None, "x": [0.0], "y": [0.0]})
