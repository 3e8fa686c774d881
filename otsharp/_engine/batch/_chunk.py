"""Some items of a batch, solved together."""

import functools
import math
from typing import NamedTuple, cast

import numpy as np

from ..._backends import Found
from ..._base.arrays import finite_or, from_host, full, greatest, least, take, to_host, with_zeros
from ..._base.caching import cached_property
from ..._base.types import SIDES, Array, Pair, Shape, Side
from ..._costs import WIDE, Cost, Loaded, Operand, Stored, Table, on_supports, table_of
from ..._graph import Node, Space, lazy
from ..._inputs import VALUES, Histograms, Problem, bordered, require_room_for_border
from ..._solver import Settings
from ..exact._flows import make_whole
from ..exact._routes import find_vertex, hosted_masses
from ..exact._vertex import Vertex
from ..solved._duals import Duals
from ..solved._light import settle_potentials
from ..solved._transport import Task, Transport

_SINGLE_EPS = 2.0**-23  # half precision has the same default tol, so it may leave no more unmoved


class Start(NamedTuple):
    """Potentials to start from, with their batch axes flattened."""

    potentials: Pair[Array]
    batch: Shape
    # To take them as the solution: the value at mass 1 and the marginal error that they had.
    witness: tuple[np.ndarray, np.ndarray] | None = None
    basis: Array = None  # of an exact solution: the nodes' parents, then their flows
    same_masses: bool = False  # whether that is known to be feasible, so the simplex may keep it


def without_padding(cost: Cost, masses: Pair[Array], reg: float) -> Cost:
    """With an offset and a range that empty bins have not set, where they could do harm."""
    if isinstance(cost.offset, float) or not cost.range > WIDE * reg:
        return cost
    # The simplex needs no range of a matrix, and an offset of 0 or more costs it no digits.
    if not reg and isinstance(cost, Stored) and least(to_host(cost.offset)) >= 0:
        return cost
    return on_supports(cost, masses.map(lambda shares: shares > 0))


