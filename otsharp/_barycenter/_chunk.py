"""The barycenters of one chunk, which all take the same method.

Neither the sharp objective nor the divergence need be convex. So a descent begins at a regularized
barycenter, and either method's result is then compared with the heaviest input.
"""

import math
from enum import Enum

import numpy as np

from .._backends import tuning
from .._base.arrays import finite_or, merge, take, to_host
from .._base.types import Array, Loss
from ._bregman import project
from ._descent import descend
from ._objective import evaluate
from ._problem import Averages, Barycenters, Limits, Report, either, padded

# The regularized barycenter from which a descent starts.
_START_PASSES = 2000  # the most that it may take
_START_TOL_MIN, _START_TOL_MAX = 1e-5, 0.1  # bounds on its tol, which is 10 times the descent's
_SHARPEN_UP_TO = 1e-3  # the largest tol of a descent for which smaller values of reg are tried
_SHARPENINGS = 3  # how many of those
_REG_RATIO = 4  # between one and the next

# The potentials from which projections start, if the caller gives a histogram.
_BLUR = 1e-9  # the share of its mass that is spread evenly, so that no bin is shut out
_INIT_TOL_MIN = 1e-6  # a bound on the tol of their transport problems
_LEAST_POTENTIAL = -1e9  # over reg, which stands for -inf

_COMPARISON_TOL = 1e-3  # values are corrected to first order, so their error is about its square
_FINAL_TOL = 1e-4  # the marginal error behind the objective that is reported
_LEAST_PARTNERS = 1.5  # of a bin on average, from which a plan is no tree


class Method(Enum):
    PROJECTIONS = "projections"
    DESCENT = "descent"


def find(
    inputs: Averages, loss: Loss, method: Method, limits: Limits, init: Array, report: Report
) -> Barycenters:
    """``init`` is None, or a histogram to start from for each barycenter."""
    if method is Method.DESCENT:
        start = _descent_start(inputs, loss, limits.tol) if init is None else init
        return descend(inputs, loss, start, limits, report)
    start = None if init is None else _potentials_towards(inputs, loss, init, limits.tol)
    result = project(inputs, inputs.batch.reg, start, limits, report)
    if inputs.debiasing:  # whose history is known only up to a constant
        shift = _debiased_objective(inputs, result, limits.tol) - result.objective
        return result._replace(history=result.history + shift[:, None])
    return result


def _descent_start(inputs: Averages, loss: Loss, tol: float) -> Array:
    """The regularized barycenter of the positive weights, at reg or at a smaller one."""
    weights = np.maximum(inputs.weights, 0)
    positive = inputs._replace(weights=weights / weights.sum(1, keepdims=True)).without_zeros()
    reg = inputs.batch.reg
    limits = Limits(tol=min(max(10 * tol, _START_TOL_MIN), _START_TOL_MAX), max_iter=_START_PASSES)
    regularized = project(positive, reg, start=None, limits=limits)
    best = regularized.histogram
    if loss != "sharp" or tol > _SHARPEN_UP_TO:
        return best

    # Gaps in the inputs put near-kinks in the objective, along which a descent barely moves.
    # Projections follow them, so let those remove the blur for as long as that pays.
    first = evaluate(inputs, loss, best, _COMPARISON_TOL)
    lowest = first.value
    least_gain = 10 * tol * first.size
    previous = None
    for level in range(1, _SHARPENINGS + 1):
        # In the cost's units the potentials are nearly linear in reg, so extrapolate.
        potentials = _REG_RATIO * regularized.potentials
        start = potentials
        if previous is not None:
            start = potentials + (potentials - _REG_RATIO * previous) / _REG_RATIO
        previous = potentials
        regularized = project(positive, reg / _REG_RATIO**level, start, limits)
        value = evaluate(inputs, loss, regularized.histogram, _COMPARISON_TOL).value
        gain = lowest - value
        best = either(gain > least_gain, regularized.histogram, best)
        lowest = np.where(gain > least_gain, value, lowest)
        # The blur is in proportion to reg, so the next level would gain about a quarter as much.
        if not (gain > 3 * least_gain).any():
            break
    return best


