"""A solved chunk as a function of the call's operands, in nodes of `_graph`."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from .._base.arrays import from_host, full
from .._base.types import Pair, Side
from .._costs import COST, Operand
from .._graph import Node, Space, constant, total
from .._inputs import MOVED, PRICES, REG, Batch, Chunk, to_itself
from .._solved import Formula, Solved, Variables, bordered_nodes, column
from ._op import Results
from ._solver import Solver

Nodes: TypeAlias = Mapping[Operand, Node]


def variables(chunk: Chunk, more: Iterable[Operand] = ()) -> dict[Operand, Node]:
    """A node for every operand. ``more`` may add a cost that is no matrix, which is then 0."""
    batch, like = chunk.batch, chunk.batch.device.like
    prices = batch.prices if isinstance(batch, Batch) else None
    is_free = isinstance(batch, Batch) and (batch.penalty is not None or batch.moved is not None)
    nodes = {key: chunk.variable(key) for key in (*batch.arrays, *more)}
    masses = chunk.masses
    for key, side in zip(batch.layout.masses, masses):
        totals = side.totals if is_free else masses.rows.totals  # which then counts for both
        nodes[key] = column(side.shares * from_host(totals, like)[:, None])
    numbers = {REG: chunk.reg, **dict(zip(PRICES, prices or (math.inf, math.inf)))}
    for key, number in numbers.items():
        finite = 1.0 if number == math.inf else number
        nodes[key] = constant(full((len(chunk.items), 1, 1), finite, like))
    return nodes


def equal_totals(masses: Pair[Node], common: Node) -> Pair[Node]:
    return masses.map(lambda side: side * (common / total(side, 1)))


class Graph:
    """It keeps the other problems that it has to solve, so that a formula can be built again."""

    def __init__(self, chunk: Chunk[Batch], solved: Solved, solver: Solver) -> None:
        self.chunk = chunk
        self.solved = solved
        self._solver = solver
        self._to_itself: dict[Side, tuple[Chunk[Batch], Solved]] = {}

    def masses(self, nodes: Nodes) -> Pair[Node]:
        """With equal totals, where the problem needs that."""
        batch = self.chunk.batch
        masses = batch.layout.masses.map(nodes.__getitem__)
        if batch.penalty or batch.moved is not None:
            return masses
        if batch.prices:  # which are both inf, and ask for the limit of ever larger ones
            return equal_totals(masses, (total(masses.rows, 1) + total(masses.columns, 1)) * 0.5)
        return equal_totals(
            masses, column(from_host(self.chunk.masses.rows.totals, batch.device.like))
        )

    def formula(
        self, nodes: Nodes, side: Side | None = None, needs_light_bins: bool = False
    ) -> Formula:
        """The solution of the problem itself, or of the one from a ``side`` to itself."""
        kind, solved = self.chunk.batch.kind, self.solved
        masses = self.masses(nodes)
        if side is not None:
            solved = self._solved_to_itself(side)
            masses = Pair(masses.on(side), masses.on(side))
            if kind.places:
                nodes = {**nodes, **dict.fromkeys(kind.places, nodes[kind.places.on(side)])}
        if solved.problem.has_border:
            masses = bordered_nodes(masses, nodes[MOVED])

        def cost(space: Space) -> Node:
            formula = kind.formula(space, nodes)
            if COST in nodes and COST not in kind.roles:  # a change in the entries of a cloud's
                return formula + space.lifted(nodes[COST])
            return formula

        prices = PRICES.map(nodes.__getitem__)
        return solved.formula(Variables(masses, cost, nodes[REG], prices, needs_light_bins))

    def _solved_to_itself(self, side: Side) -> Solved:
        if side not in self._to_itself:
            chunk = Chunk(to_itself(self.chunk.batch, side), self.chunk.items)
            self._to_itself[side] = chunk, self._solver.solve(chunk)
        return self._to_itself[side][1]

    def review(self, results: Results) -> Results:
        """As `Solver.review`, for the other problems."""
        for chunk, solved in self._to_itself.values():
            results = self._solver.review(chunk, solved, results)
        return results