class Chunk:
    def __init__(
        self, problem: Problem, items: np.ndarray, settings: Settings, start: Start | None
    ) -> None:
        self.problem, self.items, self.settings, self._start = problem, items, settings, start
        self.solved: Transport | Vertex | None = None
        a, b = problem.masses
        masses = Pair(
            self.rows_of(a.shares, a.totals.shape), self.rows_of(b.shares, b.totals.shape)
        )
        penalty = problem.penalty
        self.reg = problem.reg if problem.regs is None else float(problem.reg_of(items)[0])
        self.xp = problem.device.xp
        cost = self.cost_of(problem.costs)
        if problem.moved is None and not (a.mass_range.lightest and b.mass_range.lightest):
            cost = without_padding(cost, masses, self.reg)
        self.task = Task(
            cost=cost,
            masses=masses,
            reg=self.reg,
            penalty=penalty,
            totals=penalty and self.totals,
            symmetric=problem.symmetric,
            mass_range=Pair(a.mass_range, b.mass_range),
        )
        self._inner: Chunk | None = None
        self.others: list[Chunk] = []  # that a quantity has solved too, and whose errors count
        if problem.moved is not None:
            self._inner = self.with_border(self.task.cost, SIDES, start)
        elif start and start.witness and self.reg:
            self._require_unchanged(*(self.rows_of(x, start.batch) for x in start.witness))

    @property
    def inner(self) -> "Chunk":
        """The one that is solved."""
        return self._inner or self

    @property
    def table(self) -> Table:
        return table_of(self.task.cost)

    def with_border(self, cost: Cost, sides: Pair[Side], start: Start | None = None) -> "Chunk":
        """The balanced problem for moving the partial mass between these sides' histograms."""
        problem, count = self.problem, len(self.items)
        assert problem.moved is not None
        require_room_for_border(problem, cost)
        totals = (problem.masses.on(side).totals for side in sides)
        *each, moved = (self.rows_of(x.reshape(-1), x.shape) for x in (*totals, problem.moved))
        shares = sides.map(self.task.masses.on)
        extras = {key: with_zeros(self.extra(key), 1) for key in problem.extras if key == VALUES}
        inner = bordered(problem, cost, (shares, Pair(*each), moved), self.reg, extras, self.items)
        if start is not None:
            own = functools.partial(self.rows_of, own=start.batch)
            witness = start.witness and (own(start.witness[0]), own(start.witness[1]))
            start = Start(start.potentials.map(own), (count,), witness, own(start.basis))
        return Chunk(inner, np.arange(count), self.settings, start)

    @property
    def transport(self) -> Transport:
        """Solved when it is first needed."""
        if self.solved is None:
            start = self._start
            warm = start and start.potentials.map(lambda side: self.rows_of(side, start.batch))
            self.solved = Transport(self.task, self.settings, warm, bool(start and start.witness))
            if self.problem.in_logs:
                settle_potentials(self.solved)
        return cast(Transport, self.solved)

    @property
    def vertex(self) -> Vertex:
        """At reg = 0, in the place of `transport`."""
        if self.solved is None:
            self.solved = self._vertex()
        return cast(Vertex, self.solved)

    def _vertex(self) -> Vertex:
        start, problem, guess = self._start, self.problem, None
        line = problem.costs.line and problem.costs.line()
        line = line and line._replace(points=self.of_places(line.points))
        if start is not None:
            parts = *start.potentials, *[start.basis] * start.same_masses
            hosted = [to_host(self.rows_of(x, start.batch)) for x in parts]
            guess = np.concatenate(hosted, axis=1, dtype=float)
        if start is not None and start.witness:
            parents, flows = np.split(to_host(self.rows_of(start.basis, start.batch)), 2, axis=1)
            numbers = np.zeros((4, len(self.items)))
            numbers[:2] = [self.rows_of(x, start.batch) for x in start.witness]
            found = Found(guess, np.rint(parents).astype(np.int64), flows.astype(float), numbers)
            task = self.task
            return Vertex(task.cost, hosted_masses(task), task.masses.rows, found, line)
        with_duals = bool(self.settings.adjoint)
        vertex = find_vertex(self.task, line, guess, self.simplex_limits, with_duals)
        totals = problem.masses.rows.totals
        if greatest(totals) >= 2:
            make_whole(vertex, self.rows_of(totals.reshape(-1), totals.shape))
        return vertex

    @property
    def simplex_limits(self) -> tuple[int, float]:
        """The most pivots, and the mass that may stay where it is, as the masses' rounding."""
        eps = max(side.rounding.eps for side in self.problem.masses)
        return self.settings.max_iter, 4 * min(max(eps, 2.0**-50), _SINGLE_EPS)

    def of_places(self, places: Pair[np.ndarray]) -> Pair[np.ndarray]:
        """One row per item, from what the cost has for each side."""
        batches = self.problem.costs.batches
        return Pair(*map(self.rows_of, places, (batches[0], batches[-1])))

    def _require_unchanged(self, before: np.ndarray, error: np.ndarray) -> None:
        slack = 4 * error + self.problem.costs.noise + 1e-12
        moved = abs(to_host(self.transport.sharp) - before)
        allowed = slack * (self.transport.cost.range + abs(before))
        if (self.transport.solved.error > slack).any() or (moved > allowed).any():
            raise ValueError("cost was changed in place after `solve`. Solve again, or copy it.")

    def cost_of(self, costs: Loaded) -> Cost:
        layout = self.problem.layout
        if layout.items == 1:
            return costs.cost
        return costs.cost.take(*(layout.sources(own, self.items) for own in costs.batches))

    def variable(self, key: Operand) -> Node:
        """An operand of each item, in a formula. One that was not given is 0."""
        problem, layout = self.problem, self.problem.layout
        shape = len(self.items), *layout.node_core(key)

        def value() -> Array:
            if key not in problem.arrays:
                return full(shape, 0.0, self.task.masses.rows)
            flat = self.xp.reshape(problem.device.receive(problem.arrays[key]), (-1, *shape[1:]))
            return self.rows_of(flat, layout.batches[key])

        return lazy(shape, value)

    def fixed_cost(self, space: Space) -> Node:
        kind = self.problem.layout.kind
        return kind.formula(space, {key: self.variable(key) for key in kind.roles})

    def extra(self, operand: Operand) -> Array:
        return self.rows_of(self.problem.extras[operand], self.problem.layout.batches[operand])

    def rows_of(self, array: Array, own: Shape) -> Array:
        """One row per item, from an array whose batch axes ``own`` are flattened."""
        layout = self.problem.layout
        return array if layout.items == 1 else take(array, layout.sources(own, self.items))

    @cached_property
    def totals(self) -> Pair[Array]:
        """The masses of ``a`` and ``b``. Where they must be equal, those of ``a`` count."""
        a, b = self.problem.masses
        rows = self.totals_of(a)
        return Pair(rows, self.totals_of(b) if self.problem.penalty else rows)

    def totals_of(self, side: Histograms) -> Array:
        hosted = self.rows_of(side.totals.reshape(-1), side.totals.shape)
        return from_host(hosted, self.problem.device.like)

    @property
    def mass(self) -> Array:
        """That of the plan."""
        return self.transport.levels.mass if self.problem.penalty else self.totals.rows

    @property
    def excess(self) -> Array:
        """``W / reg`` for the plan at its own mass, less that at mass 1."""
        return self.transport.levels.excess if self.problem.penalty else self.xp.log(self.mass)

    @cached_property
    def levels(self) -> Pair[Array]:
        """``f / reg`` and ``g / reg``, less the `Transport.logs`."""
        transport, xp = self.transport, self.transport.xp
        if self.problem.penalty:
            levels = transport.levels
            logs = (x + xp.log(y) for x, y in zip(levels.shifts, levels.totals))
            return Pair(*(finite_or(x, -math.inf) for x in logs))
        # They share their free constant so that their means under the masses agree.
        finite = (finite_or(transport.logs(side), 0.0) for side in SIDES)
        first, second = map(xp.vecdot, transport.masses, finite)
        both = xp.log(self.mass) + transport.cost.offset / transport.reg
        return Pair((both + second - first) / 2, (both + first - second) / 2)

    @cached_property
    def duals(self) -> Duals:
        return Duals(self.transport)
