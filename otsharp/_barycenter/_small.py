"""A small regularized barycenter by one fused kernel, where the backend has it."""

import numpy as np

from .._backends import tuning
from .._base.arrays import finite_or
from .._base.types import Array
from ._members import Found, Inputs

_PASSES = 400  # beyond which the lack of annealing is likely to be why it has not converged


def project_whole(inputs: Inputs, reg: float, start: Array, tol: float, most: int) -> Found | None:
    """As `project`, or None if the problem is not for that kernel, or it did not finish."""
    problem = inputs.problem
    cost, backend = problem.cost, problem.device.backend
    items, k = inputs.weights.shape
    n, m = cost.shape
    kernel = backend.steps and backend.steps.project_whole
    shallow = problem.costs.forbids is None and cost.range <= tuning.LIFT * reg
    if not (kernel and shallow and k * cost.work <= backend.policy.projections_up_to):
        return None
    if inputs.debiasing or most < _PASSES or (source := cost.whole(1)) is None:
        return None
    histograms = inputs.histograms.reshape(items, k, m)
    psi = np.zeros((items, k, n)) if start is None else start.reshape(items, k, n)
    found = kernel(source, histograms, inputs.weights, psi, (reg, tol / 2, _PASSES))
    psi, centres, duals, (passes, error) = found
    backend.note(("route", "whole-problem kernel", 0))
    backend.note(("passes", "whole-problem kernel", longest := int(passes.max())))
    # The marginals are rounded as the potentials are.
    error = error + 4 * tuning.EPS * (1 + abs(psi).max(axis=(1, 2)))
    if not (error <= tol).all():
        backend.note(("fallbacks", "steps", 0))
        return None
    passes = passes.astype(int)
    # An item that is done repeats its last value.
    duals = np.take_along_axis(duals, np.minimum(np.arange(longest), passes[:, None] - 1), axis=1)
    entropies = np.vecdot(histograms, finite_or(np.log(histograms), 0.0))
    constants = np.vecdot(inputs.weights, entropies)[:, None] - 1
    history = reg * (duals + constants) + cost.offset
    return Found(centres, history, error, passes, psi.reshape(items, -1))
