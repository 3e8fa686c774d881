"""Each field of a chunk as a formula in the call's operands."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ..._base.arrays import from_host, full
from ..._base.types import COLUMNS, SIDES, Array, Pair, Side
from ..._costs import COST, Operand, table_of
from ..._graph import Node, Space, constant, joined, linear, log, part, total
from ..._inputs import MOVED, NEW_POINTS, PRICES, REG, VALUES, debiasing_problem
from ..batch._chunk import Chunk
from ..fields._exact import EntryMasses, shown_places
from ..fields._field import Field
from ..fields._mapping import Map
from ..fields._partial import Partial
from ..fields._plans import LogPlan, Plan, Potential, Product
from ..fields._values import Value
from ._entropic import Entropic, column
from ._exact import Basis

Nodes: TypeAlias = Mapping[Operand, Node]


def variables(chunk: Chunk, more: set[Operand]) -> dict[Operand, Node]:
    """One for each item, of every operand. ``more`` may add a cost that is no matrix."""
    problem, layout, like = chunk.problem, chunk.problem.layout, chunk.task.masses.rows
    count = len(chunk.items)

    nodes = {key: chunk.variable(key) for key in (*problem.arrays, *more)}
    totals = problem.masses.map(chunk.totals_of) if problem.moved is not None else chunk.totals
    for key, shares, mass in zip(layout.masses, chunk.task.masses, totals):
        nodes[key] = column(shares * mass[:, None])
    prices = (1.0 if x == math.inf else x for x in problem.rho or (1.0, 1.0))
    for key, number in zip((REG, *PRICES), (chunk.reg, *prices)):
        nodes[key] = constant(full((count, 1, 1), number, like))
    return nodes


class Result(NamedTuple):
    node: Node
    counts: Array = None  # where a cotangent does, if it may be anything elsewhere


def _padded(values: Node, axis: int, count: int) -> Node:
    shape = tuple(count if k == axis else size for k, size in enumerate(values.shape))
    return joined(values, Node(shape, lambda x: full(shape, 0.0, x), [values], parents=()), axis)


class Formulas:
    """It keeps the other problems that it has to solve, so a formula can be built again."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk, self._layout = chunk, chunk.problem.layout
        self._others: dict[Side, Chunk] = {}

    def masses(self, nodes: Nodes) -> Pair[Node]:
        """With equal totals, where the problem needs that."""
        problem = self._chunk.problem
        masses = self._layout.masses.map(nodes.__getitem__)
        if problem.penalty or problem.moved is not None:
            return masses
        totals = masses.map(lambda x: total(x, 1))
        common = (totals.rows + totals.columns) * 0.5 if problem.rho else column(self._chunk.mass)
        return Pair(*(x * (common / y) for x, y in zip(masses, totals)))

    def _to_itself(self, side: Side) -> Chunk:
        chunk = self._chunk
        if side not in self._others:
            problem = debiasing_problem(chunk.problem, side)._replace(layout=self._layout)
            own = Chunk(problem, chunk.items, chunk.settings._replace(adjoint=0), None)
            self._others[side] = own
            chunk.others.append(own.inner)
        return self._others[side]

    def _solved(self, nodes: Nodes, side: Side | None = None) -> Entropic | Basis:
        """The problem itself, or that from a side to itself."""
        chunk = self._chunk if side is None else self._to_itself(side)
        kind, masses = self._layout.kind, self.masses(nodes)
        if side is not None:
            masses = Pair(masses.on(side), masses.on(side))
            if kind.places:
                nodes = {**nodes, **dict.fromkeys(kind.places, nodes[kind.places.on(side)])}

        def cost(space: Space) -> Node:
            found = kind.formula(space, nodes)
            moves = COST in nodes and COST not in kind.roles
            return found + space.lifted(nodes[COST]) if moves else found

        def bordered(space: Space) -> Node:
            own = chunk.table.space(chunk.task.masses.rows)
            found = own.dense(cost(own)) + own.offset
            for axis, more in enumerate(chunk.table.border, 1):
                found = _padded(found, axis, more)
            return space.matrix(found)

        formula = cost
        if chunk.problem.moved is not None:
            kept = masses.map(lambda x: total(x, 1) - nodes[MOVED])
            masses = Pair(*(joined(x, y, 1) for x, y in zip(masses, kept[::-1])))
            formula = bordered
        if not chunk.reg:
            return Basis(chunk.inner, masses, formula)
        numbers = nodes[REG], nodes[PRICES.rows], nodes[PRICES.columns]
        return Entropic(chunk.inner, masses, formula, numbers)

    def value(self, field: Value, nodes: Nodes) -> Node:
        if field.loss != "divergence":
            return self._solved(nodes).value(field.loss)
        found = self._solved(nodes).value("kl")
        for side in SIDES if self._chunk.reg or not self._layout.kind.stays_for_free else ():
            found -= self._solved(nodes, side).value("kl") * 0.5
        return found

    def of(self, field: Field, nodes: Nodes) -> Result:
        if isinstance(field, Value):
            return Result(self.value(field, nodes))
        if not isinstance(field, Partial):
            return self._of_plan(field, nodes, self._solved(nodes))
        if VALUES in nodes:
            nodes = {**nodes, VALUES: _padded(nodes[VALUES], 1, 1)}
        found, counts = self._of_plan(field.inner, nodes, self._solved(nodes))
        for axis, more in enumerate(field.more(self._chunk.problem), 1):
            found = part(found, axis, 0, found.shape[axis] - more)
        return Result(
            found, counts if counts is None else counts[:, : found.shape[1], : found.shape[2]]
        )

    def _of_plan(self, field: Field, nodes: Nodes, solved: Entropic | Basis) -> Result:
        space, chunk = solved.space, self._chunk.inner
        if isinstance(field, Product):
            return Result(space.product(solved.plan(), nodes[VALUES], field.side))
        if isinstance(field, Plan):
            return Result(found := space.dense(solved.plan()), found.value > 0)
        if isinstance(field, LogPlan):
            (logs,) = field.quantity(chunk.problem).compute(chunk)
            counts = constant(chunk.xp.astype(logs > -math.inf, logs.dtype))
            pairs = solved.log_plan() if isinstance(solved, Entropic) else log(solved.plan(), 0.0)
            return Result(space.dense(pairs) * counts, counts.value > 0)
        if isinstance(field, EntryMasses):
            return Result(self._entries(solved.plan()))
        if isinstance(solved, Basis):
            raise NotImplementedError(
                "At reg=0, f and g have no derivative, and map has only first ones, in reverse "
                "mode. Use `apply`, or a positive reg."
            )
        if isinstance(field, Potential):
            return Result(solved.potentials().on(field.side))
        return Result(self._mapped(cast(Map, field), nodes, solved))

    def _entries(self, flows: Node) -> Node:
        chunk = self._chunk.inner
        places, held = shown_places(chunk)
        xp, shape = chunk.xp, (*places.shape, 1)
        back = np.zeros(flows.shape[:2], int)
        back.put(places, np.arange(places.size))
        kept = np.zeros(flows.shape[:2])
        kept.put(places, held)

        def picked(index: np.ndarray, factors: np.ndarray, values: Array) -> Array:
            found = xp.take(xp.reshape(values, (-1,)), from_host(index.ravel(), values))
            return (
                xp.reshape(found, (*index.shape, 1)) * from_host(1.0 * factors, values)[:, :, None]
            )

        forward = functools.partial(picked, places, held)
        return linear(flows, shape, forward, functools.partial(picked, back, kept))

    def _mapped(self, field: Map, nodes: Nodes, solved: Entropic) -> Node:
        chunk, kind = self._chunk, self._layout.kind
        x, y = cast(Pair[Operand], kind.places)
        cost = chunk.cost_of(field.loaded(chunk.problem)[0])
        space = table_of(cost).space(chunk.task.masses.rows)
        formula = kind.formula(space, {**nodes, x: nodes[NEW_POINTS]})
        log_sums = cost.reduce(chunk.reg, chunk.transport.logs(COLUMNS)).log_sums
        return solved.averages(space, formula, log_sums, nodes[y])
