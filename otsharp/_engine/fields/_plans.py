"""The plan, its logarithm, its potentials and its products, each with its vjp.

    log T_ij = (f_i + g_j - M_ij) / reg = log a_i + log b_j - W_ij / reg

defines W, the *excess* cost. Each field turns its cotangent into one on log T, or on f and g, and
``_vjp.py`` does the rest.
"""

import functools
import math
from dataclasses import dataclass

from ..._backends import plain_weighting
from ..._base.arrays import finite_or, full
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Shape, Side
from ..._costs import COST, oriented
from ..._inputs import VALUES, Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Quantity
from ._adjoint import Seeds, excess_means
from ._field import dense_dtype
from ._vjp import Cotangents, OfPlan, where_it_counts


def _log_matrix(chunk: Chunk, rows: Array, columns: Array) -> Array:
    """``rows_i + columns_j - M_ij / reg``, which is -inf at a forbidden pair."""
    transport, xp = chunk.transport, chunk.xp
    # At so large a reg, `weigh` has the exponential 1 at every allowed pair.
    huge = float(xp.finfo(rows.dtype).max) / 16
    table = chunk.table
    plain = plain_weighting(full(rows.shape, 0.0, rows), full(columns.shape, 0.0, rows))
    terms = plain._replace(u=rows, v=columns, slope=plain.slope + 1 / transport.reg)
    found = table.weigh(huge, terms)
    if chunk.problem.costs.forbids is None and transport.cost.range < huge * 1e-20:
        return found
    allowed = table.weigh(huge, plain)
    return xp.where(allowed > 0, found / xp.where(allowed > 0, allowed, 1.0), -math.inf)


def _log_plan(chunk: Chunk) -> Array:
    transport = chunk.transport
    rows, columns = chunk.levels
    level = rows + columns - transport.cost.offset / transport.reg
    return _log_matrix(chunk, transport.logs(ROWS) + level[:, None], transport.logs(COLUMNS))


def _dense_moment(chunk: Chunk, matrix: Array) -> Array:
    """The sum of ``matrix`` times ``W / reg``."""
    transport, xp = chunk.transport, chunk.xp
    rows, columns = SIDES.map(transport.log_scaling)
    logs = _log_matrix(chunk, rows - chunk.excess[:, None], columns)
    return -xp.sum(matrix * finite_or(logs, 0.0), axis=(1, 2))


@dataclass(frozen=True)
class Plan(OfPlan):
    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + layout.cores[COST]]

    def quantity(self, problem: Problem) -> Quantity:
        dtype = dense_dtype(problem, "The plan", problem.layout.items)
        return self._each(problem, lambda x: x.transport.matrix(x.transport.plan(x.mass), dtype))

    def _cotangents(self, chunk: Chunk, cotangent: Array) -> Cotangents:
        transport, xp = chunk.transport, chunk.xp
        (eps, least), table = chunk.problem.rounding, chunk.table
        plan = transport.matrix(transport.plan())
        cotangent = xp.reshape(cotangent, plan.shape)
        mass = chunk.mass[:, None, None]
        # XLA flushes the denormals of float32, and their reciprocals overflow.
        normal = least / (2 if least > 1e-10 else eps)
        cotangent, poison = where_it_counts(cotangent, lambda: plan * mass > normal)
        weights = cotangent * mass
        means = SIDES.map(
            lambda x: table.sums(transport.matrix(transport.conditional(x)) * weights, x)
        )

        def size(duals: Pair[Array]) -> Array:
            rest = weights - table.spread(duals.rows, ROWS) - table.spread(duals.columns, COLUMNS)
            return xp.sum(plan * xp.abs(rest), axis=(1, 2))

        matrix = plan * weights
        seeds = Seeds(means, size=size)
        return Cotangents(seeds, matrix, moment=lambda: _dense_moment(chunk, matrix), poison=poison)


@dataclass(frozen=True)
class LogPlan(OfPlan):
    in_logs = True

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + layout.cores[COST]]

    def quantity(self, problem: Problem) -> Quantity:
        copies = 1 if problem.rounding.double else 3  # it is made in float64, and then narrowed
        dense_dtype(problem, "The plan's logarithm", problem.layout.items * copies)
        return self._each(problem, _log_plan)

    def _cotangents(self, chunk: Chunk, cotangent: Array) -> Cotangents:
        xp = chunk.xp
        counts = _log_plan(chunk) > -math.inf
        cotangent, poison = where_it_counts(xp.reshape(cotangent, counts.shape), lambda: counts)
        matrix = xp.where(counts, cotangent, 0.0)
        seeds = Seeds(direct=SIDES.map(functools.partial(chunk.table.sums, matrix)))
        return Cotangents(seeds, matrix, moment=lambda: _dense_moment(chunk, matrix), poison=poison)


