"""The weighted sum of distances from a barycenter to its inputs, with its gradient."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import finite_or, take, to_host
from .._base.types import ROWS, SIDES, Array, Loss, Pair
from .._inputs import Batch, Histograms, Problem
from .._ops import chunking_of
from .._solved import Transport, solve_duals, solve_transport
from .._solver import Settings
from ._members import Averaged

_INNER_PASSES = 5000  # a trial that needs more is rejected, like one that has no plan


class Evaluation(NamedTuple):
    value: np.ndarray  # inf where an inner problem failed
    size: np.ndarray  # the scale against which changes in the value count
    gradient: Array  # +inf at a bin that must stay empty; for "regularized", less reg * log(a)
    warm: Array  # (items, members, 2 (n + m)): the potentials, then the duals less the potentials


def _kl(transport: Transport) -> Array:
    return transport.reg * (sum(transport.mean_scalings()) - 1) + transport.cost.offset


def debiasing_terms(batch: Batch, masses: Array, tol: float) -> tuple[np.ndarray, Array]:
    """Half the divergence's term from each histogram to itself, and its gradient.

    The ``batch`` is from a side `to_itself`.
    """
    settings = Settings(tol, _INNER_PASSES)
    count = masses.shape[0]
    values = []
    gradients = []
    for items in np.array_split(np.arange(count), math.ceil(count / chunking_of(batch).size)):
        own = Histograms.of(take(masses, items))
        problem = Problem(cost=batch.cost, masses=Pair(own, own), reg=batch.reg, is_symmetric=True)
        transport = solve_transport(problem, settings)
        is_solved = transport.fit.error <= 10 * tol
        values.append(np.where(is_solved, to_host(_kl(transport)) / 2, -math.inf))
        gradients.append(batch.reg * finite_or(sum(SIDES.map(transport.log_scaling)) / 2, 0.0))
    return np.concatenate(values), batch.device.xp.concat(gradients)


def evaluate(inputs: Averaged, loss: Loss, centres: Array, tol: float, warm: Array) -> Evaluation:
    """Solve all the inner problems to ``tol``, from the ``warm`` of an earlier evaluation."""
    batch = inputs.batch
    items, count = inputs.members.shape
    xp = batch.device.xp
    n, m = batch.layout.bins
    members = inputs.members.ravel()
    histograms = batch.masses.columns.shares
    settings = Settings(tol, _INNER_PASSES)
    settings = settings._replace(adjoint=_INNER_PASSES * (loss == "sharp"))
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
            problem = Problem(cost=batch.cost, masses=masses.map(Histograms.of), reg=batch.reg)
            transport = solve_transport(problem, settings, start, hint=hint)
            potentials = transport.potentials
            if loss == "sharp":
                duals = solve_duals(transport)
                hints = [finite_or(x - y, 0.0) for x, y in zip(duals.on_supports, potentials)]
                value = transport.sharp + duals.marginal_term
                gradient = duals.on(ROWS)
            else:
                hints = [0.0 * mass for mass in masses]
                value = _kl(transport)
                gradient = batch.reg * transport.log_scaling(ROWS)
                for shares in masses if loss == "regularized" else ():
                    value = value + batch.reg * xp.vecdot(shares, finite_or(xp.log(shares), 0.0))
        failed = ~(np.maximum(transport.fit.error, transport.adjoint_error) <= 10 * tol)
        size = transport.sharp - batch.cost.offset
        return value, size, gradient, xp.concat([*potentials, *hints], axis=1), failed

    chunking = chunking_of(batch)
    pieces = math.ceil(items * count / chunking.size)
    odd = 1 < pieces < items * count and pieces % 2  # two threads share an even number better
    chunks = np.array_split(np.arange(items * count), pieces + odd)
    *parts, failures = zip(*chunking.run_all(solve, chunks))
    values, sizes, gradients, warm = (xp.concat(part) for part in parts)
    values, sizes = to_host(xp.stack([values, sizes])).astype(float).reshape(2, items, count)
    failed = np.concatenate(failures).reshape(items, count).any(axis=1)
    barred = xp.any(xp.reshape(~xp.isfinite(gradients), (items, count, n)), axis=1)
    gradient = inputs.mean(finite_or(gradients, 0.0))
    value = (inputs.weights * values).sum(axis=1)
    if own := inputs.debiasing:
        halves, slopes = debiasing_terms(own.batch, centres, tol)
        gradient = gradient - slopes
        value = value - halves - (inputs.weights * own.halves()[inputs.members]).sum(axis=1)
    size = (abs(inputs.weights) * sizes).sum(axis=1) + 1e-3 * min(batch.reg, batch.cost.range)
    value = np.where(failed, math.inf, value)
    gradient = xp.where(barred, math.inf, gradient)
    return Evaluation(value, size, gradient, xp.reshape(warm, (items, count, -1)))
