"""Newton's method on the semi-dual, with Levenberg-Marquardt damping.

The Hessian is minus the `Schur` complement S, so Newton's step solves S x = b - Tᵀ1 (Brauer,
Clason, Lorenz and Wirth 2017). The damping is in proportion to the error (Fan and Yuan 2005), which
keeps the convergence quadratic. At full damping S is its own diagonal.

One thing departs from the textbook. A marginal is exponential in psi, so the linear model holds
only until it doubles. Sinkhorn's step r = log(b / Tᵀ1) is split into that part, ``linear``, and the
rest, and only the first goes through S. At full damping the step is then exactly Sinkhorn's.

The kernels' versions are `newton` in ``source/whole.py`` and ``cuda/whole.cu``.
"""

import copy
import math
from typing import Self, cast

import numpy as np

from .._backends import tuning
from .._base.arrays import clamp, full, fused, namespace, precision, take
from .._base.types import Array
from ._ascent import Method
from ._iterates import Iterate, Sweep
from ._operator import PlanOperator
from ._schur import Schur

_SHORTER = 0.4  # each trial of the line search, over the one before
_LEAST_CG, _MOST_CG = 30, 2000  # passes that conjugate gradients take at least, and may take
_FORCING = 0.005, 0.05  # the range of their residual over the error (Eisenstat and Walker 1996)


@fused
def _linear_part(residual: Array, stiffness: float) -> Array:
    xp = namespace(residual)
    return xp.minimum(xp.expm1(residual * stiffness), 1.0) / stiffness


@fused
def _forced(error: Array, accuracy: float, stiffness: float) -> Array:
    """Nearer the solution the model holds better, and no step need go far past the goal."""
    xp, (least, most) = namespace(error), _FORCING
    forced = error * xp.minimum(xp.maximum(xp.sqrt(error) / 2, least), most)
    return xp.maximum(forced, xp.minimum(most * error, accuracy)) / stiffness


@fused
def _marquardt(damping: Array, gain: Array, error: Array, unseen: float) -> Array:
    """Sinkhorn's step would have gained error² / 2. One that gains half of that has paid.

    Under the error ``unseen``, a gain is lost in rounding. A rejected step has the gain -inf.
    """
    xp = namespace(damping)
    enough = xp.where(error < unseen, -math.inf, error * error / 4)
    found = xp.where(gain > enough, damping / tuning.DAMPING_DOWN, damping * tuning.DAMPING_UP)
    return xp.minimum(xp.maximum(found, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)


def _line_search(
    operator: PlanOperator, here: Sweep, step: Array, trials: int
) -> tuple[Array, Array, int]:
    """The best share of ``step``, each followed by Sinkhorn's; that share; and the passes spent.

    A tree's factor costs dozens of passes, so a few more are well spent on its step.
    """
    xp, longest = operator.xp, operator.limits.max_drift
    step = step - xp.vecdot(here.marginal, step)[:, None]
    best, objective = here.residual, here.objective
    share = 0.0 * here.error
    passes = 0
    for length in (_SHORTER**k for k in range(trials)):
        trial = operator.sweep(here.psi + clamp(length * step, -longest, longest))
        trial = operator.sweep(trial.psi + trial.residual)
        passes += 2
        better = trial.objective > objective
        if not xp.any(better | (share == 0)):
            break
        best = xp.where(better[:, None], trial.psi + trial.residual - here.psi, best)
        objective = xp.where(better, trial.objective, objective)
        share = xp.where(better, length, share)
    return best, share, passes


class Newton(Method[PlanOperator]):
    patience = tuning.NEWTON_PATIENCE

    def __init__(self, operator: PlanOperator) -> None:
        self._damping = full(operator.a.shape[:1], tuning.FIRST_DAMPING, operator.a)
        self._stiffness = 1 + operator.kappa.columns  # how much more psi moves an unbalanced error
        self._cg_passes = 0  # of the last iterative solve
        self._share: Array = None  # of the last step, which a line search kept

    def take(self, items: np.ndarray) -> Self:
        other = copy.copy(self)
        other._damping = take(self._damping, items)
        return other

    def propose(self, problem: PlanOperator, here: Iterate, budget: int) -> tuple[Array, int]:
        xp, backend, here = problem.xp, problem.cost.backend, cast(Sweep, here)
        schur = Schur(problem, here, xp.minimum(self._damping * here.error, 1.0))
        linear = _linear_part(here.residual, self._stiffness)
        right = schur.consistent(here.marginal * linear)
        if problem.direct_passes <= max(self._cg_passes, _LEAST_CG):
            step = schur.solve_directly(right)
        else:
            target = _forced(here.error, problem.accuracy, self._stiffness)
            passes = min(budget, math.ceil(min(problem.direct_passes, _MOST_CG)))
            step = schur.solve_iteratively(right, target, passes)
            if schur.has_coarse and not schur.is_finite(step):
                backend.note("fallbacks", "plain Newton's step")
                schur.plain = True
                passes = min(passes, budget - schur.passes)
                step = schur.solve_iteratively(right, target, passes)
            self._cg_passes = schur.passes
        step = step + (here.residual - linear)
        self._share, searched = None, 0
        if problem.is_tree and backend.policy.line_search:
            trials = min(backend.policy.line_search, (budget - schur.passes) // 2)
            step, self._share, searched = _line_search(problem, here, step, trials)
            backend.note("passes", "of which line search", searched)
        return step, schur.passes + searched

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        xp = namespace(accepted)
        if self._share is None:
            gain = xp.where(
                accepted, (trial.objective - here.objective) * self._stiffness, -math.inf
            )
            unseen = 100 * precision(here.psi).eps ** 0.5
            self._damping = _marquardt(self._damping, gain, here.error, unseen)
        else:  # from about a third after a whole step, to 2.5 times after a short one
            damping = self._damping * xp.where(self._share > 0.2, 1.1 - 0.8 * self._share, 2.5)
            self._damping = clamp(damping, tuning.LEAST_DAMPING, tuning.MOST_DAMPING)
