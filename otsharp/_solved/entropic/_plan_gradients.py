"""From a cotangent C on the plan to the gradients in the operands, by one linear solve.

With the `PlanAdjoint`'s duals u and v, the gradient in the cost is

    T ⊙ (u_i + v_j - C_ij) / reg
"""

import math
from collections.abc import Sequence

from ..._backends import plain_weighting
from ..._base.arrays import finite_or, full
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import COST, Operand, Table
from ..._inputs import MOVED, REG
from .._border import through_border
from .._centring import centred, ordinary
from ._adjoint import PlanAdjoint, Seeds, solve_plan_adjoint
from ._transport import Transport


def log_table(transport: Transport, table: Table, rows: Array, columns: Array) -> Array:
    """``rows_i + columns_j - M_ij / reg``, which is -inf at a forbidden pair."""
    xp = transport.xp
    # At so large a reg, `weigh` has the exponential 1 at every allowed pair.
    huge = float(xp.finfo(rows.dtype).max) / 16
    ones = plain_weighting(full(rows.shape, 0.0, rows), full(columns.shape, 0.0, rows))
    logs = table.weigh(huge, ones._replace(u=rows, v=columns, slope=ones.slope + 1 / transport.reg))
    if not transport.problem.forbids and table.cost.range < huge * 1e-20:
        return logs
    allowed = table.weigh(huge, ones)
    return xp.where(allowed > 0, logs / xp.where(allowed > 0, allowed, 1.0), -math.inf)


def _where_it_counts(transport: Transport, cotangent: Array, plan: Array) -> tuple[Array, Array]:
    """A finite cotangent, and NaN for each item whose own is not finite where the plan has mass.

    A loss such as the entropy has no finite derivative where the plan is 0, and needs none.
    """
    xp = transport.xp
    if xp.all(xp.isfinite(cotangent)):
        return cotangent, 0.0 * transport.mass
    # XLA flushes the denormals of float32, and their reciprocals overflow.
    eps, least = transport.problem.accuracy.rounding
    normal = least / (2 if least > 1e-10 else eps)
    has_mass = plan * transport.mass[:, None, None] > normal
    poison = xp.sum(xp.where(has_mass, cotangent - cotangent, 0.0), axis=(1, 2))
    return finite_or(cotangent, 0.0), poison


def _in_masses(transport: Transport, adjoint: PlanAdjoint, side: Side) -> Array:
    xp, problem = transport.xp, transport.problem
    gradient = adjoint.in_masses(side)
    if transport.penalty:
        return gradient
    can_send = transport.log_scaling(side) > -math.inf
    if problem.is_centred:
        masses = transport.masses.on(side)
        counted = xp.where(can_send, gradient, math.nan)
        size = xp.vecdot(masses, xp.abs(gradient))
        gradient = centred(gradient, ordinary(counted, masses, size, problem.accuracy.rounding.eps))
    return xp.where(can_send, gradient, 0.0)


def plan_gradients(
    transport: Transport, table: Table, cotangent: Array, operands: Sequence[Operand]
) -> list[Array]:
    xp, reg = transport.xp, transport.reg
    plan = table.weigh(reg, transport.plan_weighting())
    cotangent, poison = _where_it_counts(transport, xp.reshape(cotangent, plan.shape), plan)
    weights = cotangent * transport.mass[:, None, None]

    def mean(side: Side) -> Array:
        return table.sums(table.weigh(reg, transport.conditional(side)) * weights, side)

    def size(duals: Pair[Array]) -> Array:
        rest = weights - table.spread(duals.rows, ROWS) - table.spread(duals.columns, COLUMNS)
        return xp.sum(plan * xp.abs(rest), axis=(1, 2))

    adjoint = solve_plan_adjoint(transport, Seeds(means=SIDES.map(mean), size=size))

    def gradient_in(operand: Operand) -> Array:
        if transport.problem.has_border and (operand.side or operand == MOVED):
            both = SIDES.map(lambda side: _in_masses(transport, adjoint, side))
            return through_border(both, operand)
        if operand.side:
            return _in_masses(transport, adjoint, operand.side)
        if operand == REG:
            f, g = SIDES.map(transport.log_scaling)
            logs = log_table(transport, table, f - transport.excess[:, None], g)
            moment = -xp.sum(plan * weights * finite_or(logs, 0.0), axis=(1, 2))
            return (moment - adjoint.moment()) / reg
        in_cost = (table.weigh(reg, adjoint.weighting()) - plan * weights) / reg
        return in_cost if operand == COST else table.cost.explicit().vjp_matrix(operand, in_cost)

    gradients = map(gradient_in, operands)
    return [x + xp.reshape(poison, (-1,) + (1,) * (x.ndim - 1)) for x in gradients]
