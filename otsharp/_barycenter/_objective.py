"""The objective ``Σ_k weights_k loss(a, input_k)`` at a histogram a, with its gradient.

Each pair of a barycenter and an input is one entropic transport problem. The gradient of the sharp
loss takes an adjoint solve (Luise, Rudi, Pontil and Ciliberto 2018). That of the others is the
rows' potential, less for the divergence that of a's problem to itself (Feydy and others 2019).
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import finite_or, take, to_host
from .._base.types import COLUMNS, ROWS, Array, Loss, Pair
from .._inputs import Batch, Histograms, Problem
from .._ops import chunking_of
from .._solved import Transport, solve_duals, solve_transport
from .._solver import Settings
from ._problem import Averages, either

_INNER_PASSES = 5000  # a trial that needs more is rejected, like one that has no plan
_FAILURE = 10  # times tol: the error beyond which an inner problem has failed
_LEAST_SIZE = 1e-3  # of reg, which is added to the transport cost since that may be 0


class Evaluation(NamedTuple):
    value: np.ndarray  # inf where an inner problem failed
    size: np.ndarray  # the scale against which changes in the value count
    gradient: Array  # +inf at a bin that must stay empty; for "regularized", less reg * log(a)
    warm: Array  # (items, members, 2 (n + m)): the potentials, then the duals less the potentials

    def take(self, items: np.ndarray) -> "Evaluation":
        return Evaluation(
            value=take(self.value, items),
            size=take(self.size, items),
            gradient=take(self.gradient, items),
            warm=take(self.warm, items),
        )

    def where(self, mask: np.ndarray, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            value=either(mask, self.value, other.value),
            size=either(mask, self.size, other.size),
            gradient=either(mask, self.gradient, other.gradient),
            warm=either(mask, self.warm, other.warm),
        )


class SelfTerms(NamedTuple):
    """Half the divergence's term from each histogram to itself."""

    halves: np.ndarray  # -inf where the problem failed
    gradient: Array


class _Losses(NamedTuple):
    """As an `Evaluation`, but with a row for each pair of a barycenter and an input."""

    value: Array
    size: Array
    gradient: Array
    warm: Array
    failed: np.ndarray


def _kl(transport: Transport) -> Array:
    """The loss whose entropy is relative to the product of the two histograms."""
    return transport.reg * (sum(transport.mean_scalings()) - 1) + transport.cost.offset


def debiasing_terms(batch: Batch, masses: Array, tol: float) -> SelfTerms:
    """The ``batch`` is from a side `to_itself`."""
    settings = Settings(tol, _INNER_PASSES)
    count = masses.shape[0]
    values = []
    gradients = []
    for items in np.array_split(np.arange(count), math.ceil(count / chunking_of(batch).size)):
        side = Histograms.of(take(masses, items))
        problem = Problem(
            cost=batch.cost, masses=Pair(side, side), reg=batch.reg, is_symmetric=True
        )
        transport = solve_transport(problem, settings)
        is_solved = transport.fit.error <= _FAILURE * tol
        values.append(np.where(is_solved, to_host(_kl(transport)) / 2, -math.inf))
        log_scaling = (transport.log_scaling(ROWS) + transport.log_scaling(COLUMNS)) / 2
        gradients.append(batch.reg * finite_or(log_scaling, 0.0))
    return SelfTerms(halves=np.concatenate(values), gradient=batch.device.xp.concat(gradients))


