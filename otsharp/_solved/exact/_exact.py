"""The `Solved` of reg = 0. It works on the n + m arcs of its `Vertex`, on the host.

The value's gradient is the plan in the cost, and the duals in the masses. The plan is constant in
the cost. In the masses it moves along the basis, so its cotangent C pulls back to the potentials
with ``u_i + v_j = C_ij`` there. Where the optimum is degenerate, these are subgradients.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._backends import Found
from ..._base.arrays import finite_or, from_host, greatest, namespace, to_host
from ..._base.types import ROWS, SIDES, Array, DType, Pair, Side
from ..._costs import COST, CloudKind, Operand
from ..._inputs import MOVED, Problem
from ..._solver import Settings
from .._border import through_border
from .._centring import centred, ordinary
from .._interface import (
    Convergence,
    Formula,
    NewPoints,
    Restore,
    Shortfall,
    Solved,
    Term,
    Variables,
)
from .._sampling import inverted
from .._state import Start
from ._entries import at, between, in_order, summed_into
from ._forest import Entries, entries_of, potentials_along
from ._formula import ExactFormula
from ._map import exact_map
from ._rounding import at_mass, make_whole
from ._routes import find_vertex
from ._vertex import Vertex


def solve_exact(problem: Problem, settings: Settings, start: Start | None) -> "Exact":
    guess = None
    if start is not None:
        parts = [*start.potentials] if start.basis is None else [*start.potentials, start.basis]
        guess = np.concatenate([to_host(part) for part in parts], axis=1, dtype=float)
        if start.witness:
            duals, parents, flows = np.split(guess, 3, axis=1)
            zeros = np.zeros(len(guess))
            numbers = np.stack([start.witness.cost, start.witness.error, zeros, zeros])
            found = Found(duals, np.rint(parents).astype(np.int64), flows, numbers)
            return Exact(Vertex(problem, found), settings, is_restored=True)
    vertex = find_vertex(problem, settings.max_iter, guess)
    totals = problem.masses.rows.totals
    if greatest(totals) >= 2:
        make_whole(vertex, totals)
    return Exact(vertex, settings)


class Exact(Solved):
    def __init__(self, vertex: Vertex, settings: Settings, is_restored: bool = False) -> None:
        self.vertex = vertex
        self.problem = vertex.problem
        self.is_restored = is_restored
        self._max_iter = settings.max_iter
        self._like = vertex.problem.masses.rows.shares
        self._totals = vertex.problem.masses.rows.totals
        self.xp = namespace(self._like)

    def _arcs(self, parents: np.ndarray | None = None) -> Entries:
        """Each node's arc to its parent, at the caller's mass. An arc to a border has none."""
        vertex = self.vertex
        flows = at_mass(vertex.flows, self._totals[:, None])
        arcs = entries_of(vertex.parents if parents is None else parents, flows, vertex.n)
        return between(arcs, self.problem.bins) if self.problem.has_border else arcs

    def _as_table(self, arcs: Entries, dtype: DType) -> Array:
        places = self.table.places(arcs.rows, arcs.columns)
        return self.table.scattered(places, arcs.masses, self._like, dtype)

    def loss(self, term: Term) -> Array:
        """With no entropy, they are all the same."""
        return from_host(self._totals * self.vertex.value, self._like)

    def _in_masses(self, term: Term, side: Side, finite: bool) -> Array:
        return from_host(self.vertex.completed(side), self._like)

    def _in_cost_or_reg(self, term: Term, operand: Operand, scale: Array) -> Array:
        rows, columns, masses = self._arcs()
        if scale is not None:
            masses = masses * to_host(scale)[:, None]
        if operand == COST:
            return self._as_table(Entries(rows, columns, masses), self.table_dtype())
        positions = self.problem.positions
        if positions is None:
            plan = self._as_table(Entries(rows, columns, masses), self._like.dtype)
            return self.table.cost.explicit().vjp_matrix(operand, plan)
        x, y = positions.points()
        pulls = positions.metric.slope(at(x, rows) - at(y, columns)) * masses[:, :, None]
        if operand == CloudKind.places.rows:
            return from_host(summed_into(x.shape[1], rows, pulls), self._like)
        return from_host(summed_into(y.shape[1], columns, -pulls), self._like)

    def _centred(self, side: Side, gradient: np.ndarray) -> np.ndarray:
        """Unless the totals may differ. It is 0 at a bin that can send mass nowhere."""
        if self.problem.is_centred:
            masses = self.vertex.masses.on(side)
            size = np.vecdot(masses, abs(finite_or(gradient, 0.0))) + abs(self.vertex.value)
            eps = self.problem.accuracy.rounding.eps
            gradient = centred(gradient, ordinary(gradient, masses, size, eps))
        return finite_or(gradient, 0.0)

    def _anchored(self, side: Side, gradient: Array, loss: str, value: Array) -> Array:
        return from_host(self._centred(side, to_host(gradient)), self._like)

    def potential(self, side: Side) -> Array:
        duals = self.vertex.feasible().on(side)
        return from_host(duals[:, : self.problem.bins.on(side)], self._like)

    def plan(self) -> Array:
        return self._as_table(self._arcs(), self.table_dtype())

    def log_plan(self) -> Array:
        xp = self.xp
        plan = self._as_table(self._arcs(), self._like.dtype)
        return xp.where(
            plan > 0, xp.log(xp.where(plan > 0, plan, 1.0)), -math.inf
        )  # it may be lazy

    def apply(self, side: Side, values: Array) -> Array:
        arcs = self._arcs()
        own, other = Pair(arcs.rows, arcs.columns).oriented(side)
        terms = at(to_host(values), other) * arcs.masses[:, :, None]
        return from_host(summed_into(self.problem.bins.on(side), own, terms), self._like)

    def map(self, new: NewPoints) -> Array:
        averages = exact_map(self.vertex, self._arcs(), new)
        return from_host(averages.of(to_host(new.places.columns)), self._like)

    def sample(self, draws: np.ndarray) -> Pair[np.ndarray]:
        arcs = self._arcs()
        chosen = inverted(arcs.masses, draws[:, 0])
        return Pair(at(arcs.rows, chosen), at(arcs.columns, chosen))

    def entries(self) -> Entries:
        arcs = self._arcs()
        order = in_order(arcs, self.problem.bins)
        masses = arcs.masses.take(order)
        has_mass = masses > 0
        return Entries(
            arcs.rows.take(order) * has_mass, arcs.columns.take(order) * has_mass, masses
        )

    def formula(self, variables: Variables) -> Formula:
        return ExactFormula(self.vertex, self.table, variables, self._arcs())

    def plan_gradients(self, cotangent: Array, operands: Sequence[Operand]) -> list[Array]:
        in_masses = None
        if any(key.side or key == MOVED for key in operands):
            in_masses = self._plan_in_masses(cotangent)

        def gradient_in(key: Operand) -> Array:
            if not (key.side or key == MOVED):
                return None  # which stands for zeros
            assert in_masses is not None
            if self.problem.has_border:
                return from_host(through_border(in_masses, key), self._like)
            return from_host(in_masses.rows if key.side is ROWS else in_masses.columns, self._like)

        return [gradient_in(key) for key in operands]

    def _plan_in_masses(self, cotangent: Array) -> Pair[np.ndarray]:
        xp, vertex = self.xp, self.vertex
        parents = vertex.spanning()
        arcs = self._arcs(parents)
        places = from_host(self.table.places(arcs.rows, arcs.columns), self._like)
        flat = xp.reshape(cotangent, (len(parents), -1))
        on_arcs = to_host(xp.take_along_axis(flat, places, axis=1))
        # A loss such as the entropy has no finite derivative where the plan is 0.
        on_arcs = np.where(arcs.masses > 0, on_arcs, finite_or(on_arcs, 0.0))
        on_arcs = np.where(vertex.is_real(parents), on_arcs, 0.0)
        poison = 0.0 * on_arcs.sum(axis=1, keepdims=True)
        potentials = vertex.split(potentials_along(parents, on_arcs))
        return SIDES.map(lambda side: self._centred(side, potentials.on(side)) + poison)

    def convergence(self) -> Convergence:
        vertex = self.vertex
        is_met = (vertex.error <= self.problem.accuracy.tol) & (vertex.gap <= vertex.proven_gap)
        return Convergence(vertex.error, is_met, steps=vertex.pivots.astype(int))

    def shortfalls(self) -> list[Shortfall]:
        vertex, tol = self.vertex, self.problem.accuracy.tol
        shortfalls: list[Shortfall] = []
        if self.is_restored:
            return shortfalls
        if not greatest(vertex.gap) <= vertex.proven_gap:
            ran_out = greatest(vertex.pivots) >= self._max_iter
            too_few = f"The plan is feasible, but max_iter={self._max_iter} pivots were too few."
            gap = Shortfall(
                stage="The simplex",
                measure="relative duality gap",
                errors=vertex.gap * (vertex.gap > vertex.proven_gap),
                tol=0,
                advice=too_few if ran_out else "Some costs dwarf the others.",
                ran_out=ran_out,
                spoils=True,
            )
            shortfalls.append(gap)
        if not greatest(vertex.error) <= tol:
            error = Shortfall(
                stage="The simplex",
                measure="marginal error",
                errors=vertex.error,
                tol=tol,
                advice="Some mass can reach no partner, because of the forbidden pairs.",
            )
            shortfalls.append(error)
        return shortfalls

    def state(self) -> Array:
        vertex = self.vertex
        numbers = vertex.value[:, None], vertex.error[:, None]
        state = np.concatenate([vertex.duals, vertex.parents, vertex.flows, *numbers], axis=1)
        return from_host(state, self._like)

    def kept(self) -> Restore:
        found = self.vertex.found

        def restore(problem: Problem, settings: Settings) -> Solved:
            return Exact(Vertex(problem, found), settings, is_restored=True)

        return restore
