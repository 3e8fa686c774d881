"""Descend from one start for each item, by conditional gradients.

Each step solves the linear problem on the gradient at the best plan, and moves towards its plan as
far as `_line` says. With entropy the iteration is smooth, so most steps ask about an extrapolated
gradient instead, and accept its plan if that is no worse.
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
from ._line import NOISE, Move, Value, move
from ._linear import plus
from ._quadratic import OnMoments
from ._steps import Point, Steps, Trial

_ROUGH = 1e-4  # the marginal error of the first linear problems,
_INNER = 0.01  # and of later ones, over the last step: its square is then far under a step's gain
_HOPE = 3.0  # times its last gain: about the most that a descent has yet to gain
_PATIENCE = 30  # steps with no gain in the objective or the error, after which rounding has won
_LOWER = 0.9  # of the least error so far, under which an error counts as a gain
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

    ids: np.ndarray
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
    is_plain: np.ndarray  # whether the next step asks about the best plan, and not a guess
    gain: np.ndarray  # of the last step that was accepted
    error: np.ndarray  # what `tol` bounds: the plan's last move, or at reg = 0 the relative gain
    error_to_beat: np.ndarray
    idle: np.ndarray  # steps since the last gain in the objective or the error

    def take(self, items: np.ndarray) -> "_Progress":
        return _Progress(*(x[items] for x in vars(self).values()))


class Descent:
    """``penalty`` is the start's entropy times reg, or inf where the start is no feasible plan."""

    def __init__(
        self, steps: Steps, start: Point, penalty: np.ndarray, ids: np.ndarray, limits: Limits
    ) -> None:
        self._steps, self._limits = steps, limits
        self._best = self._asked = start
        self._count, self._extrapolation = 0, Extrapolation()
        self._warm: Start | None = None
        sharp, ones = to_host(steps.sharp(start)).astype(float), np.ones(len(ids))
        self._progress = _Progress(
            ids,
            sharp + penalty,
            sharp,
            scale=abs(to_host(steps.form.constant.value)[:, 0, 0]) * ones,
            is_plain=ones > 0,
            gain=ones,
            error=ones,
            error_to_beat=ones,
            idle=np.zeros(len(ids), int),
        )
        self._histories: list[list[float]] = [[] for _ in ids]

    def keep(self, items: np.ndarray) -> None:
        """Go on with these alone."""
        if len(items) == len(self._histories):
            return
        self._progress = self._progress.take(items)
        self._histories = [self._histories[k] for k in items]
        if len(items):
            plain, self._best = self._asked is self._best, self._best.take(items)
            self._asked = self._best if plain else self._asked.take(items)
            self._steps = self._steps.take(items)
            self._warm = self._warm and self._warm.take(items)
            self._extrapolation.keep(items)

    def run(self, bar: np.ndarray | None = None) -> Iterator[Outcome]:
        """Those that are not on their way to their ``bar``, which has one for each id, give up."""
        while self._histories:
            yield from self._step()
            if bar is not None:
                now = self._progress
                self.keep(np.flatnonzero(now.objective - _HOPE * now.gain < bar[now.ids]))

    def _step(self) -> Iterator[Outcome]:
        steps, now, tol = self._steps, self._progress, self._limits.tol
        self._count += 1
        is_last = self._count == self._limits.max_iter
        finest = max(tol / 4, 64 * precision(self._asked.z).eps)
        inner = max(min(_ROUGH, _INNER * float(now.error.min())), finest)
        inner = finest if is_last or not steps.reg else inner
        is_fine = inner <= max(tol, finest)

        trial = steps.trial(self._asked.gradient, inner, self._warm, self._best)
        before = Value(now.objective, now.sharp)
        moved = move(steps, self._best, before, self._asked, trial, now.is_plain, now.scale)
        settled = self._record(trial, moved) & is_fine
        if report := steps.linear.problem.report:
            report(float(now.error.max()))

        done = settled | (now.is_plain & (now.idle >= _PATIENCE)) | is_last
        if done.any():
            converged = settled & trial.solved.converged
            error = np.where(converged, 0.0, np.maximum(now.error, 2 * tol))
            short = Ending.OUT_OF_STEPS if is_last else Ending.STALLED
            endings = np.where(converged, np.array(Ending.CONVERGED), np.array(short))
            yield self._outcome(trial, np.flatnonzero(done), error, endings)
        if not done.all():
            self._ask_next(trial, moved.length)
        self.keep(np.flatnonzero(~done))

    def _record(self, trial: Trial, moved: Move) -> np.ndarray:
        """Make the move, and say which descents it leaves at rest."""
        now, tol, (_, value, length, noise) = self._progress, self._limits.tol, moved
        gain = now.objective - value.whole
        self._best, (now.objective, now.sharp) = moved.point, value
        for history, objective in zip(self._histories, now.objective.tolist()):
            history.append(objective)
        now.gain = np.where(length > 0, gain, now.gain)
        if self._steps.reg:
            now.error = to_host(self._steps.distance(trial.point, self._asked)).astype(float)
            settled = (now.error <= tol) & (length > 0)
        else:
            # Whole steps end at a vertex. Shorter ones only tend to a point on a face.
            now.error = ratio(np.where(gain > noise, gain, 0.0), now.scale + abs(now.objective))
            settled = (gain <= noise) | ((self._limits.is_near | (length < 1)) & (now.error <= tol))
        now.idle = np.where((gain > noise) | (now.error < now.error_to_beat), 0, now.idle + 1)
        now.error_to_beat = np.minimum(now.error_to_beat, _LOWER * now.error)
        return settled

    def _ask_next(self, trial: Trial, length: np.ndarray) -> None:
        steps, now, asked = self._steps, self._progress, self._asked
        self._asked = self._best
        if steps.reg:
            at_an_end = self._count in (1, self._limits.max_iter - 1)
            now.is_plain = (length == 0) | at_an_end | (now.idle >= _PATIENCE)
            guess = self._extrapolation.after(asked, trial.point)
            self._asked = self._best.toward(guess, 1.0 * ~now.is_plain)
        self._warm = self._warm_start(trial, asked)

    def _warm_start(self, trial: Trial, last_asked: Point) -> Start | None:
        """The trial's duals, unless the gradient has changed too much since."""
        steps, problem = self._steps, self._steps.linear.problem
        warm = plus(trial.solved.warm, trial.terms.map(lambda x: -x))
        if not steps.reg and problem.device.backend.policy.suits_dense_simplex(*problem.bins):
            return warm  # whose basis serves under any cost
        change = self._asked.gradient - last_asked.gradient
        changed, size = fetched([steps.size(change), steps.size(last_asked.gradient)])
        if np.median(changed - (_WARM_REGS * steps.reg or _WARM_SHARE * size)) > 0:
            return None
        if isinstance(steps.form, OnMoments):  # whose features have no means
            return warm
        return plus(warm, Pair(0.0, (steps.linear.shares.rows[:, None, :] @ change)[:, 0, :]))

    def _plans(self, trial: Trial, items: np.ndarray) -> list[Entries] | None:
        if isinstance(self._steps.form, OnMoments):
            return trial.solved.entries(items)
        return [Entries.of(self._best.z[k, ...]) for k in items.tolist()]

    def _final_values(self, trial: Trial, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every descent's `sharp`, with that of these made sure, and whose gains rounding hid."""
        steps, now = self._steps, self._progress
        rounding = NOISE * precision(self._best.z).eps
        errors = (rounding + (4 * self._limits.tol if steps.reg else 0.0)) * now.scale
        # On the polytope the quadratic term is a sum of squares, so under 0 it is only rounding.
        sharp = np.where((now.sharp < 0) & (now.sharp >= -errors), 0.0, now.sharp)
        doubtful = items[errors[items] > (_RESOLVED if steps.reg else _DIGITS) * abs(sharp[items])]
        ordinary = now.scale.copy()
        for item in doubtful.tolist():
            size = ordinary_cost(steps.form.within, steps.linear.shares, item)
            ordinary[item] = steps.form.alpha * (size * steps.linear.totals[item]) ** 2
        is_huge = (now.scale > _DWARFED * ordinary) & (errors > _RESOLVED * ordinary)
        # A dense plan's sum is long, and without huge costs `tol` covers the formula's error.
        doubtful = doubtful[is_huge[doubtful]] if steps.reg else doubtful
        is_matched = np.zeros(len(sharp), bool)
        plans = self._plans(trial, doubtful) if len(doubtful) else None
        for item, plan in zip(doubtful.tolist(), plans or ()):
            if (value := sharp_by_definition(steps.form, item, plan)) is not None:
                sharp[item] = value
                is_matched[item] = not steps.reg and 0 <= value <= _MATCHED * ordinary[item]
        return sharp, is_huge & ~is_matched

    def _outcome(
        self, trial: Trial, items: np.ndarray, error: np.ndarray, endings: np.ndarray
    ) -> Outcome:
        now, solved = self._progress, trial.solved
        z, cost = self._best.z, solved.cost
        if self._limits.keeps_plan and isinstance(self._steps.form, OnMoments):
            z, cost = solved.plan(), solved.matrix()
        arrays = {ITERATE_RESULT: z, LINEAR_RESULT: cost, **solved.summary()}
        sharp, is_dwarfed = self._final_values(trial, items)
        objective = sharp + (now.objective - now.sharp)
        return Outcome(
            ids=now.ids[items],
            objective=objective[items],
            sharp=sharp[items],
            error=error[items],
            steps=self._count,
            histories=[[*self._histories[k][:-1], float(objective[k])] for k in items],
            endings=np.where(is_dwarfed, np.array(Ending.DWARFED), endings)[items].tolist(),
            arrays={name: take(array, items) for name, array in arrays.items()},
        )
