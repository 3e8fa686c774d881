"""A cost as the user describes it, apart from its arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import namespace
from .._base.fetcher import Fetcher
from .._base.types import Array, Pair, Shape, Side, Unchecked
from .._graph import Node, Space
from ._cost import Cost, Operand

COST = Operand("cost")  # the matrix, whether or not it is stored
Shapes: TypeAlias = Mapping[Operand, Shape]
Arrays: TypeAlias = Mapping[Operand, Array]


class Use(NamedTuple):
    """What a cost is loaded for."""

    reg: float
    tol: float
    masses: Pair[Array]  # of mass 1, each with its own batch axes
    lightest: Callable[[Side], float]  # a bound under a side's masses, or 0. It checks them first
    fetcher: Fetcher  # whose first read checks the masses too

    def occupied(self, side: Side, batch: Shape) -> Array | None:
        """For each item of these batch axes, the bins that ever have mass. None if all do."""
        if self.lightest(side):
            return None
        xp = namespace(self.masses.rows)
        live = self.masses.on(side) > 0
        if xp.all(live):
            return None
        depth = max(live.ndim - 1, len(batch))
        size = live.shape[-1]
        own = (1,) * (depth - len(batch)) + batch
        live = xp.reshape(live, (1,) * (depth + 1 - live.ndim) + tuple(live.shape))
        for axis in np.flatnonzero(np.equal(own, 1)).tolist():
            live = xp.any(live, axis=axis, keepdims=True)
        return xp.reshape(xp.broadcast_to(live, (*own, size)), (-1, size))


class Line(NamedTuple):
    """The cost ``|x - y| ** power``, with the points (items, bins) on the host."""

    points: Pair[np.ndarray]
    power: int


class Loaded(NamedTuple):
    """The checked costs of a whole batch."""

    cost: Cost
    batches: Sequence[Shape] = ((),)  # the batch axes behind each argument of `Cost.take`
    forbids: np.ndarray | None = None  # which of the costs have a forbidden pair, if any does
    chain: Callable[[Operand, Array], Array] | None = None  # from `vjp` to the caller's array
    kept: object = None  # whatever the kind keeps for `Kind.debiasing`
    noise: float = 0.0  # how far the plan may differ between two routes, beyond float64's rounding
    # Given the size of some entries, how far they may be from the true ones. None for no error.
    inexact: Callable[[float], float] | None = None
    cap: float | None = None  # the size that its entries were clipped to, if they would overflow
    line: Callable[[], Line] | None = None
    # Where the kind has `places`: those, on the host, and from x - y the gradient of a cost in x.
    points: Callable[[], Pair[np.ndarray]] | None = None
    slope: Callable[[np.ndarray], np.ndarray] | None = None


class Kind(ABC):
    """What the layers above may ask about a cost before they have a `Cost`."""

    title: str  # for messages
    roles: ClassVar[Mapping[Operand, Sequence[str]]] = {}  # what each array's core axes run over
    places: ClassVar[Pair[Operand] | None] = None  # the arrays that say where the bins are
    stays_for_free = True  # whether it is known that a bin's cost to itself is 0, and the least
    one_space = False  # whether both sides have the same bins, laid out the same way

    @abstractmethod
    def rebuild(self, arrays: Arrays) -> Unchecked:
        """What the user would pass for this kind and these arrays."""

    @abstractmethod
    def cores(self, shapes: Shapes) -> Shapes:
        """The axes after the batch axes, of each array and of `COST`."""

    @abstractmethod
    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        """Check the arrays' values, and bring them to the device."""

    @abstractmethod
    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        """The cost as a function of its arrays, for all derivatives but the `vjp`."""

    def debiasing(self, costs: Loaded, side: Side, use: Use) -> Loaded:
        """The costs from one side to itself, for the divergence. The rows are asked for first."""
        if not self.one_space:
            raise ValueError(f"A {self.title} has no cost from each side to itself.")
        return costs

    def bins(self, cores: Shapes) -> Pair[int]:
        """The number of rows and of columns."""
        return Pair(*cores[COST])

    def shown(self, table: Array) -> Unchecked:
        """A plan or a gradient in the cost, as the user gets it."""
        return table

    def as_table(self, name: str, given: Unchecked) -> Unchecked:
        """The reverse of `shown`, for an argument."""
        return given

    def require_gradient(self, operand: Operand) -> None:  # noqa: B027
        """Refuse an operand that the cost has no `vjp` in."""

    def is_symmetric(self, arrays: Arrays) -> bool:
        """Whether the cost is the same as both its `debiasing` costs."""
        return True

    def toward(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        """As `load`, for costs that are read once and must not be stored."""
        return self.load(device, arrays, batches, use)

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        """A core that no batch axis before it can be mistaken for a part of."""
        return core

    def forms(self, size: int) -> list[Shape]:
        """The shapes that ``size`` bins may come in, the longest first."""
        return [(size,)]

    def misfit(self, side: Side, size: int) -> str:
        return f"but its last axis must match the number of {side.value} of cost, {size}"

    def bin_roles(self, side: Side, core: Shape) -> list[str]:
        """What the axes of a histogram's bins run over."""
        return [side.value]
