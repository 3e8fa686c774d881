"""Descend from one start for each item, by conditional gradients.

Each step solves the linear problem on the gradient at the plan T, for a plan S. Along the way there

    objective(t) ≤ objective - t gap + t² curvature        with equality at reg = 0

which gives the step t (Frank and Wolfe 1956; Bredies, Lorenz and Maass 2009). Between distances the
curvature is negative, and t is 1. With entropy the iteration is smooth, so the gradient is also
extrapolated (Anderson 1965), and the plan for that is accepted if it is no worse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, namespace, precision, ratio, take, to_host
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from ._linear import Warm
from ._quadratic import OnMoments, OnPlan
from ._steps import Point, Steps, Trial, dot, entropy, flat

_NOISE = 256  # roundings of the objective's terms, within which two values are equal
_ROUGH = 1e-4  # the marginal error of the first linear problems,
_INNER = 0.01  # and of later ones, over the last step: its square is then far under a step's gain
_NEAR = 1e-6  # of the objective's terms: a gap under it is lost in the errors of those problems
_DEPTH = 5  # earlier steps that an extrapolation draws on. Each holds three plans
_HOPE = 3.0  # times its last gain: about the most that a descent has yet to gain
_PATIENCE = 30  # steps with no gain in the objective or the error, after which rounding has won
_WARM_SHARE = 0.3  # of the linear cost: after a greater change, the last duals only mislead
_WARM_REGS = 30  # and so do the potentials, after a change of so many times reg


class Limits(NamedTuple):
    tol: float
    max_iter: int
    keeps_plan: bool  # as a matrix, and the linear cost too, even if it descends on moments
    is_near: bool = False  # to a minimum, so that a small gain is not that of leaving a saddle


class Outcome(NamedTuple):
    """Of some descents that have ended."""

    numbers: np.ndarray  # (4, descents): the objective, its sharp part, the steps, and the error
    ids: np.ndarray
    histories: list[list[float]]
    arrays: list[Array]  # z, the linear cost, and the summary of its solution


def step_length(gap: np.ndarray, curvature: np.ndarray, reg: float) -> np.ndarray:
    """The bound's minimum. The entropy's own curvature, of about half the gap, shortens it."""
    gap = np.maximum(gap, 0.0)
    return np.minimum(gap / (2 * curvature + (gap if reg else 0.0)), 1.0)


def _second_order(first: Point, second: Point) -> list[Array]:
    """KL between near plans, and the curvature between them, from differences that lose nothing."""
    gap = first.z - second.z
    return [
        dot(gap, ratio(gap, first.z + second.z)),
        dot(first.gradient - second.gradient, gap) / 2,
    ]


class _Extrapolation:
    """Anderson's, on the residuals of the gradient."""

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._residuals: list[Array] = []

    def keep(self, items: np.ndarray) -> None:
        self._points = [x.take(items) for x in self._points]
        self._residuals = [take(x, items) for x in self._residuals]

    def after(self, asked: Point, found: Point) -> Point:
        xp, residual = namespace(found.z), flat(found.gradient - asked.gradient)
        self._points = [*self._points[-_DEPTH:], found]
        self._residuals = [*self._residuals[-_DEPTH:], residual]
        if len(self._points) == 1:
            return found
        changes = xp.stack([residual - x for x in self._residuals[:-1]], axis=1)
        gram, overlap = fetched([changes @ changes.mT, changes @ residual[:, :, None]])
        units = ratio(1.0, np.sqrt(np.diagonal(gram, 0, 1, 2)))[:, :, None]
        gram = gram * units * units.mT + 1e4 * precision(residual).eps * np.eye(len(gram[0]))
        weights = from_host(units * np.linalg.solve(gram, units * overlap), residual)
        mixed = []
        for now, *before in zip(found, *self._points[:-1]):
            mixed.append(
                sum(((x - now) * weights[:, k : k + 1, :] for k, x in enumerate(before)), now)
            )
        # It heads for any fixed point. If that is a saddle behind us, take a double step instead.
        ahead = to_host(dot(mixed[1] - asked.gradient, residual)) > 0
        return Point(*mixed).toward(asked.toward(found, 2.0 * ~ahead), 1.0 * ~ahead)


