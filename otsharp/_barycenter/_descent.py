"""Accelerated gradient descent on the simplex, with its own step length and restarts."""

import math
from collections.abc import Iterable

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
from ._members import Averaged, Found, Report
from ._objective import Evaluation, evaluate
from ._simplex import Entropic, Projected

WINDOW = 10  # steps over which progress is measured
_TINY = 1024  # pairs
_LOOSEST = 3e-3  # of the inner problems' tolerances


def _take(parts: Iterable[Array], items: np.ndarray) -> list[Array]:
    return [take(part, items) for part in parts]


def either(mask: np.ndarray, new: Array, old: Array) -> Array:
    items = np.flatnonzero(mask)
    if len(items) in (0, len(mask)):
        return new if len(items) else old
    return merge(old, items, take(new, items))


def _retuned(step_scales: Array, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    """Slow the bins that overshot, and speed up the rest: a few stiff bins must not brake all."""
    xp = namespace(step_scales)
    slopes = []
    for masses, gradient in old, new:
        slope = finite_or(gradient, 0.0)
        weights = masses * step_scales
        slopes.append(slope - (xp.vecdot(weights, slope) / xp.sum(weights, axis=1))[:, None])
    overshot = (slopes[0] * slopes[1] < 0) & (new[0] != old[0])
    return clamp(xp.where(overshot, step_scales * 0.6, step_scales * 1.15), 1e-4, 1.0)


def descend(
    inputs: Averaged, loss: Loss, start: Array, tol: float, max_iter: int, report: Report
) -> Found:
    """Descend until `WINDOW` steps lower the objective by at most ``tol`` of its size."""
    batch = inputs.batch
    count = len(inputs.weights)
    xp = batch.device.xp
    simplex = Entropic(batch.reg) if loss == "regularized" else Projected()
    # Values are corrected to first order, so their error is about the square of this.
    finest = max(min(tol**0.5 / 100, 1e-4), 1e-9, 100 * precision(start).eps)
    # On tiny problems digits cost nothing, and no item then depends on the others in its batch.
    loosest = finest if math.prod(batch.layout.bins) <= _TINY else _LOOSEST
    here = evaluate(inputs, loss, start, finest, None)
    slope = finite_or(here.gradient, 0.0)
    deviation = to_host(xp.vecdot(start, xp.abs(slope - xp.vecdot(start, slope)[:, None])))
    length = 0.1 / np.maximum(deviation, 0.1 * here.size + 1e-300)
    longest = 1e9 * length
    streak = np.zeros(count)
    growth = np.full(count, 2.0)
    history = [here.value]
    n_iter = np.zeros(count, int)
    error = np.full(count, math.inf)
    best = centre = anchor = start  # `anchor` is the last gradient step, without its momentum
    step_scales = 1 + 0 * start
    busy = np.arange(count)
    state = here.warm
    for step in range(1, max_iter + 1):
        part = inputs.take(busy)
        lengths = from_host(length[busy, None], start)
        momentum = from_host((streak / (streak + 1))[busy, None], start)
        stepped = simplex.step(centre, here.gradient, lengths, step_scales)
        trial = simplex.extrapolate(stepped, anchor, momentum, here.gradient, step_scales)
        moved = to_host(norm1(trial - centre))
        inner = float(np.clip(np.median(moved) / 20, finest, loosest))
        there = evaluate(part, loss, trial, inner, here.warm)
        step_scales = _retuned(step_scales, (centre, here.gradient), (trial, there.gradient))
        fell = there.value < here.value
        here = Evaluation(*(either(fell, new, old) for new, old in zip(there, here)))
        centre = either(fell, trial, centre)
        anchor = either(fell, stepped, centre)
        # The length doubles until the first rise, and then creeps up between restarts.
        growth[busy] = np.where(fell, growth[busy], 1.02)
        length[busy] *= np.where(fell, growth[busy], np.where(streak[busy] > 0, 0.7, 0.4))
        length = np.minimum(length, longest)
        streak[busy] = np.where(fell, streak[busy] + 1, 0)
        history.append(merge(history[-1], busy, here.value))
        n_iter[busy] = step
        gained = history[max(step - WINDOW, 0)][busy] - here.value
        error[busy] = np.where(moved < 1e-13, 0.0, np.nan_to_num(gained / here.size, nan=math.inf))
        if report is not None:
            report(history[-1])
        going = ~(moved < 1e-13) & ((error[busy] > tol) | (step < WINDOW))
        if step == max_iter:
            error[busy[going]] = np.maximum(error[busy[going]], np.nextafter(tol, 1))
        if step == max_iter or not going.all():
            best, state = merge(best, busy, centre), merge(state, busy, here.warm)
            if not going.any():
                break
            items = np.flatnonzero(going)
            busy = busy[items]
            centre, anchor, step_scales = _take((centre, anchor, step_scales), items)
            here = Evaluation(*_take(here, items))
    final = evaluate(inputs, loss, best, finest, state).value
    improved = final < history[0]
    error[~np.isfinite(np.minimum(final, history[0]))] = math.inf
    final = np.where(improved, final, history[0])
    values = np.stack(history, axis=1)
    values[np.arange(len(history)) >= n_iter[:, None]] = np.repeat(final, len(history) - n_iter)
    return Found(either(improved, best, start), values, error, n_iter)