def _potentials_towards(inputs: Averages, loss: Loss, init: Array, tol: float) -> Array:
    """Those of the transport problems from ``init`` to the inputs, over reg."""
    batch = inputs.batch
    xp, n = batch.device.xp, batch.layout.bins.rows
    blurred = init * (1 - _BLUR) + _BLUR / n
    warm = evaluate(inputs, loss, blurred, max(tol, _INIT_TOL_MIN)).warm
    potentials = xp.maximum(warm[:, :, :n] / batch.reg, _LEAST_POTENTIAL)
    if inputs.debiasing:
        return potentials + xp.log(blurred)[:, None, :]
    return potentials


def _debiased_objective(inputs: Averages, result: Barycenters, tol: float) -> np.ndarray:
    """From the projections' own dual where that is accurate, and else by new transport problems."""
    assert result.halves is not None
    if result.error.max() <= _FINAL_TOL and _is_smooth(inputs, result):
        return _dual_bound(inputs, result, result.histogram, self_terms=result.halves[:, -1])
    return evaluate(inputs, "divergence", result.histogram, min(tol / 10, _FINAL_TOL)).value


def _dual_bound(
    inputs: Averages, result: Barycenters, histograms: Array, self_terms: np.ndarray
) -> np.ndarray:
    """A lower bound on the debiased objective at ``histograms``, whose halves are given."""
    assert result.halves is not None
    means = to_host(inputs.batch.device.xp.vecdot(histograms, result.slopes))
    return means - self_terms - np.vecdot(inputs.weights, result.halves[:, :-1])


def _is_smooth(inputs: Averages, result: Barycenters) -> bool:
    """Whether each bin exchanges mass with several, so that the dual bound errs in second order."""
    batch, xp = inputs.batch, inputs.batch.device.xp
    assert result.halves is not None
    entropy = -to_host(xp.vecdot(result.histogram, finite_or(xp.log(result.histogram), 0.0)))
    offset = to_host(batch.cost.offset + 0.0 * batch.device.like)
    # The entropy, less the information in the plan to itself, is the log of a number of partners.
    information = (2 * result.halves[:, -1] - offset) / batch.reg + 1
    is_shallow = batch.cost.range <= tuning.LIFT * batch.reg
    return is_shallow and bool((entropy - information >= math.log(_LEAST_PARTNERS)).all())


def no_worse_than_an_input(
    inputs: Averages, loss: Loss, method: Method, limits: Limits, result: Barycenters
) -> Barycenters:
    """The heaviest input is the obvious answer. Where it is the better one, go on from there."""
    batch = inputs.batch
    every = np.arange(len(inputs.weights))
    heaviest = inputs.weights.argmax(axis=1)
    rival = take(batch.masses.columns.shares, inputs.members[every, heaviest])
    # The potentials nearly always rule it out. Between two clouds its own term is another one.
    if result.halves is not None and batch.kind.places is None:
        bound = _dual_bound(inputs, result, rival, self_terms=result.halves[every, heaviest])
        if (bound >= result.objective).all():
            return result
    at_rival = evaluate(inputs, loss, rival, _COMPARISON_TOL)
    items = np.flatnonzero(at_rival.value < result.objective - _COMPARISON_TOL**2 * at_rival.size)
    if not len(items):
        return result

    part, rival = inputs.take(items), take(rival, items)
    if method is Method.DESCENT:
        challenger = descend(part, loss, rival, limits)
    else:  # projections would only lead back to where they stopped
        challenger = Barycenters(
            histogram=rival,
            history=evaluate(part, loss, rival, _COMPARISON_TOL / 10).value[:, None],
            error=result.error[items],
            n_iter=result.n_iter[items],
        )
    return _better_of(result, challenger, items)


def _better_of(result: Barycenters, challenger: Barycenters, items: np.ndarray) -> Barycenters:
    """The ``challenger`` has a row for each of these ``items`` of the ``result``."""
    wins = challenger.objective < result.objective[items]
    steps = max(result.history.shape[1], challenger.history.shape[1])
    history = padded(result.history, steps)
    error = result.error.copy()
    n_iter = result.n_iter.copy()
    history[items[wins]] = padded(challenger.history, steps)[wins]
    error[items[wins]] = challenger.error[wins]
    n_iter[items[wins]] = challenger.n_iter[wins]
    winners = either(wins, challenger.histogram, take(result.histogram, items))
    histogram = merge(result.histogram, items, winners)
    return Barycenters(histogram=histogram, history=history, error=error, n_iter=n_iter)