class Descent:
    """``penalty`` is the start's entropy times reg, or inf where the start is no feasible plan."""

    def __init__(
        self, steps: Steps, start: Point, penalty: np.ndarray, ids: np.ndarray, limits: Limits
    ) -> None:
        self._steps, self._limits, self._reg, self.ids = steps, limits, steps.linear.chunk.reg, ids
        self._best = self._asked = start
        self._count, self._extrapolation = 0, _Extrapolation()
        self._warm: Warm | None = None
        self._sharp, self._penalty = to_host(steps.sharp(start)).astype(float), penalty
        self.objective = self._sharp + penalty
        self._scale = abs(to_host(steps.form.constant.value)[:, 0, 0]) + 0.0 * ids
        self._is_plain = np.ones(len(ids), bool)  # whether the point asked about is the best
        self._error, self._least_error, self._gain = np.ones((3, len(ids)))
        self._idle = np.zeros(len(ids), int)
        self._histories: list[list[float]] = [[] for _ in ids]

    def keep(self, items: np.ndarray) -> None:
        """Go on with these alone."""
        if len(items) == len(self.ids):
            return
        for name in (
            "ids",
            "_sharp",
            "_penalty",
            "objective",
            "_scale",
            "_is_plain",
            "_error",
            "_least_error",
            "_gain",
            "_idle",
        ):
            setattr(self, name, getattr(self, name)[items])
        self._histories = [self._histories[k] for k in items]
        if len(items):
            plain, self._best = self._asked is self._best, self._best.take(items)
            self._asked = self._best if plain else self._asked.take(items)
            self._steps = self._steps.take(items)
            self._warm = self._warm and self._warm.take(items)
            self._extrapolation.keep(items)

    def run(self, bar: np.ndarray | None = None) -> Iterator[Outcome]:
        """Those that are not on their way to their ``bar``, which has one for each id, give up."""
        while len(self.ids):
            yield from self._step()
            if bar is not None:
                self.keep(np.flatnonzero(self.objective - _HOPE * self._gain < bar[self.ids]))

    def _step(self) -> Iterator[Outcome]:
        steps, asked, (tol, max_iter, _, is_near) = self._steps, self._asked, self._limits
        self._count += 1
        finest = max(tol / 4, 64 * precision(asked.z).eps)
        inner = max(min(_ROUGH, _INNER * self._error.min()), finest)
        inner = finest if self._count == max_iter or not self._reg else inner
        trial = steps.trial(asked.gradient, inner, self._warm, self._best)
        gain, length, noise = self._advance(trial)
        self._gain = np.where(length > 0, gain, self._gain)
        met = to_host(trial.solved.summary[3]) & (inner <= max(tol, finest))
        if self._reg:
            self._error = to_host(steps.distance(trial.point, asked)).astype(float)
            settled = (self._error <= tol) & (length > 0) & (inner <= max(tol, finest))
        else:
            # Whole steps end at a vertex. Shorter ones only tend to a point on a face.
            self._error = ratio(
                np.where(gain > noise, gain, 0.0), self._scale + abs(self.objective)
            )
            settled = (gain <= noise) | ((is_near | (length < 1)) & (self._error <= tol))
        if report := steps.linear.chunk.settings.report:
            report(float(self._error.max()))
        self._idle = np.where((gain > noise) | (self._error < self._least_error), 0, self._idle + 1)
        self._least_error = np.minimum(self._least_error, 0.9 * self._error)
        done = settled | (self._is_plain & (self._idle >= _PATIENCE)) | (self._count == max_iter)
        if done.any():
            error = np.where(settled & met, 0.0, np.maximum(self._error, 2 * tol))
            yield self._outcome(trial, np.flatnonzero(done), error)
        if not done.all():
            self._ask_next(trial, length)
        self.keep(np.flatnonzero(~done))

    def _advance(self, trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move the best plan. Gives the gain, the step's length, and the objective's noise."""
        steps, best, (point, solved, terms), reg = self._steps, self._best, trial, self._reg
        numbers = [steps.sharp(point), dot(best.gradient, point.z) - dot(*best)]
        if reg:
            # From the dual objective, so that its error is of second order in the marginals'.
            shift = sum(map(namespace(point.z).vecdot, steps.linear.shares, terms))
            linear = dot(self._asked.gradient, point.z) + steps.linear.mass[:, 0, 0] * shift
            numbers.append(solved.summary[1] - linear)
        sharp, slope, penalty = (*fetched(numbers), 0.0 * self._scale)[:3]
        before, objective = self.objective, sharp + penalty
        noise = _NOISE * precision(point.z).eps * (self._scale + abs(sharp) + abs(penalty))
        length = 1.0 * (self._is_plain | (objective <= before + noise))
        if isinstance(steps.form, OnPlan):  # on moments it is concave
            gap, curvature = self._penalty - penalty - slope, sharp - self._sharp - slope
            if reg:
                near, curvature = fetched(_second_order(best, point))
                gap = np.where(gap < _NEAR * self._scale, reg * near, gap)
            bent = self._is_plain & (curvature > (0 if reg else noise)) & (before < np.inf)
            length = np.where(bent, step_length(gap, curvature, reg), length)
            objective = np.where(
                bent, objective + (1 - length) * (gap - (1 + length) * curvature), objective
            )
            sharp = np.where(bent, self._sharp + length * (slope + length * curvature), sharp)
        self._best = best.toward(point, length)
        if reg and ((length > 0) & (length < 1)).any():  # a mixture has more entropy than its parts
            mixed, first, second = fetched([entropy(x.z) for x in (self._best, best, point)])
            objective -= reg * ((1 - length) * first + length * second - mixed)
        self.objective = np.where(length > 0, objective, before)
        self._sharp = np.where(length > 0, sharp, self._sharp)
        self._penalty = self.objective - self._sharp
        for history, value in zip(self._histories, self.objective.tolist()):
            history.append(value)
        return before - self.objective, length, noise

    def _ask_next(self, trial: Trial, length: np.ndarray) -> None:
        steps, asked = self._steps, self._asked
        self._asked = self._best
        if self._reg:
            is_last = self._count + 1 == self._limits.max_iter
            self._is_plain = (
                (length == 0) | is_last | (self._count == 1) | (self._idle >= _PATIENCE)
            )
            guess = self._extrapolation.after(asked, trial.point)
            self._asked = self._best.toward(guess, 1.0 * ~self._is_plain)
        self._warm = trial.solved.warm.plus(trial.terms.map(lambda x: -x))
        policy, bins = (
            steps.linear.chunk.problem.device.backend.policy,
            steps.linear.chunk.task.cost.shape,
        )
        if not self._reg and policy.suits_dense_simplex(*bins):  # which keeps its basis
            return
        change = self._asked.gradient - asked.gradient
        sizes = fetched([steps.size(change), steps.size(asked.gradient)])
        if np.median(sizes[0] - (_WARM_REGS * self._reg or _WARM_SHARE * sizes[1])) > 0:
            self._warm = None
        elif not isinstance(steps.form, OnMoments):  # whose features have no means
            means = (steps.linear.shares.rows[:, None, :] @ change)[:, 0, :]
            self._warm = self._warm.plus(Pair(0.0, means))

    def _outcome(self, trial: Trial, items: np.ndarray, error: np.ndarray) -> Outcome:
        arrays = [self._best.z, trial.solved.cost]
        if self._limits.keeps_plan and isinstance(self._steps.form, OnMoments):
            arrays = [trial.solved.plan(), trial.solved.matrix()]
        # On the polytope the quadratic term is a sum of squares, so under 0 it is only rounding.
        slack = (4 * self._limits.tol + _NOISE * precision(arrays[0]).eps) * self._scale
        sharp = np.where((self._sharp < 0) & (self._sharp >= -slack), 0.0, self._sharp)
        numbers = np.stack([sharp + self._penalty, sharp, self._count + 0 * sharp, error])[:, items]
        histories = [
            [*self._histories[k][:-1], last] for k, last in zip(items, numbers[0].tolist())
        ]
        arrays = [take(x, items) for x in (*arrays, *trial.solved.summary)]
        return Outcome(numbers, self.ids[items], histories, arrays)
