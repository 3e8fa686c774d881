"""The projections of `_bregman.py` as one fused kernel for each level of reg.

It serves small problems, where the backend has that kernel.
"""

from typing import NamedTuple

import numpy as np

from .._backends import tuning
from .._base.arrays import finite_or
from .._base.types import Array
from ._problem import Averages, Barycenters, Limits

_PASSES = 400  # beyond which the steps, whose history is longer, are likely to do better
_LEVEL_FROM = 100.0  # the cost's range over reg, from which a start at a larger reg pays
_LEVEL_TOL = 1e-3  # of that start


class _Options(NamedTuple):
    """In the kernel's order."""

    inverse_reg: float
    aim: float  # the error to reach if that is quick
    tol: float  # the error that must be met
    is_debiased: bool


class _Output(NamedTuple):
    """The kernel's, in units of reg."""

    psi: np.ndarray
    centres: np.ndarray
    slopes: np.ndarray
    halves: np.ndarray
    duals: np.ndarray  # the objective after each pass
    passes: np.ndarray
    error: np.ndarray


def _suits_kernel(inputs: Averages, reg: float, max_iter: int) -> bool:
    batch = inputs.batch
    cost, policy = batch.cost, batch.device.backend.policy
    is_shallow = batch.costs.forbids is None and cost.range <= tuning.LIFT * reg
    if not is_shallow or inputs.weights.shape[1] * cost.work > policy.projections_up_to:
        return False
    has_one_cost = inputs.debiasing is None or inputs.debiasing.batch.cost is cost
    return has_one_cost and max_iter >= _PASSES


def project_whole(
    inputs: Averages, reg: float, start: Array, limits: Limits, aim: float
) -> Barycenters | None:
    """As `project`, or None if the problem is not for that kernel, or it did not finish.

    ``aim`` is an error at or under the ``limits``' tol, to reach if that is quick.
    """
    cost, backend = inputs.batch.cost, inputs.batch.device.backend
    kernel = backend.steps.project_whole if backend.steps else None
    if kernel is None or not _suits_kernel(inputs, reg, limits.max_iter):
        return None
    source = cost.whole(1)
    if source is None:
        return None
    items, count = inputs.weights.shape
    n, m = cost.shape
    histograms = inputs.histograms.reshape(items, count, m)

    def run(psi: np.ndarray, options: _Options) -> _Output:
        output = kernel(source, histograms, inputs.weights, psi, options, _PASSES)
        psi, (centres, slopes), halves, duals, (passes, error) = output
        return _Output(psi, centres, slopes, halves, duals, passes, error)

    psi = np.zeros((items, count, n)) if start is None else start.reshape(items, count, n)
    if start is None and cost.range > _LEVEL_FROM * reg:
        backend.note("start", "annealed")
        larger_reg = tuning.SCALING_FACTOR * reg
        rough = _Options(inverse_reg=1 / larger_reg, aim=_LEVEL_TOL, tol=0.0, is_debiased=False)
        psi = tuning.SCALING_FACTOR * run(psi, rough).psi
    is_debiased = inputs.debiasing is not None
    final = _Options(inverse_reg=1 / reg, aim=aim / 2, tol=limits.tol / 2, is_debiased=is_debiased)
    output = run(psi, final)
    backend.note("route", "whole-problem kernel")
    backend.note("passes", "whole-problem kernel", int(output.passes.max()))

    # The marginals are rounded as the potentials are.
    error = output.error + 4 * tuning.EPS * (1 + abs(output.psi).max(axis=(1, 2)))
    if not (error <= limits.tol).all() or (is_debiased and np.isnan(output.halves).any()):
        backend.note("fallbacks", "steps")
        return None
    return _in_cost_units(inputs, histograms, reg, output._replace(error=error))


def _in_cost_units(
    inputs: Averages, histograms: np.ndarray, reg: float, output: _Output
) -> Barycenters:
    offset = inputs.batch.cost.offset
    passes = output.passes.astype(int)
    # An item that is done repeats its last value.
    steps = np.minimum(np.arange(passes.max()), passes[:, None] - 1)
    duals = np.take_along_axis(output.duals, steps, axis=1)
    slopes = halves = None
    if inputs.debiasing:
        history = reg * duals
        slopes = reg * output.slopes + offset
        halves = reg * output.halves + (offset - reg) / 2
    else:
        entropies = np.vecdot(histograms, finite_or(np.log(histograms), 0.0))
        constants = np.vecdot(inputs.weights, entropies)[:, None] - 1
        history = reg * (duals + constants) + offset
    return Barycenters(
        histogram=output.centres,
        history=history,
        error=output.error,
        n_iter=passes,
        potentials=output.psi.reshape(len(passes), -1),
        slopes=slopes,
        halves=halves,
    )
