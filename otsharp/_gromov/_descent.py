"""Descend from one start for each item, by conditional gradients.

Each step solves the linear problem on the gradient at the best plan, and moves towards its plan as
far as `_line` says (Frank and Wolfe 1956). That is a *plain* step. With entropy the iteration is
smooth, so most steps take an extrapolated gradient instead, and accept its plan if that is no
worse. Either way, the iterate whose gradient is used is the step's *query*.

A descent ends in one of these ways.

    CONVERGED, reg > 0    a finely solved trial is accepted, and is within tol of its query
    CONVERGED, reg = 0    a step gains only rounding. Or it gains under tol of the objective's
                          terms, and was cut short or began near a minimum
    OUT_OF_STEPS          after max_iter steps
    STALLED               `_PATIENCE` steps lower neither the objective nor the error, or it is at
                          rest but its linear problem has not converged
    DWARFED               any of those, if huge costs hide the gains in their rounding
    with no outcome       it will not catch up with the first start: see `Descent.run`
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._base.arrays import precision, ratio, take, to_host
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from .._solved import Start
from ._definition import Entries, ordinary_cost, sharp_by_definition
from ._extrapolation import Extrapolation
from ._line import NOISE, Move, Value, line_search
from ._linear import shift_potentials
from ._quadratic import OnMoments
from ._steps import Iterate, Stepper, Trial

_ROUGH_TOL = 1e-4  # the marginal error of the first linear problems
# And that of later ones, over the last step. Its square is then far under a step's gain.
_INNER_SHARE = 0.01
_LEAST_ROUNDINGS = 64  # the lowest marginal error that is asked of any
_GAINS_TO_COME = 3.0  # times its last gain: about the most that a descent has yet to gain
_PATIENCE = 30  # steps with no gain in the objective or the error, after which rounding has won
_ERROR_GAIN = 0.9  # of the least error so far, under which an error counts as a gain
_WARM_SHARE = 0.3  # of the linear cost: after a greater change, the last duals only mislead
_WARM_REGS = 30  # and so do the potentials, after a change of so many times reg
_DIGITS = 1e-6  # of an exact plan's objective: a rounding from which it is evaluated by definition
_RESOLVED = 1e-3  # of the objective: the gains that a descent must be able to see
_DWARFED = 1e6  # times the ordinary costs' squares, from which the objective's terms are huge
_MATCHED = 1e-9  # of those squares: an objective that is 0, and so the least of all


ITERATE_RESULT = "iterate"  # z: the plan, or its moments
LINEAR_RESULT = "last cost"  # of the last linear problem: a matrix, or the points of two clouds


class Ending(Enum):
    CONVERGED = "converged"
    OUT_OF_STEPS = "out of steps"
    STALLED = "stalled"  # on rounding, in the descent or in its linear problems
    DWARFED = "dwarfed"  # by costs whose rounding hides the gains


class Limits(NamedTuple):
    tol: float
    max_iter: int
    keeps_plan: bool  # as a matrix, and the linear cost too, even if it descends on moments
    is_near: bool = False  # to a minimum, so that a small gain is not that of leaving a saddle


class Outcome(NamedTuple):
    """Of some descents that have ended."""

    ids: np.ndarray  # as `_search.py` defines them
    objective: np.ndarray
    sharp: np.ndarray
    error: np.ndarray
    steps: int
    histories: list[list[float]]
    endings: list[Ending]
    arrays: dict[str, Array]  # `ITERATE_RESULT`, `LINEAR_RESULT`, and that problem's summary


@dataclass
class _Progress:
    """What the host knows. Each has an entry for each descent that is still going."""

    ids: np.ndarray
    objective: np.ndarray  # at the best plan,
    sharp: np.ndarray  # and its part without the entropy
    scale: np.ndarray  # of the objective's terms, which sets its rounding
    is_plain: np.ndarray  # whether the next query is the best plan, and not a guess
    gain: np.ndarray  # of the last step that was accepted
    error: np.ndarray  # what `tol` bounds: from the query to the trial, or the relative gain
    error_to_beat: np.ndarray
    idle: np.ndarray  # steps since the last gain in the objective or the error

    def take(self, items: np.ndarray) -> "_Progress":
        return _Progress(**{name: values[items] for name, values in vars(self).items()})


class Descent:
    """``penalty`` is the start's entropy times reg, or inf where the start is no feasible plan."""

    def __init__(
        self, stepper: Stepper, start: Iterate, penalty: np.ndarray, ids: np.ndarray, limits: Limits
    ) -> None:
        self._stepper = stepper
        self._limits = limits
        self._best = start
        self._query = start
        self._step_count = 0
        self._extrapolation = Extrapolation()
        self._warm: Start | None = None
        count = len(ids)
        sharp = to_host(stepper.sharp(start)).astype(float)
        self._progress = _Progress(
            ids=ids,
            objective=sharp + penalty,
            sharp=sharp,
            scale=abs(to_host(stepper.form.constant.value)[:, 0, 0]) * np.ones(count),
            is_plain=np.ones(count, bool),
            gain=np.ones(count),
            error=np.ones(count),
            error_to_beat=np.ones(count),
            idle=np.zeros(count, int),
        )
        self._histories: list[list[float]] = [[] for _ in ids]

    def keep(self, items: np.ndarray) -> None:
        """Go on with these alone."""
        if len(items) == len(self._histories):
            return
        self._progress = self._progress.take(items)
        self._histories = [self._histories[k] for k in items]
        if len(items):
            all_plain = self._query is self._best
            self._best = self._best.take(items)
            self._query = self._best if all_plain else self._query.take(items)
            self._stepper = self._stepper.take(items)
            if self._warm is not None:
                self._warm = self._warm.take(items)
            self._extrapolation.keep(items)

    def run(self, to_beat: np.ndarray | None = None) -> Iterator[Outcome]:
        """``to_beat`` has an objective for each id. A descent that will not reach it gives up."""
        while self._histories:
            outcome = self._step()
            if outcome is not None:
                yield outcome
            if to_beat is not None:
                progress = self._progress
                forecast = progress.objective - _GAINS_TO_COME * progress.gain
                self.keep(np.flatnonzero(forecast < to_beat[progress.ids]))

    def _step(self) -> Outcome | None:
        """One step of every descent, and the outcome of those that it ends."""
        stepper, progress = self._stepper, self._progress
        self._step_count += 1
        is_last = self._step_count == self._limits.max_iter
        inner_tol, can_end = self._inner_tol(is_last)

        trial = stepper.solve_on_gradient(self._query.gradient, inner_tol, self._warm, self._best)
        move = line_search(
            stepper,
            best=self._best,
            before=Value(total=progress.objective, sharp=progress.sharp),
            query=self._query,
            trial=trial,
            is_plain=progress.is_plain,
            scale=progress.scale,
        )
        gain = self._take(move)
        at_rest = self._is_at_rest(trial, move, gain) & can_end
        report = stepper.linear.problem.report
        if report is not None:
            report(float(progress.error.max()))

        has_stalled = progress.is_plain & (progress.idle >= _PATIENCE)
        done = at_rest | has_stalled | is_last
        outcome = None
        if done.any():
            converged = at_rest & trial.solution.converged
            otherwise = Ending.OUT_OF_STEPS if is_last else Ending.STALLED
            outcome = self._outcome(trial, np.flatnonzero(done), converged, otherwise)
        if not done.all():
            self._choose_query(trial, move.length)
        self.keep(np.flatnonzero(~done))
        return outcome

    def _inner_tol(self, is_last: bool) -> tuple[float, bool]:
        """That of the next linear problem, and whether it is fine enough to end on."""
        tol = self._limits.tol
        finest = max(tol / 4, _LEAST_ROUNDINGS * precision(self._query.z).eps)
        if is_last or not self._stepper.reg:
            return finest, True
        rough = min(_ROUGH_TOL, _INNER_SHARE * float(self._progress.error.min()))
        inner_tol = max(rough, finest)
        return inner_tol, inner_tol <= max(tol, finest)

    def _take(self, move: Move) -> np.ndarray:
        """Go there, and give the gain."""
        progress = self._progress
        gain = progress.objective - move.value.total
        self._best = move.iterate
        progress.objective = move.value.total
        progress.sharp = move.value.sharp
        progress.gain = np.where(move.length > 0, gain, progress.gain)
        for history, objective in zip(self._histories, progress.objective.tolist()):
            history.append(objective)
        return gain

    def _is_at_rest(self, trial: Trial, move: Move, gain: np.ndarray) -> np.ndarray:
        """Measure each descent's error, and say which have converged."""
        progress, tol = self._progress, self._limits.tol
        has_gained = gain > move.noise
        if self._stepper.reg:
            distance = self._stepper.distance(trial.iterate, self._query)
            progress.error = to_host(distance).astype(float)
            at_rest = (progress.error <= tol) & (move.length > 0)
        else:
            size = progress.scale + abs(progress.objective)
            progress.error = ratio(np.where(has_gained, gain, 0.0), size)
            # Whole steps end at a vertex. Shorter ones only tend to a point on a face.
            tol_applies = self._limits.is_near | (move.length < 1)
            at_rest = (gain <= move.noise) | (tol_applies & (progress.error <= tol))

        has_improved = has_gained | (progress.error < progress.error_to_beat)
        progress.idle = np.where(has_improved, 0, progress.idle + 1)
        progress.error_to_beat = np.minimum(progress.error_to_beat, _ERROR_GAIN * progress.error)
        return at_rest

    def _choose_query(self, trial: Trial, length: np.ndarray) -> None:
        """The next step's, with the start of its linear problem."""
        progress, last_query = self._progress, self._query
        self._query = self._best
        if self._stepper.reg:
            is_second_or_last = self._step_count in (1, self._limits.max_iter - 1)
            progress.is_plain = (length == 0) | is_second_or_last | (progress.idle >= _PATIENCE)
            guess = self._extrapolation.guess(last_query, trial.iterate)
            self._query = self._best.towards(guess, np.where(progress.is_plain, 0.0, 1.0))
        self._warm = self._warm_start(trial, last_query)

    def _warm_start(self, trial: Trial, last_query: Iterate) -> Start | None:
        """The trial's duals, unless the gradient has changed too much since."""
        stepper, problem = self._stepper, self._stepper.linear.problem
        warm = shift_potentials(trial.solution.warm, trial.terms.map(lambda x: -x))
        if not stepper.reg and problem.device.backend.policy.suits_dense_simplex(*problem.bins):
            return warm  # whose basis serves under any cost
        change = self._query.gradient - last_query.gradient
        change_size, size = fetched([stepper.size(change), stepper.size(last_query.gradient)])
        most_change = _WARM_REGS * stepper.reg if stepper.reg else _WARM_SHARE * size
        if np.median(change_size - most_change) > 0:
            return None
        if isinstance(stepper.form, OnMoments):  # whose features have no means
            return warm
        column_means = (stepper.linear.shares.rows[:, None, :] @ change)[:, 0, :]
        return shift_potentials(warm, Pair(0.0, column_means))

    def _plans(self, trial: Trial, items: np.ndarray) -> list[Entries] | None:
        if isinstance(self._stepper.form, OnMoments):
            return trial.solution.entries(items)
        return [Entries.of(self._best.z[k, ...]) for k in items.tolist()]

    def _final_values(self, trial: Trial, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every descent's `sharp`, with that of these made sure, and whose gains rounding hid."""
        stepper, progress = self._stepper, self._progress
        relative_error = NOISE * precision(self._best.z).eps
        if stepper.reg:  # the plan's marginals are off too
            relative_error += 4 * self._limits.tol
        errors = relative_error * progress.scale
        # On the polytope the quadratic term is a sum of squares, so under 0 it is only rounding.
        sharp = np.where((progress.sharp < 0) & (progress.sharp >= -errors), 0.0, progress.sharp)
        allowance = _RESOLVED if stepper.reg else _DIGITS
        doubtful = items[errors[items] > allowance * abs(sharp[items])]

        # What the scale would be without any costs that dwarf the others.
        ordinary = progress.scale.copy()
        for item in doubtful.tolist():
            size = ordinary_cost(stepper.form.within, stepper.linear.shares, item)
            ordinary[item] = stepper.form.alpha * (size * stepper.linear.totals[item]) ** 2
        is_huge = (progress.scale > _DWARFED * ordinary) & (errors > _RESOLVED * ordinary)
        # A dense plan's sum is long, and without huge costs `tol` covers the formula's error.
        if stepper.reg:
            doubtful = doubtful[is_huge[doubtful]]

        is_matched = np.zeros(len(sharp), bool)
        plans = self._plans(trial, doubtful) if len(doubtful) else None
        for item, plan in zip(doubtful.tolist(), plans or ()):
            value = sharp_by_definition(stepper.form, item, plan)
            if value is not None:
                sharp[item] = value
                is_matched[item] = not stepper.reg and 0 <= value <= _MATCHED * ordinary[item]
        return sharp, is_huge & ~is_matched

    def _outcome(
        self, trial: Trial, items: np.ndarray, converged: np.ndarray, otherwise: Ending
    ) -> Outcome:
        """Of these ``items``. Those that have not converged end as ``otherwise`` says."""
        progress, solution = self._progress, trial.solution
        z, cost = self._best.z, solution.cost
        if self._limits.keeps_plan and isinstance(self._stepper.form, OnMoments):
            z, cost = solution.plan(), solution.matrix()
        arrays = {ITERATE_RESULT: z, LINEAR_RESULT: cost, **solution.summary()}
        sharp, is_dwarfed = self._final_values(trial, items)
        objective = sharp + (progress.objective - progress.sharp)
        error = np.where(converged, 0.0, np.maximum(progress.error, 2 * self._limits.tol))
        endings = np.where(converged, np.array(Ending.CONVERGED), np.array(otherwise))
        endings = np.where(is_dwarfed, np.array(Ending.DWARFED), endings)
        return Outcome(
            ids=progress.ids[items],
            objective=objective[items],
            sharp=sharp[items],
            error=error[items],
            steps=self._step_count,
            histories=[[*self._histories[k][:-1], float(objective[k])] for k in items],
            endings=endings[items].tolist(),
            arrays={name: take(array, items) for name, array in arrays.items()},
        )
