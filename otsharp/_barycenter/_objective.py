"""The weighted sum of distances from a barycenter to its inputs, with its gradient."""

import math
from typing import NamedTuple

import numpy as np

from .._base import ROWS, Array, Loss, Pair, finite_or, take, to_host
from .._engine import Duals, Transport, chunk_size, runner
from .._solver import Settings
from ._members import Inputs

_INNER_PASSES = 5000  # a trial that needs more is rejected, like one that has no plan


class Evaluation(NamedTuple):
    value: np.ndarray  # inf where an inner problem failed
    size: np.ndarray  # the scale against which changes in the value count
    gradient: Array  # +inf at a bin that must stay empty; for "regularized", less reg * log(a)
    warm: Array  # (items, members, 2 (n + m)): the potentials, then the duals less the potentials


def evaluate(inputs: Inputs, loss: Loss, centres: Array, tol: float, warm: Array) -> Evaluation:
    """Solve all the inner problems to ``tol``, from the ``warm`` of an earlier evaluation."""
    problem, (items, count) = inputs.problem, inputs.members.shape
    xp, (n, m), members = problem.site.xp, problem.layout.bins, inputs.members.ravel()
    histograms, settings = problem.masses.columns.shares, Settings(tol, _INNER_PASSES)
    if warm is not None:
        warm = xp.reshape(warm, (items * count, -1))

    def solve(pairs: np.ndarray) -> tuple[Array, ...]:
        masses = Pair(take(centres, pairs // count), take(histograms, members[pairs]))
        start = hint = None
        if warm is not None:
            state = take(warm, pairs)
            start = Pair(state[:, :n], state[:, n : n + m])
            hint = Pair(state[:, n + m : 2 * n + m], state[:, 2 * n + m :])
        with np.errstate(all="ignore"):
            transport = Transport(problem.cost, masses, problem.reg, settings, start)
            potentials = transport.potentials
            if loss == "sharp":
                duals = Duals(transport, hint)
                hints = [finite_or(x - y, 0.0) for x, y in zip(duals.solved, potentials)]
                value, gradient = transport.sharp + duals.correction, duals.on(ROWS)
            else:
                hints = [0.0 * mass for mass in masses]
                value, gradient = transport.regularized, problem.reg * transport.soft(ROWS)
        failed = ~(np.maximum(transport.solved.error, transport.adjoint_error) <= 10 * tol)
        size = transport.sharp - problem.cost.offset
        return value, size, gradient, xp.concat([*potentials, *hints], axis=1), failed

    pieces = math.ceil(items * count / chunk_size(problem))
    chunks = np.array_split(
        np.arange(items * count), pieces + (pieces > 1 and pieces % 2 and pieces < items * count)
    )
    *parts, failures = zip(*runner(problem)(solve, chunks))
    values, sizes, gradients, warm = (xp.concat(part) for part in parts)
    values, sizes = to_host(xp.stack([values, sizes])).astype(float).reshape(2, items, count)
    failed = np.concatenate(failures).reshape(items, count).any(axis=1)
    barred = xp.any(xp.reshape(~xp.isfinite(gradients), (items, count, n)), axis=1)
    return Evaluation(
        np.where(failed, math.inf, (inputs.weights * values).sum(axis=1)),
        (abs(inputs.weights) * sizes).sum(axis=1) + 1e-3 * min(problem.reg, problem.cost.spread),
        xp.where(barred, math.inf, inputs.mean(finite_or(gradients, 0.0))),
        xp.reshape(warm, (items, count, -1)),
    )
