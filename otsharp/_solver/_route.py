"""One attempt at a batch: a start, annealing, ascent, and the check on the cost itself."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import Array, distance1, finite_or, fused, mean_size, merge, take, to_host
from .._costs import Coarse
from ._adjoint import Adjoint
from ._ascent import ascend, ascend_fused
from ._exact import Exact, measured_sums
from ._operator import PlanOperator
from ._schur import direct_price
from ._settings import Settings
from ._steps import Anderson, Newton

_COOLING = 4.0  # between two levels of reg
_EASY = 128.0  # the cost's range over reg, up to which no annealing is needed
_DEEPEST = 2.0**24  # the fast route ignores a wider range, which huge stand-ins for inf give
_ROUGH = 2e-2  # the marginal error at which the fast route leaves a level
_NEWTON_AT_ONCE = 2.0  # passes; Newton leads where a direct solve is this cheap
_SMOOTHING = 6  # passes before Newton's method, where a coarse correction makes that cheap
_MIRRORED = 60  # averaged steps, at most
_WARM_UP = 32  # plain sweeps before it does
_STIFF = 250  # passes after which a sparse factor is likely to beat Anderson's method

Stage: TypeAlias = tuple[type[Anderson | Newton], float]


class Solved(NamedTuple):
    operator: PlanOperator
    psi: Array
    sums: Exact
    error: np.ndarray
    n_iter: np.ndarray
    adjoint: Adjoint | None = None  # of the sharp value, where a kernel has solved that too


@fused
def _cooled(psi: Array, mean: Array, cooling: float) -> Array:
    return (psi - mean) * cooling


@fused
def _extrapolated(psi: Array, mean: Array, previous: Array, cooling: float) -> tuple[Array, Array]:
    """In the cost's units the potentials are nearly linear in reg. Also gives them `_cooled`."""
    cooled = _cooled(psi, mean, cooling)
    return cooled + (psi - mean - previous), cooled


