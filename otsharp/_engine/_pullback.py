"""The gradients of ``<T, cotangent>``."""

import math
from collections.abc import Iterator, Sequence

from .._backends import plain_weighting
from .._base import SIDES, Array, Pair, Side, finite_or
from .._costs import Operand
from ._centring import centred, ordinary
from ._chunk import Chunk
from ._transport import Transport


def _plan_duals(transport: Transport, cotangent: Array) -> Pair[Array]:
    """``u`` and ``v`` on every bin, and NaN where a bin has nowhere to send mass."""
    xp, (operator, psi, *_) = transport.xp, transport.solved

    def conditional(side: Side) -> Array:
        own = finite_or(-transport.average(side).log_sums, -math.inf)
        logs = Pair(own, transport.solved_logs(side.other)).facing(side)
        return transport.matrix(plain_weighting(*logs))

    by_row, by_column = SIDES.map(conditional)

    def means(weights: Array) -> Pair[Array]:
        return Pair(xp.vecdot(by_row, weights), xp.vecdot(by_column.mT, weights.mT))

    def size(weights: Array) -> Array:
        return xp.vecdot(transport.masses.rows, xp.vecdot(by_row, xp.abs(weights)))

    # Terms for each row or column can dwarf what the plan responds to. So solve again for what is
    # left of the cotangent, for as long as that is far smaller.
    duals, weights = transport.masses.map(lambda masses: 0.0 * masses), cotangent
    before = first = size(cotangent)
    for _ in range(4):
        row_mean, column_mean = transport.gathered(means(weights))
        right, noise = operator.b * column_mean - operator.push(psi, row_mean), operator.limits.eps
        v, averaged = transport.solve_linear(right, 0.0 * right, before / 100, 16 * noise * first)
        duals = Pair(*(x + dx for x, dx in zip(duals, transport.scattered(row_mean - averaged, v))))
        weights = cotangent - duals.rows[:, :, None] - duals.columns[:, None, :]
        after = size(weights)
        if not xp.any((after < before / 10) & (after > transport.settings.tol * first)):
            break
        before = after
    rest = means(weights)

    def extended(side: Side) -> Array:
        limit = xp.where(xp.isfinite(transport.soft(side)), rest.on(side), math.nan)
        return xp.where(transport.supports.on(side).live, duals.on(side), limit)

    return SIDES.map(extended)


def plan_gradients(chunk: Chunk, weights: Array, operands: Sequence[Operand]) -> Iterator[Array]:
    transport, xp, (eps, least) = chunk.transport, chunk.transport.xp, chunk.problem.rounding
    # A loss such as the entropy has no finite derivative where the plan is 0, and needs none.
    lost = 0.0 * transport.sharp
    if not xp.all(xp.isfinite(weights)):
        # XLA flushes the denormals of float32, and their reciprocals overflow.
        seen = transport.matrix(transport.plan(chunk.mass)) > least / (2 if least > 1e-10 else eps)
        lost = xp.sum(xp.where(seen, weights - weights, 0.0), axis=(1, 2))
        weights = finite_or(weights, 0.0)
    duals, matrix = _plan_duals(transport, weights), None
    for operand in operands:
        if operand.side:
            dual, masses = duals.on(operand.side), transport.masses.on(operand.side)
            chosen = ordinary(dual, masses, xp.vecdot(masses, xp.abs(finite_or(dual, 0.0))), eps)
            yield finite_or(centred(dual, chosen), 0.0) + lost[:, None]
            continue
        if matrix is None:
            u, v = (finite_or(dual, 0.0) for dual in duals)
            plan = transport.matrix(transport.plan(chunk.mass / transport.reg))
            matrix = xp.where(plan > 0, plan * (u[:, :, None] + v[:, None, :] - weights), 0.0)
            matrix = matrix + lost[:, None, None]
        yield transport.cost.explicit().pull_matrix(operand, matrix)
