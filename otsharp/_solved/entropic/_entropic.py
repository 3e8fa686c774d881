"""The `Solved` of a positive reg. `Transport` has its potentials, and this file what they give."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import finite_or, from_host, greatest, ratio, to_host
from ..._base.caching import cached_property
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import COST, Operand, oriented
from ..._inputs import REG, Problem
from ..._solver import Fit, Settings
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
from .._sampling import inverted, row_then_column
from .._state import Start, Witness
from . import _losses
from ._duals import Duals, solve_duals
from ._formula import EntropicFormula
from ._hessian import hessian_product
from ._light import settle_potentials
from ._plan_gradients import log_table, plan_gradients
from ._support import Reduction
from ._transport import Transport, operator_for, solve_transport


def solve_entropic(problem: Problem, settings: Settings, start: Start | None) -> "Entropic":
    if start is None:
        return Entropic(solve_transport(problem, settings))
    if start.witness is None:
        return Entropic(solve_transport(problem, settings, start.potentials))
    transport = solve_transport(problem, settings, start.potentials, only_evaluate=True)
    _require_same_cost(transport, start.witness)
    return Entropic(transport, is_restored=True)


def _require_same_cost(transport: Transport, witness: Witness) -> None:
    """Under the same cost, the potentials have the value and the error that they had."""
    slack = 4 * witness.error + witness.noise + witness.cost_error / transport.reg + 1e-12
    change = abs(to_host(transport.unit_cost) - witness.cost)
    allowed = slack * (transport.cost.range + abs(witness.cost))
    if (transport.fit.error > slack).any() or (change > allowed).any():
        raise ValueError("cost was changed in place after `solve`. Solve again, or copy it.")


class Entropic(Solved):
    def __init__(self, transport: Transport, is_restored: bool = False) -> None:
        self.transport = transport
        self.problem = transport.problem
        self.xp = transport.xp
        self.is_restored = is_restored

    @cached_property
    def duals(self) -> Duals:
        return solve_duals(self.transport)

    def loss(self, term: Term) -> Array:
        return _losses.loss_of(self.transport, term)

    def marginal_term(self) -> Array:
        return self.duals.marginal_term

    def _in_masses(self, term: Term, side: Side, finite: bool) -> Array:
        transport = self.transport
        if transport.penalty:
            duals = self.duals if term == "sharp" else None
            gradient = _losses.in_free_masses(
                transport, side, transport.penalty.rho.on(side), duals
            )
        elif term == "sharp":
            gradient = self.duals.on(side)
        else:
            gradient = transport.reg * transport.log_scaling(side)
        if term == "regularized":
            return gradient + _losses.entropy_gradient(transport, side, finite)
        return gradient

    def _in_cost_or_reg(self, term: Term, operand: Operand, scale: Array) -> Array:
        transport = self.transport
        mass = transport.mass if scale is None else transport.mass * scale
        if operand == REG and term == "sharp":
            return mass * self.duals.in_reg(self.table)
        if operand == REG:
            slope = _losses.smooth_in_reg(transport, term)
            return slope if scale is None else slope * scale
        weighting = (
            self.duals.weighting(mass) if term == "sharp" else transport.plan_weighting(mass)
        )
        if operand == COST:
            return self.table.weigh(transport.reg, weighting, self.table_dtype())
        return self.table.vjp(operand, transport.reg, weighting)

    def _anchored(self, side: Side, gradient: Array, loss: str, value: Array) -> Array:
        return _losses.anchored(self.transport, side, gradient, loss, value)

    def _real_logs(self, side: Side) -> Array:
        """`Transport.logs`, without a border."""
        return self.transport.logs(side)[:, : self.problem.bins.on(side)]

    @cached_property
    def _constants(self) -> Pair[Array]:
        """``f / reg`` and ``g / reg``, less the `Transport.logs`."""
        transport, xp = self.transport, self.xp
        if transport.penalty:
            levels = transport.levels
            logs = (shift + xp.log(total) for shift, total in zip(levels.shifts, levels.totals))
            return Pair(*(finite_or(x, -math.inf) for x in logs))
        # They share their free constant so that their means under the masses agree.
        first, second = (
            xp.vecdot(transport.masses.on(side), finite_or(transport.logs(side), 0.0))
            for side in SIDES
        )
        both = xp.log(transport.mass) + transport.cost.offset / transport.reg
        return Pair((both + second - first) / 2, (both + first - second) / 2)

    def potential(self, side: Side) -> Array:
        settle_potentials(self.transport)
        return self.transport.reg * (self._real_logs(side) + self._constants.on(side)[:, None])

    def plan(self) -> Array:
        transport = self.transport
        return self.table.weigh(
            transport.reg, transport.plan_weighting(transport.mass), self.table_dtype()
        )

    def log_plan(self) -> Array:
        transport = self.transport
        settle_potentials(transport)
        constant = self._constants.rows + self._constants.columns
        constant = constant - transport.cost.offset / transport.reg
        rows = transport.logs(ROWS) + constant[:, None]
        return log_table(transport, self.table, rows, transport.logs(COLUMNS))

    def _marginal(self, side: Side) -> Array:
        """The plan's own, at mass 1. Once it has converged, the one that is called for will do."""
        transport = self.transport
        if greatest(transport.fit.error) <= transport.settings.tol:
            return transport.marginal(side)
        sums = oriented(transport.cost, side).reduce(transport.reg, transport.logs(side.other))
        return self.xp.exp(transport.logs(side) + sums.log_sums)

    def apply(self, side: Side, values: Array) -> Array:
        transport = self.transport
        if self.problem.has_border:
            values = self.xp.concat([values, 0.0 * values[:, :1, :]], axis=1)
        cost = oriented(transport.cost, side)
        means = cost.apply(transport.reg, transport.logs(side.other), values.mT)
        marginal = self._marginal(side) * transport.mass[:, None]
        return (means * marginal[:, None, :]).mT[:, : self.problem.bins.on(side), :]

    def map(self, new: NewPoints) -> Array:
        """``Σ_j softmax(g - M(z, ·) / reg)_j y_j`` (Pooladian and Niles-Weed 2021)."""
        settle_potentials(self.transport)
        return new.cost.apply(self.problem.reg, self._real_logs(COLUMNS), new.places.columns.mT).mT

    def sample(self, draws: np.ndarray) -> Pair[np.ndarray]:
        transport, table = self.transport, self.table
        if table.is_listed:
            plan = to_host(table.weigh(transport.reg, transport.plan_weighting(transport.mass)))
            return Pair(*table.pairs(inverted(plan.reshape(len(draws), -1), draws[:, 0])))
        g = self._real_logs(COLUMNS)
        if self.problem.has_border:
            marginal = self.apply(ROWS, self.xp.ones_like(g)[:, :, None])[:, :, 0]
        else:
            marginal = transport.marginal(ROWS)
        return row_then_column(table.cost, transport.reg, marginal, g, draws)

    def formula(self, variables: Variables) -> Formula:
        return EntropicFormula(self.transport, self.table, variables)

    def plan_gradients(self, cotangent: Array, operands: Sequence[Operand]) -> list[Array]:
        return plan_gradients(self.transport, self.table, cotangent, operands)

    def hessian_product(self, term: Term, side: Side, direction: Array) -> Array | None:
        if self.problem.has_border or term == "kl":
            return None
        shares = ratio(direction, self.transport.totals.on(side)[:, None])
        return hessian_product(self.transport, side, shares, term, self.problem.accuracy.rounding)

    def ordinary_bins(self, side: Side) -> Array:
        slopes = self.problem.reg * self.transport.log_scaling(side)
        return self.transport.ordinary(side, slopes, self.problem.accuracy.rounding.eps)

    @cached_property
    def _error(self) -> np.ndarray:
        return np.maximum(self.transport.fit.error, self.problem.accuracy.least_error)

    def convergence(self) -> Convergence:
        is_met = self._error <= self.problem.accuracy.tol
        return Convergence(self._error, is_met, self.transport.fit.n_iter)

    def shortfalls(self) -> list[Shortfall]:
        accuracy, transport = self.problem.accuracy, self.transport
        settings = transport.settings
        shortfalls = []
        is_met = (
            greatest(transport.fit.error) <= accuracy.tol and accuracy.least_error <= accuracy.tol
        )
        if not (is_met or self.is_restored):
            ran_out = greatest(transport.fit.n_iter) >= settings.max_iter
            if ran_out:
                advice = f"It used all of max_iter={settings.max_iter} passes: raise max_iter, "
                advice += "reg or tol."
            else:
                advice = "It can make no more progress at this precision: raise reg or tol"
                advice += "." if accuracy.rounding.double else ", or use float64."
            forward = Shortfall(
                stage="Sinkhorn's iteration",
                measure="marginal error",
                errors=self._error,
                tol=accuracy.tol,
                advice=advice,
                ran_out=ran_out,
            )
            shortfalls.append(forward)
        has_solved = isinstance(transport.adjoint_error, np.ndarray)
        if has_solved and not greatest(transport.adjoint_error) <= settings.tol:
            adjoint = Shortfall(
                stage="The gradient's linear solve",
                measure="relative residual",
                errors=transport.adjoint_error,
                tol=settings.tol,
                advice="The gradient may be far off: raise max_iter, reg or tol.",
                spoils=True,
            )
            shortfalls.append(adjoint)
        return shortfalls

    def state(self) -> Array:
        transport = self.transport
        cost = transport.unit_cost
        error = from_host(self._error, cost)
        return self.xp.concat([*transport.start, cost[:, None], error[:, None]], axis=1)

    def kept(self) -> Restore:
        fit = self.transport.fit  # whose operator holds the kernel, and so must go
        psi, sums, error, n_iter = fit.psi, fit.sums, fit.error, fit.n_iter

        def restore(problem: Problem, settings: Settings) -> Solved:
            reduction = Reduction(problem)
            fit = Fit(operator_for(problem, reduction, settings.tol), psi, sums, error, n_iter)
            return Entropic(Transport(problem, settings, reduction, fit), is_restored=True)

        return restore