class Route:
    """One attempt at a batch, and the passes that it has taken."""

    def __init__(self, operator: PlanOperator, psi: Array, settings: Settings) -> None:
        self.operator, self.psi, self.settings = operator, psi, settings
        self.n_iter = np.zeros(psi.shape[0], int)

    @property
    def budget(self) -> int:
        return self.settings.max_iter - int(self.n_iter.max())

    def attainable(self, tol: float) -> np.ndarray:
        """``tol``, or what rounding leaves of it where the potentials are large."""
        operator = self.operator
        stiffness = 1 + operator.rates.columns
        if tol > 1e4 * operator.limits.eps * (4 + operator.range / operator.reg) * stiffness:
            return np.full(self.psi.shape[0], tol)
        size = stiffness * to_host(operator.xp.vecdot(operator.b, operator.xp.abs(self.psi)))
        return np.maximum(tol, operator.limits.eps * (4 + size.astype(float)))

    def stages(self, rescue: bool) -> Iterator[Stage]:
        """The methods to try, each with the passes that it may spend."""
        operator, price = self.operator, direct_price(self.operator)
        if price <= _NEWTON_AT_ONCE:
            yield Newton, math.inf
        elif operator.is_thin:
            if not operator.was_thin:
                operator.was_thin = True
                operator.build(self.psi)
            yield from ((Anderson, 5 * _SMOOTHING), (Newton, math.inf))
        elif operator.is_local and rescue:
            yield from ((Anderson, _SMOOTHING), (Newton, math.inf))
        elif operator.is_local:
            yield from ((Anderson, 3 * _SMOOTHING), (Newton, 60))
        else:
            # Newton's method takes over once Anderson's has spent what it would take.
            allowance = 60 + 6 * price
            if allowance > _STIFF and operator.kernel and operator.kernel.sparse:
                yield Anderson, _STIFF
                operator.is_stiff = True
                if operator.is_thin or operator.has_groups:
                    yield Newton, 10 * _STIFF
            yield Anderson, allowance
            if rescue:
                yield Newton, math.inf

    def converge(self, tol: float, rescue: bool = True) -> np.ndarray:
        """Ascend at the present reg, and say which items got there."""
        operator, target = self.operator, self.attainable(tol)
        reached = np.zeros(len(target), bool)
        if self.budget > 0 and not operator.is_built:
            operator.build(self.psi)  # the stages depend on the form that the kernel takes
        stages = self.stages(rescue)
        while self.budget > 0 and not reached.all() and (stage := next(stages, None)):
            method, allowance = stage
            items = np.flatnonzero(~reached)
            part = operator
            if reached.any():
                operator.release()
                part = operator.take(items)
            psi, passes = (
                self.psi if part is operator else take(self.psi, items),
                int(min(allowance, self.budget)),
            )
            if method is Anderson and operator.cost.backend.steps:
                result = ascend_fused(part, psi, target[items], passes, self.settings.report)
            else:
                result = ascend(
                    part, psi, method(part), target[items], passes, self.settings.report
                )
            self.psi = result.psi if part is operator else merge(self.psi, items, result.psi)
            self.n_iter[items] += result.passes
            operator.effort = int(result.passes.max()) if method is Anderson else 0
            reached[items] = result.error <= target[items]
        return reached

    def anneal(self, depth: float, tol: float, rescue: bool) -> None:
        """Solve to ``tol`` at each level from ``depth`` times reg, stopping short of reg itself."""
        reg, accuracy, xp = self.operator.reg, self.operator.accuracy, self.operator.xp
        levels = math.ceil(math.log(depth, _COOLING)) if depth > 1 else 0
        # On a GPU a level's kernel and launches outweigh the few passes that a short one saves.
        if self.operator.cost.backend.waits and not rescue and depth <= 2 * _COOLING:
            levels = min(levels, 1)
        cooling, previous = depth ** (1 / levels) if levels else 1.0, None
        for level in range(levels, 0, -1):
            self.operator = self.operator.at(reg * cooling**level, max(tol / 10, accuracy))
            self.converge(tol, rescue)
            if self.operator.is_thin:
                # A bin's worth of mass in the wrong block would have far to go at the next level.
                self.converge(min(tol, 0.5 / self.psi.shape[1]))
            mean = xp.vecdot(self.operator.b, self.psi)[:, None]
            if previous is None or self.budget <= 0:
                self.psi = previous = _cooled(self.psi, mean, cooling)
            else:
                self.psi, previous = _extrapolated(self.psi, mean, previous, cooling)
        if levels:
            self.operator = self.operator.at(reg, accuracy)

    def approach(self, tol: float = _ROUGH) -> None:
        """Anneal roughly, as far as a cold start needs."""
        operator = self.operator
        depth = min(operator.range / operator.reg, _DEEPEST) / _EASY
        coarse = self.coarser() if self.budget > 8 else None
        if coarse is not None and coarse.reg <= operator.reg * max(depth, 1):
            smaller = operator.like(coarse.cost, coarse.a, coarse.b, coarse.reg, tol / 10)
            route = Route(
                smaller, 0.0 * coarse.b, self.settings._replace(max_iter=self.budget // 2)
            )
            route.approach(tol)
            route.converge(tol / 4, rescue=False)
            here = route.operator.sweep(route.psi)
            f = finite_or(operator.xp.log(here.rows) - route.operator.log_sums(here), -math.inf)
            psi = -coarse.lift(f) / (1 + smaller.rates.columns)
            # As if the coarse problem had been the first level.
            depth = coarse.reg / operator.reg
            step = depth ** (1 / max(math.ceil(math.log(depth, _COOLING)), 1))
            self.psi, depth = (
                (psi - operator.xp.vecdot(operator.b, psi)[:, None]) * step,
                depth / step,
            )
            self.n_iter += route.n_iter
        self.anneal(depth, tol, rescue=False)

    def coarser(self) -> Coarse | None:
        return self.operator.cost.coarser(self.operator.a, self.operator.b, self.operator.reg)

    def warm_up(self) -> None:
        """Where Newton leads, each of its first steps gains less than plain sweeps of its price."""
        count = min(_WARM_UP, self.budget // 4)
        if count > 0 and direct_price(self.operator) <= _NEWTON_AT_ONCE:
            self.psi = self.operator.rescaled(self.psi, count)
            self.n_iter += count

    def mirror(self) -> None:
        """Start a symmetric problem, whose potential converges when averaged with its update."""
        operator, xp = self.operator, self.operator.xp
        share, aim = 1 / (1 + operator.rates.rows), self.settings.aim * self.settings.tol
        for _ in range(min(_MIRRORED, self.budget // 2)):
            here = operator.sweep(self.psi)
            if xp.any(here.drift > operator.limits.reach):
                here = operator.absorb(self.psi)
            self.n_iter += 1
            step = finite_or(-share * operator.log_sums(here) - self.psi, 0.0)
            step = xp.where(operator.b > 0, step - xp.vecdot(here.rows, step)[:, None], 0.0)
            # A plan that falls into blocks has right marginals long before the two sides agree.
            if xp.all(xp.maximum(here.error, xp.vecdot(here.rows, xp.abs(step))) <= aim):
                return
            # The update's derivative has eigenvalues from -share to 0, for the usual costs.
            self.psi = self.psi + step * (2 / (2 + share))

    def check(self) -> Solved:
        """Measure the marginal error on the cost itself, with no shortcut."""
        operator = self.operator

        def measure(sums: Exact) -> list[Array]:
            (a, b), logs = sums.wanted, finite_or(sums.log_sums, 0.0)
            errors = distance1(sums.columns, b), mean_size(a, 1 - sums.rows)
            return [*errors, mean_size(a, logs), mean_size(b, self.psi)]

        sums, (columns, rows, *sizes) = measured_sums(operator, self.psi, measure)
        # The cost and large potentials are rounded about four times on their way into the plan.
        error = np.maximum(columns + rows, 2 * operator.limits.eps * sum(sizes)) + 2 * sums.error
        return Solved(operator, self.psi, sums, error, self.n_iter)

    def finish(self) -> tuple[Solved, np.ndarray]:
        """Converge at the final reg, and say which items another route could improve."""
        tol = self.settings.tol
        # Where Newton leads, a few more digits cost one step and sharpen the gradient.
        aim = tol * (1e-3 if direct_price(self.operator) <= _NEWTON_AT_ONCE else self.settings.aim)
        for _ in range(4):
            reached = self.converge(aim)
            solved = self.check()
            short = ~(solved.error <= tol)
            if short.any():
                short &= ~(solved.error <= 8 * self.attainable(0.0))
            if not (short & reached).any() or self.budget <= 0:
                break
            # The kernel had drifted or was too coarse: build a better one here.
            self.operator = self.operator.at(self.operator.reg, self.operator.accuracy / 2)
        return solved, short