@dataclass(frozen=True)
class Potential(OfPlan):
    side: Side
    in_logs = True

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + layout.cores[layout.masses.on(self.side)]]

    def _found(self, chunk: Chunk, side: Side) -> Array:
        return chunk.reg * (chunk.transport.logs(side) + chunk.levels.on(side)[:, None])

    def quantity(self, problem: Problem) -> Quantity:
        return self._each(problem, lambda chunk: self._found(chunk, self.side))

    def _cotangents(self, chunk: Chunk, cotangent: Array) -> Cotangents:
        transport, xp, reg, side = chunk.transport, chunk.xp, chunk.reg, self.side
        counts = transport.logs(side) > -math.inf
        cotangent, poison = where_it_counts(xp.reshape(cotangent, counts.shape), lambda: counts)
        cotangent = xp.where(counts, cotangent, 0.0)
        own, other = transport.masses.oriented(side)
        total = xp.sum(cotangent, axis=1, keepdims=True)
        others = {}
        if chunk.problem.penalty:
            direct = Pair(reg * cotangent, 0.0 * other)
            imbalance = reg * total[:, 0]
        else:
            # The free constant is fixed by the means under the masses, which depend on both.
            direct = Pair(reg * (cotangent - total / 2 * own), reg * total / 2 * other)
            imbalance = 0.0

            def by_means(which: Side) -> Array:
                found = finite_or(self._found(chunk, which), 0.0)
                found = found - xp.vecdot(transport.masses.on(which), found)[:, None]
                return found * total / (-2 if which is side else 2) / chunk.mass[:, None]

            keys = zip(chunk.problem.layout.masses, SIDES)
            others = {key: functools.partial(by_means, x) for key, x in keys}
        direct = direct.oriented(side)

        def moment() -> Array:
            logs = (xp.log(x * y[:, None]) for x, y in zip(transport.task.masses, chunk.totals))
            return sum(xp.vecdot(x, finite_or(y, 0.0)) for x, y in zip(direct, logs))

        seeds = Seeds(direct=direct, imbalance=imbalance if side is ROWS else -imbalance)
        return Cotangents(seeds, moment=moment, others=others, poison=poison)


@dataclass(frozen=True)
class Product(OfPlan):
    """The plan times the operand `VALUES`, which leaves one result for each bin of ``side``."""

    side: Side
    core: Shape

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + self.core]

    @staticmethod
    def _means(chunk: Chunk, side: Side, stack: Array) -> Array:
        """Of each vector in the (items, k, bins) ``stack``, under each bin's share of the plan."""
        cost = oriented(chunk.transport.cost, side)
        return cost.apply(chunk.reg, chunk.transport.logs(side.other), stack)

    def quantity(self, problem: Problem) -> Quantity:
        def compute(chunk: Chunk) -> Array:
            masses = chunk.transport.marginal(self.side) * chunk.mass[:, None]
            return (self._means(chunk, self.side, chunk.extra(VALUES).mT) * masses[:, None, :]).mT

        return self._each(problem, compute)

    def _cotangents(self, chunk: Chunk, cotangent: Array) -> Cotangents:
        transport, xp, side = chunk.transport, chunk.xp, self.side
        values = chunk.extra(VALUES).mT
        marginal = transport.marginal(side)[:, None, :]
        cotangent = xp.reshape(cotangent, (values.shape[0], -1, values.shape[1])).mT
        cotangent, poison = where_it_counts(cotangent, lambda: marginal > 0)
        weights = cotangent * chunk.mass[:, None, None]
        back = self._means(chunk, side.other, weights)
        forth = self._means(chunk, side, values)
        means = Pair(xp.sum(weights * forth, axis=1), xp.sum(values * back, axis=1))

        def moment() -> Array:
            return xp.sum(marginal * weights * excess_means(chunk, side, values), axis=(1, 2))

        factors = Pair(weights, values).oriented(side)
        others = {VALUES: lambda: (back * transport.marginal(side.other)[:, None, :]).mT}
        return Cotangents(Seeds(means.oriented(side)), None, factors, moment, others, poison)
