"""A small barycenter by one fused kernel for each level of reg, where the backend has it."""

import numpy as np

from .._backends import tuning
from .._base.arrays import finite_or
from .._base.types import Array
from ._members import Averaged, Found

_PASSES = 400  # beyond which the steps, whose history is longer, are likely to do better
_LEVEL_FROM = 100.0  # the cost's range over reg, from which a start at a larger reg pays
_LEVEL_TOL = 1e-3


def project_whole(
    inputs: Averaged, reg: float, start: Array, tols: tuple[float, float], most: int
) -> Found | None:
    """As `project`, or None if the problem is not for that kernel, or it did not finish.

    The ``tols`` are the error that must be met, and a lower one to reach if that is quick.
    """
    batch, own = inputs.batch, inputs.debiasing
    cost, backend = batch.cost, batch.device.backend
    items, k = inputs.weights.shape
    n, m = cost.shape
    kernel = backend.steps and backend.steps.project_whole
    shallow = batch.costs.forbids is None and cost.range <= tuning.LIFT * reg
    if not (kernel and shallow and k * cost.work <= backend.policy.projections_up_to):
        return None
    if (own and own.batch.cost is not cost) or most < _PASSES:
        return None
    if (source := cost.whole(1)) is None:
        return None
    given = source, inputs.histograms.reshape(items, k, m), inputs.weights
    psi = np.zeros((items, k, n)) if start is None else start.reshape(items, k, n)
    if start is None and cost.range > _LEVEL_FROM * reg:
        backend.note("start", "annealed")
        options = 1 / (tuning.SCALING_FACTOR * reg), _LEVEL_TOL, 0.0, False
        psi = tuning.SCALING_FACTOR * kernel(*given, psi, options, _PASSES)[0]
    tol, aim = tols
    options = 1 / reg, aim / 2, tol / 2, own is not None
    psi, (centres, slopes), halves, duals, (passes, error) = kernel(*given, psi, options, _PASSES)
    backend.note("route", "whole-problem kernel")
    backend.note("passes", "whole-problem kernel", longest := int(passes.max()))
    # The marginals are rounded as the potentials are.
    error = error + 4 * tuning.EPS * (1 + abs(psi).max(axis=(1, 2)))
    if not (error <= tol).all() or (own and np.isnan(halves).any()):
        backend.note("fallbacks", "steps")
        return None
    passes = passes.astype(int)
    # An item that is done repeats its last value.
    duals = np.take_along_axis(duals, np.minimum(np.arange(longest), passes[:, None] - 1), axis=1)
    found = Found(centres, duals, error, passes, psi.reshape(items, -1))
    if own:
        halves = reg * halves + (cost.offset - reg) / 2
        return found._replace(history=reg * duals, slopes=reg * slopes + cost.offset, halves=halves)
    entropies = np.vecdot(given[1], finite_or(np.log(given[1]), 0.0))
    constants = np.vecdot(inputs.weights, entropies)[:, None] - 1
    return found._replace(history=reg * (duals + constants) + cost.offset)
