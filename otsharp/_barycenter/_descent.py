"""Accelerated gradient descent on the simplex, with restarts.

    stepped = a step from the centre, against the gradient
    trial   = stepped + momentum (stepped - the last stepped)

A trial that lowers the objective becomes the centre. Any other is dropped, with the momentum, and
the step is shortened. Each barycenter of a batch has its own step length, and stops on its own.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import (
    clamp,
    finite_or,
    from_host,
    merge,
    namespace,
    norm1,
    precision,
    take,
    to_host,
)
from .._base.types import Array, Loss
from ._objective import Evaluation, evaluate
from ._problem import Averages, Barycenters, Limits, Report, either
from ._simplex import Entropic, Projected

WINDOW = 10  # steps over which progress is measured
_NO_MOVE = 1e-13  # in L1: a shorter step is rounding, and ends the descent

# The tolerance of the inner transport problems.
_MOVE_OVER_TOL = 20  # it follows the length of the step, so that their errors do not hide it
_LOOSEST_TOL = 3e-3  # however long the step
_FINEST_TOL_MIN, _FINEST_TOL_MAX = 1e-9, 1e-4  # bounds on what it is for the shortest steps
_TINY_PAIRS = 1024  # up to which it is always the finest

# The step length.
_FIRST_MOVE = 0.1  # about the share of the mass that the first step moves
_LEAST_SPREAD = 0.1  # of the objective's size, so that a flat gradient gives a finite first length
_MOST_GROWTH = 1e9  # over the first length, which keeps it finite
_FIRST_GROWTH = 2.0  # at each step, until the first trial is rejected
_LATER_GROWTH = 1.02  # at each step from then on
_CUT_WITH_MOMENTUM = 0.7  # after a rejected trial, which the momentum may have spoilt
_CUT_WITHOUT_MOMENTUM = 0.4  # after one that only the length can have spoilt

# Each bin's own factor on the length, which is at most 1.
_BIN_CUT = 0.6  # where the slope has changed sign
_BIN_GROWTH = 1.15  # elsewhere
_LEAST_BIN_SCALE = 1e-4  # so that no bin stops for good


class _Position(NamedTuple):
    """Where the descents that are still going stand."""

    centre: Array
    evaluation: Evaluation  # at the centre
    anchor: Array  # the last gradient step, without its momentum
    step_scales: Array  # each bin's factor on the step length

    def take(self, items: np.ndarray) -> "_Position":
        return _Position(
            centre=take(self.centre, items),
            evaluation=self.evaluation.take(items),
            anchor=take(self.anchor, items),
            step_scales=take(self.step_scales, items),
        )


class _Pace:
    """The step length and the momentum of every descent, on the host."""

    def __init__(self, start: Array, evaluation: Evaluation) -> None:
        xp = namespace(start)
        slope = finite_or(evaluation.gradient, 0.0)
        deviations = xp.abs(slope - xp.vecdot(start, slope)[:, None])
        spread = to_host(xp.vecdot(start, deviations))
        self.length = _FIRST_MOVE / np.maximum(spread, _LEAST_SPREAD * evaluation.size + 1e-300)
        self._longest = _MOST_GROWTH * self.length
        self._streak = np.zeros(len(spread))  # trials accepted in a row
        self._growth = np.full(len(spread), _FIRST_GROWTH)

    @property
    def momentum(self) -> np.ndarray:
        return self._streak / (self._streak + 1)

    def update(self, items: np.ndarray, accepted: np.ndarray) -> None:
        streak = self._streak[items]
        growth = np.where(accepted, self._growth[items], _LATER_GROWTH)
        cut = np.where(streak > 0, _CUT_WITH_MOMENTUM, _CUT_WITHOUT_MOMENTUM)
        self.length[items] *= np.where(accepted, growth, cut)
        self.length = np.minimum(self.length, self._longest)
        self._growth[items] = growth
        self._streak[items] = np.where(accepted, streak + 1, 0)


class _Stepper:
    """Takes one step for some of the barycenters."""

    def __init__(self, inputs: Averages, loss: Loss, tol: float, like: Array) -> None:
        batch = inputs.batch
        self._inputs = inputs
        self._loss = loss
        self._simplex = Entropic(batch.reg) if loss == "regularized" else Projected()
        # Values are corrected to first order, so their error is about the square of this.
        finest = min(tol**0.5 / 100, _FINEST_TOL_MAX)
        self.finest_tol = max(finest, _FINEST_TOL_MIN, 100 * precision(like).eps)
        # On tiny problems digits cost nothing, and no item then depends on the others in its batch.
        is_tiny = math.prod(batch.layout.bins) <= _TINY_PAIRS
        self._loosest_tol = self.finest_tol if is_tiny else _LOOSEST_TOL

    def step(self, items: np.ndarray, here: _Position, pace: _Pace) -> tuple[_Position, np.ndarray]:
        """The next position, and how far the trial was from ``here``. Updates the ``pace``."""
        centre, before, anchor, scales = here
        length = from_host(pace.length[items, None], centre)
        momentum = from_host(pace.momentum[items, None], centre)
        stepped = self._simplex.step(centre, before.gradient, length, scales)
        trial = self._simplex.extrapolate(stepped, anchor, momentum, before.gradient, scales)

        distance = to_host(norm1(trial - centre))
        tol = np.clip(np.median(distance) / _MOVE_OVER_TOL, self.finest_tol, self._loosest_tol)
        after = evaluate(self._inputs.take(items), self._loss, trial, float(tol), before.warm)

        accepted = after.value < before.value
        pace.update(items, accepted)
        centre = either(accepted, trial, centre)
        position = _Position(
            centre=centre,
            evaluation=after.where(accepted, before),
            anchor=either(accepted, stepped, centre),
            step_scales=_next_step_scales(here, trial, after.gradient),
        )
        return position, distance


def _centred_slope(masses: Array, gradient: Array, step_scales: Array) -> Array:
    xp = namespace(masses)
    slope = finite_or(gradient, 0.0)
    weights = masses * step_scales
    return slope - (xp.vecdot(weights, slope) / xp.sum(weights, axis=1))[:, None]


def _next_step_scales(here: _Position, trial: Array, trial_gradient: Array) -> Array:
    """Slow the bins that overshot, and speed up the rest: a few stiff bins must not brake all."""
    scales = here.step_scales
    before = _centred_slope(here.centre, here.evaluation.gradient, scales)
    after = _centred_slope(trial, trial_gradient, scales)
    overshot = (before * after < 0) & (trial != here.centre)
    scales = namespace(scales).where(overshot, scales * _BIN_CUT, scales * _BIN_GROWTH)
    return clamp(scales, _LEAST_BIN_SCALE, 1.0)


def descend(
    inputs: Averages, loss: Loss, start: Array, limits: Limits, report: Report = None
) -> Barycenters:
    """Descend until `WINDOW` steps lower the objective by at most ``tol`` of its size."""
    count = len(inputs.weights)
    stepper = _Stepper(inputs, loss, limits.tol, like=start)
    first = evaluate(inputs, loss, start, stepper.finest_tol)
    pace = _Pace(start, first)
    here = _Position(centre=start, evaluation=first, anchor=start, step_scales=1 + 0 * start)
    active = np.arange(count)  # the items that `here` has. The rest have a row for every item
    best, warm = start, first.warm
    history = [first.value]
    n_iter = np.zeros(count, int)
    error = np.full(count, math.inf)

    for step in range(1, limits.max_iter + 1):
        here, distance = stepper.step(active, here, pace)
        history.append(merge(history[-1], active, here.evaluation.value))
        n_iter[active] = step
        if report is not None:
            report(history[-1])

        fall = history[max(step - WINDOW, 0)][active] - here.evaluation.value
        relative_fall = np.nan_to_num(fall / here.evaluation.size, nan=math.inf)
        is_still = distance < _NO_MOVE
        error[active] = np.where(is_still, 0.0, relative_fall)
        goes_on = ~is_still & ((error[active] > limits.tol) | (step < WINDOW))
        if step == limits.max_iter:  # these have not converged, even if they fell by little
            short = active[goes_on]
            error[short] = np.maximum(error[short], np.nextafter(limits.tol, 1))
        if step == limits.max_iter or not goes_on.all():
            best = merge(best, active, here.centre)
            warm = merge(warm, active, here.evaluation.warm)
            if not goes_on.any():
                break
            active = active[goes_on]
            here = here.take(np.flatnonzero(goes_on))

    ends = Barycenters(
        histogram=best, history=np.stack(history, axis=1), error=error, n_iter=n_iter
    )
    final = evaluate(inputs, loss, best, stepper.finest_tol, warm).value
    return _no_worse_than_start(ends, final, start)


def _no_worse_than_start(ends: Barycenters, final: np.ndarray, start: Array) -> Barycenters:
    """The steps were judged by rough values, so the accurate ``final`` ones have the last word."""
    history = ends.history
    initial = history[:, 0]
    improved = final < initial
    has_value = np.isfinite(np.minimum(final, initial))
    final = np.where(improved, final, initial)
    is_at_end = np.arange(history.shape[1]) >= ends.n_iter[:, None]
    return Barycenters(
        histogram=either(improved, ends.histogram, start),
        history=np.where(is_at_end, final[:, None], history),
        error=np.where(has_value, ends.error, math.inf),
        n_iter=ends.n_iter,
    )
