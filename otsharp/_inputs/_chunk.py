"""Some items of a batch, and the `Problem` that they pose."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import full, take
from .._base.fetcher import Fetcher
from .._base.histograms import Histograms
from .._base.types import Array, Pair, Shape
from .._costs import (
    COST,
    Arrays,
    BorderedTable,
    Cost,
    Costs,
    Kind,
    Operand,
    Positions,
    Use,
    with_border,
)
from .._graph import Node, Space, lazy
from ._batch import Batch, Inputs
from ._method import method_for
from ._partial import bordered_masses
from ._problem import Problem
from ._spec import Accuracy

_Inputs = TypeVar("_Inputs", bound=Inputs, covariant=True)
_BORDER_COPIES = 3  # at most: a matrix, its copy with the border, and the kernel of that


@dataclass(slots=True)
class Chunk(Generic[_Inputs]):
    """Its items share their reg. Whatever it gives has one row for each of them."""

    batch: _Inputs
    items: np.ndarray  # their numbers in the flattened batch

    def sources(self, own: Shape) -> np.ndarray:
        """The rows that the items read of an array whose batch axes are ``own``."""
        return self.batch.spec.layout.sources(own, self.items)

    def rows_of(self, array: Array, own: Shape) -> Array:
        """From an array whose batch axes ``own`` are flattened into one."""
        return array if self.batch.spec.layout.items == 1 else take(array, self.sources(own))

    @property
    def reg(self) -> float:
        regs = self.batch.regs
        return self.batch.reg if regs is None else float(regs.flat[self.sources(regs.shape)[0]])

    @property
    def masses(self) -> Pair[Histograms]:
        if self.batch.spec.layout.items == 1:
            return self.batch.masses
        return self.batch.masses.map(lambda side: side.take(self.sources(side.batch)))

    def cost(self, costs: Costs) -> Cost:
        if self.batch.spec.layout.items == 1:
            return costs.cost
        return costs.cost.take(*map(self.sources, costs.batches))

    def extra(self, key: Operand) -> Array:
        return self.rows_of(self.batch.extras[key], self.batch.layout.batches[key])

    def operand(self, key: Operand) -> Array:
        """One of the caller's arrays, on the device and with a core of two axes."""
        device, layout = self.batch.device, self.batch.layout
        array = device.receive(self.batch.arrays[key])
        return self.rows_of(
            device.xp.reshape(array, (-1, *layout.node_core(key))), layout.batches[key]
        )

    def variable(self, key: Operand) -> Node:
        """That `operand`, in a formula. One that was not given is 0."""
        shape = len(self.items), *self.batch.layout.node_core(key)
        if key in self.batch.arrays:
            return lazy(shape, lambda: self.operand(key))
        return lazy(shape, lambda: full(shape, 0.0, self.batch.device.like))


def _positions(chunk: Chunk[Batch]) -> Positions | None:
    costs = chunk.batch.costs
    if costs.positions is None or chunk.batch.layout.items == 1:
        return costs.positions
    return costs.positions.take(chunk.sources(costs.batches[0]), chunk.sources(costs.batches[-1]))


def problem_of(chunk: Chunk[Batch]) -> Problem:
    batch = chunk.batch
    kind, costs = batch.kind, batch.costs
    reg = chunk.reg
    cost = chunk.cost(costs)
    a, b = masses = chunk.masses
    is_partial = batch.moved is not None
    if batch.moved is not None:
        masses = bordered_masses(masses, chunk.rows_of(batch.moved.ravel(), batch.moved.shape))

    # Whatever numbers stand at the empty bins, they must set neither the offset nor the range.
    has_mass = None
    if not (a.lightest and b.lightest) and batch.spec.method.minds_padding(cost, reg):
        n, m = cost.shape
        has_mass = Pair(masses.rows.shares[:, :n] > 0, masses.columns.shares[:, :m] > 0)
        cost = cost.on_supports(has_mass)

    def cost_formula(space: Space) -> Node:
        return kind.formula(space, {key: chunk.variable(key) for key in kind.roles})

    problem = Problem(
        cost=cost,
        masses=masses,
        reg=reg,
        penalty=batch.penalty,
        accuracy=batch.spec.accuracy,
        has_border=is_partial,
        forbids=costs.forbids is not None,
        is_symmetric=batch.is_symmetric,
        is_centred=batch.prices is None and not is_partial,
        make_table=kind.table,
        positions=costs.positions and _positions(chunk),
        cost_formula=cost_formula,
    )
    if is_partial:
        problem.cost = with_border(kind, cost, masses.rows.shares, has_mass)
        problem.make_table = lambda bordered: BorderedTable(kind.table(cost), bordered)
    return problem


def pose(
    device: ComputeDevice,
    kind: Kind,
    arrays: Arrays,
    masses: Pair[Histograms],
    reg: float,
    accuracy: Accuracy,
) -> Problem:
    """An inner problem of another algorithm, whose masses are known to be right.

    They and the cost's arrays are on the device, with one row for each item.
    """
    method = method_for(reg)
    items = len(masses.rows.totals)
    cost_reg, cost_tol = method.cost_accuracy(reg, accuracy.settings.tol)
    use = Use(cost_reg, cost_tol, masses, Fetcher())
    costs = kind.load(device, arrays, dict.fromkeys([*arrays, COST], (items,)), use)
    cost = costs.cost
    if items > 1:
        cost = cost.take(*(np.arange(items) % math.prod(own) for own in costs.batches))
    if not (masses.rows.lightest and masses.columns.lightest) and method.minds_padding(cost, reg):
        cost = cost.on_supports(masses.map(lambda side: side.shares > 0))
    return Problem(
        cost=cost,
        masses=masses,
        reg=reg,
        accuracy=accuracy,
        forbids=costs.forbids is not None,
        positions=costs.positions,
    )


def footprint_of(batch: Batch) -> int:
    """The entries that are stored while one item is solved."""
    cost = batch.costs.cost
    if batch.moved is None:
        return batch.spec.method.footprint(batch.costs)
    as_matrix = min(math.prod(cost.shape), cost.backend.policy.stored_border_up_to)
    return _BORDER_COPIES * int(max(cost.footprint, as_matrix))