def _solve_pairs(
    batch: Batch, loss: Loss, masses: Pair[Array], settings: Settings, warm: Array
) -> _Losses:
    xp = batch.device.xp
    n, m = batch.layout.bins
    start = hint = None
    if warm is not None:
        start = Pair(warm[:, :n], warm[:, n : n + m])
        hint = Pair(warm[:, n + m : 2 * n + m], warm[:, 2 * n + m :])
    with np.errstate(all="ignore"):
        problem = Problem(cost=batch.cost, masses=masses.map(Histograms.of), reg=batch.reg)
        transport = solve_transport(problem, settings, start, hint=hint)
        potentials = transport.start
        if loss == "sharp":
            duals = solve_duals(transport)
            hints = [finite_or(x - y, 0.0) for x, y in zip(duals.on_supports, potentials)]
            value = transport.unit_cost + duals.marginal_term
            gradient = duals.on(ROWS)
        else:
            hints = [0.0 * shares for shares in masses]
            value = _kl(transport)
            gradient = batch.reg * transport.log_scaling(ROWS)
        if loss == "regularized":
            for shares in masses:
                value = value + batch.reg * xp.vecdot(shares, finite_or(xp.log(shares), 0.0))
    error = np.maximum(transport.fit.error, transport.adjoint_error)
    return _Losses(
        value=value,
        size=transport.unit_cost - batch.cost.offset,
        gradient=gradient,
        warm=xp.concat([*potentials, *hints], axis=1),
        failed=~(error <= _FAILURE * settings.tol),
    )


def _losses(inputs: Averages, loss: Loss, centres: Array, tol: float, warm: Array) -> _Losses:
    """Of all the pairs, chunk by chunk."""
    batch, xp = inputs.batch, inputs.batch.device.xp
    members = inputs.members.ravel()
    settings = Settings(tol, _INNER_PASSES, adjoint=_INNER_PASSES if loss == "sharp" else 0)
    if warm is not None:
        warm = xp.reshape(warm, (len(members), -1))

    def solve(pairs: np.ndarray) -> _Losses:
        masses = Pair(
            rows=take(centres, pairs // inputs.members.shape[1]),
            columns=take(batch.masses.columns.shares, members[pairs]),
        )
        start = None if warm is None else take(warm, pairs)
        return _solve_pairs(batch, loss, masses, settings, start)

    chunking = chunking_of(batch)
    pieces = math.ceil(len(members) / chunking.size)
    if 1 < pieces < len(members) and pieces % 2 == 1:
        pieces += 1  # two threads share an even number better
    parts = chunking.run_all(solve, np.array_split(np.arange(len(members)), pieces))
    return _Losses(
        value=xp.concat([part.value for part in parts]),
        size=xp.concat([part.size for part in parts]),
        gradient=xp.concat([part.gradient for part in parts]),
        warm=xp.concat([part.warm for part in parts]),
        failed=np.concatenate([part.failed for part in parts]),
    )


def evaluate(
    inputs: Averages, loss: Loss, centres: Array, tol: float, warm: Array = None
) -> Evaluation:
    """Solve all the inner problems to ``tol``, from the ``warm`` of an earlier evaluation."""
    batch, xp = inputs.batch, inputs.batch.device.xp
    items, count = inputs.members.shape
    losses = _losses(inputs, loss, centres, tol, warm)
    on_host = to_host(xp.stack([losses.value, losses.size])).astype(float)
    values, sizes = on_host.reshape(2, items, count)

    value = (inputs.weights * values).sum(axis=1)
    gradient = inputs.mean(finite_or(losses.gradient, 0.0))
    if inputs.debiasing:
        to_itself = debiasing_terms(inputs.debiasing.batch, centres, tol)
        input_halves = inputs.debiasing.halves()[inputs.members]
        gradient = gradient - to_itself.gradient
        value = value - to_itself.halves - (inputs.weights * input_halves).sum(axis=1)

    failed = losses.failed.reshape(items, count).any(axis=1)
    is_infinite = xp.reshape(~xp.isfinite(losses.gradient), (items, count, -1))
    least_size = _LEAST_SIZE * min(batch.reg, batch.cost.range)
    return Evaluation(
        value=np.where(failed, math.inf, value),
        size=(abs(inputs.weights) * sizes).sum(axis=1) + least_size,
        gradient=xp.where(xp.any(is_infinite, axis=1), math.inf, gradient),
        warm=xp.reshape(losses.warm, (items, count, -1)),
    )
