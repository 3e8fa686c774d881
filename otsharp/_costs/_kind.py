"""A kind of cost: how the user's arrays become a `Cost`."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import namespace
from .._base.fetcher import Fetcher
from .._base.histograms import Histograms
from .._base.types import Array, Pair, Shape, Side, Unchecked
from .._graph import Node, Space
from ._cost import Cost, Operand
from ._geometry import Arrays, Geometry, Shapes
from ._metric import Metric
from ._table import Table


@dataclass(slots=True)
class Use:
    """What a cost is loaded for."""

    reg: float
    tol: float
    histograms: Pair[Histograms]
    fetcher: Fetcher  # whose first read checks the masses too

    @classmethod
    def of(cls, reg: float, tol: float, masses: Pair[Array]) -> "Use":
        """For one row of checked masses for each item."""
        return cls(reg, tol, masses.map(Histograms.of), Fetcher())

    @property
    def masses(self) -> Pair[Array]:
        """(count, bins), each row of mass 1."""
        return Pair(self.histograms.rows.shares, self.histograms.columns.shares)

    def lightest(self, side: Side) -> float:
        """A bound under a side's masses, or 0."""
        if self.fetcher.pending:
            self.fetcher.now()
        return self.histograms.on(side).lightest

    def occupied(self, side: Side, batch: Shape) -> Array | None:
        """For each item of these batch axes, the bins that ever have mass. None if all do."""
        if self.lightest(side):
            return None
        xp = namespace(self.masses.rows)
        has_mass = self.masses.on(side) > 0
        if xp.all(has_mass):
            return None
        mass_batch = self.histograms.on(side).batch
        depth = max(len(mass_batch), len(batch))
        size = has_mass.shape[-1]
        padded_batch = (1,) * (depth - len(batch)) + batch
        has_mass = xp.reshape(has_mass, (1,) * (depth - len(mass_batch)) + (*mass_batch, size))
        for axis, length in enumerate(padded_batch):
            if length == 1:
                has_mass = xp.any(has_mass, axis=axis, keepdims=True)
        return xp.reshape(xp.broadcast_to(has_mass, (*padded_batch, size)), (-1, size))


@dataclass(frozen=True)
class Positions:
    """Where the bins are, for exact transport, which works on the host."""

    points: Callable[[], Pair[np.ndarray]]  # each as (items, bins, d)
    metric: Metric
    is_line: bool  # whether the cost is ``|x - y| ** power`` between numbers

    def take(self, rows: np.ndarray, columns: np.ndarray) -> "Positions":
        """These items of the rows' points and of the columns'."""

        def points() -> Pair[np.ndarray]:
            x, y = self.points()
            return Pair(x[rows], y[columns])

        return replace(self, points=points)


# For each item of a chunk, the row that it reads of one of the cost's arrays.
RowsOf: TypeAlias = Callable[[Operand], np.ndarray]
# From what `Explicit.vjp` gave for an operand, to each item's gradient in the caller's array.
# A kind that forms a matrix is given the gradient in that, and so needs no `Cost` of its own:
# it turns (items, n, m) into (items, *core).
Chain: TypeAlias = Callable[[Operand, Array, RowsOf], Array]


@dataclass(slots=True)
class Costs:
    """The checked costs of a whole batch. All but the first field are optional."""

    cost: Cost
    batches: Sequence[Shape] = ((),)  # the batch axes of each array that `Cost.take` picks from
    forbids: np.ndarray | None = None  # which of the costs have a forbidden pair, if any does
    cap: float | None = None  # the size that the entries were clipped to, if they would overflow
    noise: float = 0.0  # how far the plan may differ between two routes, beyond float64's rounding
    # Given the size of some entries, how far they may be from the true ones.
    entry_error: Callable[[float], float] | None = None
    positions: Positions | None = None  # if the kind's arrays are its `places`, or it has none
    chain: Chain | None = None
    # Makes `cost` again without any check, if that holds a matrix which is too large to keep.
    rebuild: Callable[[], Cost] | None = None
    origin: Any = None  # whatever the kind needs again in `Kind.to_itself`


class Kind(Geometry):
    """A cost as the user describes it, without its arrays. It is a key of a cache if it can be."""

    places: ClassVar[Pair[Operand] | None] = None  # the arrays that say where the bins are
    stays_for_free = False  # whether it is known that a bin's cost to itself is 0, and the least
    table: ClassVar[type[Table]] = Table  # how a plan is laid out

    @abstractmethod
    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        """Check the arrays' values, and bring them to the device."""

    @abstractmethod
    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        """``M - space.offset`` as a function of the arrays, for every derivative but `vjp`'s.

        Each array is (items, *core), with a last axis of 1 if its core is a vector.
        """

    @abstractmethod
    def described(self, arrays: Arrays) -> Unchecked:
        """What the user would pass for this kind and these arrays."""

    # The capabilities.

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        """The costs from one side to itself, for the divergence. The rows are asked for first."""
        if not self.one_space:
            raise ValueError(f"A {self.title} has no cost from each side to itself.")
        return costs

    def is_symmetric(self, arrays: Arrays) -> bool:
        """Whether the cost is the same as both its costs `to_itself`."""
        return True

    def with_border(self, cost: Cost, like: Array) -> Cost | None:
        """A quicker form of `Bordered`, if this kind has one."""
        return None

    def as_cloud(self, arrays: Arrays) -> tuple["Kind", Arrays] | None:
        """The same cost as a kind that has `places`, in which `map` can put new points."""
        return None

    def require_gradient(self, operand: Operand) -> None:
        """Refuse an operand that the cost has no `Explicit.vjp` in."""

    def shown(self, table: Array) -> Unchecked:
        """A plan or a gradient in the cost, as the user gets it."""
        return table

    def as_table(self, name: str, given: Unchecked) -> Unchecked:
        """The reverse of `shown`, for an argument."""
        return given
