"""Two ways to choose the next step. Each falls back towards Sinkhorn's, which cannot fail."""

import copy
import math
from typing import Self

import numpy as np

from .._base import Array, assign, clamp, full, identity, namespace, ratio, take
from ._operator import Iterate, PlanOperator, Sweep
from ._schur import Schur, direct_price

_TRIALS, _SHORTER = 6, 0.4  # of a search along a step


class _Method:
    def stands(self, here: Iterate, trial: Iterate, noise: float) -> Array:
        """Whether to take a step: only if the dual objective does not fall."""
        return trial.objective >= here.objective - noise * (1 + here.drift)


class Anderson(_Method):
    """Sinkhorn's iteration with Anderson's acceleration, in the norm of ``b``: one pass a step."""

    patience = 60  # steps in which the error must halve
    depth = 20  # steps remembered

    def __init__(self, operator: PlanOperator) -> None:
        weights = operator.norm()
        items, size = weights.shape
        self._memory = memory = min(self.depth, size)
        self._root = namespace(weights).sqrt(weights)
        self._changes = full((items, memory, size), 0.0, weights)  # of the weighted residual
        self._moves = full((items, memory, size), 0.0, weights)  # of psi plus its residual
        self._gram = full((items, memory, memory), 0.0, weights)
        self._trust = full((items,), 1.0, weights)
        ridge = 1e-10 if weights.dtype == namespace(weights).float64 else 1e-4
        self._ridge = ridge * identity(memory, weights)
        self._seen = 0

    def take(self, items: np.ndarray) -> Self:
        other = copy.copy(self)
        for name in "_root", "_changes", "_moves", "_gram", "_trust":
            setattr(other, name, take(getattr(self, name), items))
        return other

    def propose(self, operator: PlanOperator, here: Iterate, budget: int) -> tuple[Array, int]:
        """The step, and the passes that it took to find."""
        used, residual = min(self._seen, self._memory), here.residual
        if not used:
            return residual, 0
        gram = self._gram[:, :used, :used] + self._ridge[:used, :used]
        overlap = self._changes[:, :used, :] @ (self._root * residual)[:, :, None]
        mix = namespace(gram).linalg.solve(gram, overlap).mT * self._trust[:, None, None]
        return residual - (mix @ self._moves[:, :used, :])[:, 0, :], 0

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        move, change = trial.psi - here.psi, trial.residual - here.residual
        xp, slot, every = namespace(move), self._seen % self._memory, slice(None)
        self._seen += 1
        used = slice(0, min(self._seen, self._memory))
        weighted = self._root * change
        unit = ratio(1.0, xp.sqrt(xp.vecdot(weighted, weighted)))[:, None]
        weighted = weighted * unit
        self._changes = assign(self._changes, (every, slot, every), weighted)
        self._moves = assign(self._moves, (every, slot, every), (move + change) * unit)
        overlap = (self._changes[:, used, :] @ weighted[:, :, None])[:, :, 0]
        self._gram = assign(self._gram, (every, slot, used), overlap)
        self._gram = assign(self._gram, (every, used, slot), overlap)
        self._trust = xp.where(accepted, xp.minimum(4 * self._trust + 0.05, 1.0), self._trust / 4)


def _searched(
    operator: PlanOperator, here: Sweep, step: Array, budget: int
) -> tuple[Array, Array, int]:
    """The best share of ``step``, each followed by Sinkhorn's; that share; and the passes spent.

    A thin plan's factor costs dozens of passes, so a few more are well spent on its step.
    """
    xp, reach, passes = operator.xp, operator.limits.reach, 0
    step = step - xp.vecdot(here.marginal, step)[:, None]
    best, objective, kept = here.residual, here.objective, 0.0 * here.error
    for length in (_SHORTER**k for k in range(min(_TRIALS, budget // 2))):
        trial = operator.sweep(here.psi + clamp(length * step, -reach, reach))
        trial, passes = operator.sweep(trial.psi + trial.residual), passes + 2
        better = trial.objective > objective
        if not xp.any(better | (kept == 0)):
            break
        best = xp.where(better[:, None], trial.psi + trial.residual - here.psi, best)
        objective, kept = (
            xp.where(better, trial.objective, objective),
            xp.where(better, length, kept),
        )
    return best, kept, passes


class Newton(_Method):
    """Newton's method with Levenberg-Marquardt damping, which at its fullest is Sinkhorn's step."""

    patience = 25

    def __init__(self, operator: PlanOperator) -> None:
        self._caution = full(
            operator.a.shape[:1], 0.05, operator.a
        )  # the damping per unit of error
        self._eps, self._stiffness = operator.limits.eps, 1 + operator.rates.columns
        self._goal = operator.accuracy
        self._iterated = 0  # passes that the last iterative solve took
        self._length: Array = None  # the share of the last step that a search kept

    def take(self, items: np.ndarray) -> Self:
        other = copy.copy(self)
        other._caution = take(self._caution, items)
        return other

    def propose(self, operator: PlanOperator, here: Sweep, budget: int) -> tuple[Array, int]:
        xp = operator.xp
        damping = xp.minimum(self._caution * here.error, 1.0)
        schur = Schur(operator, here, damping)
        # The linear model covers a marginal up to its doubling; Sinkhorn's step does the rest.
        stiffness = 1 + operator.rates.columns
        linear = xp.minimum(xp.expm1(here.residual * stiffness), 1.0) / stiffness
        right = schur.consistent(here.marginal * linear)
        price = direct_price(operator)
        if price <= max(self._iterated, 30):
            step = schur.solve_directly(right)
        else:
            # Nearer the solution the model holds better, and no step need go far past the goal.
            forcing = here.error * clamp(xp.sqrt(here.error) / 2, 0.005, 0.05)
            passes = int(min(budget, math.ceil(min(price, 2000))))
            step = schur.solve_iteratively(
                right,
                xp.maximum(forcing, xp.minimum(0.05 * here.error, self._goal)) / stiffness,
                passes,
            )
            self._iterated = schur.passes
        step, self._length = step + (here.residual - linear), None
        if not operator.is_thin:
            return step, schur.passes
        step, self._length, passes = _searched(operator, here, step, budget - schur.passes)
        return step, schur.passes + passes

    def observe(self, here: Sweep, trial: Sweep, accepted: Array) -> None:
        xp = namespace(accepted)
        # Sinkhorn's step would have gained error² / 2. One that gains much less was too bold.
        gain = (trial.objective - here.objective) * self._stiffness
        lost_in_rounding = here.error < 1e2 * self._eps**0.5
        paid = accepted & ((gain > 0.25 * here.error * here.error) | lost_in_rounding)
        caution = xp.where(paid, self._caution / 3, self._caution * 10)
        if (length := self._length) is not None:
            caution = self._caution * xp.where(length > 0.2, 1.1 - 0.8 * length, 2.5)
        self._caution = clamp(caution, 1e-4, 1e16)
