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
from typing import NamedTuple, Self

import numpy as np

from .._backends import tuning
from .._base.arrays import clamp, full, fused, namespace, precision, take
from .._base.types import Array
from ._ascent import Method
from ._iterates import Iterate, Sweep
from ._operator import PlanOperator
from ._schur import Schur

_SHORTER = 0.4  # each trial of the line search, over the one before
_LEAST_CG = 30  # passes; conjugate gradients seldom take fewer
_MOST_CG = 2000  # passes that they may take for one step
# The range of the forcing term, which is the residual that conjugate gradients may leave over the
# marginal error (Eisenstat and Walker 1996).
_LEAST_FORCING = 0.005
_MOST_FORCING = 0.05


@fused
def _linear_part(residual: Array, stiffness: float) -> Array:
    """The relative change of the marginal that Sinkhorn's step asks for, up to a doubling."""
    xp = namespace(residual)
    return xp.minimum(xp.expm1(residual * stiffness), 1.0) / stiffness


@fused
def _cg_target(error: Array, accuracy: float, stiffness: float) -> Array:
    """The residual at which conjugate gradients stop.

    The forcing term is √error / 2, since the linear model holds better near the solution. But no
    step needs to be much more exact than the kernel is.
    """
    xp = namespace(error)
    forcing = xp.minimum(xp.maximum(xp.sqrt(error) / 2, _LEAST_FORCING), _MOST_FORCING)
    return xp.maximum(error * forcing, xp.minimum(_MOST_FORCING * error, accuracy)) / stiffness


@fused
def _marquardt(damping: Array, gain: Array, error: Array, least_error: float) -> Array:
    """Less damping after a step that paid, and more after one that did not.

    Sinkhorn's step would have gained error² / 2, and a step has paid if it gains half of that.
    Under ``least_error`` a gain is lost in rounding, so any accepted step has paid. A rejected step
    has the gain -inf.
    """
    xp = namespace(damping)
    enough = xp.where(error < least_error, -math.inf, error * error / 4)
    damping = xp.where(gain > enough, damping / tuning.DAMPING_DOWN, damping * tuning.DAMPING_UP)
    return xp.minimum(xp.maximum(damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)


def _damping_after_search(damping: Array, length: Array) -> Array:
    """From 0.3 times the damping after a whole step, to 2.5 times after a short one."""
    factor = namespace(length).where(length > 0.2, 1.1 - 0.8 * length, 2.5)
    return clamp(damping * factor, tuning.LEAST_DAMPING, tuning.MOST_DAMPING)


class _Search(NamedTuple):
    step: Array
    length: Array  # the share of Newton's step that it took, or 0 if none gained
    passes: int


def _line_search(operator: PlanOperator, here: Sweep, step: Array, trials: int) -> _Search:
    """Backtrack along ``step``, following each trial by a step of Sinkhorn's.

    A tree's factor costs dozens of passes, so a few more are well spent on its step.
    """
    xp = operator.xp
    longest = operator.limits.max_drift
    step = step - xp.vecdot(here.marginal, step)[:, None]
    best_step = here.residual
    best_objective = here.objective
    best_length = 0.0 * here.error
    passes = 0
    for k in range(trials):
        length = _SHORTER**k
        trial = operator.sweep(here.psi + clamp(length * step, -longest, longest))
        trial = operator.sweep(trial.psi + trial.residual)
        passes += 2
        better = trial.objective > best_objective
        if not xp.any(better | (best_length == 0)):
            break  # every item is past its best length
        best_step = xp.where(better[:, None], trial.psi + trial.residual - here.psi, best_step)
        best_objective = xp.where(better, trial.objective, best_objective)
        best_length = xp.where(better, length, best_length)
    return _Search(step=best_step, length=best_length, passes=passes)


class Newton(Method[PlanOperator]):
    patience = tuning.NEWTON_PATIENCE

    def __init__(self, operator: PlanOperator) -> None:
        self._damping = full(operator.a.shape[:1], tuning.FIRST_DAMPING, operator.a)
        # An unbalanced problem's error moves this many times as fast with psi as a balanced one's.
        self._stiffness = 1 + operator.kappa.columns
        self._cg_passes = 0  # of the last iterative solve
        self._length: Array | None = None  # of the last step, if a line search chose it

    def take(self, items: np.ndarray) -> Self:
        other = copy.copy(self)
        other._damping = take(self._damping, items)
        return other

    def propose(self, problem: PlanOperator, here: Iterate, budget: int) -> tuple[Array, int]:
        assert isinstance(here, Sweep)
        backend = problem.cost.backend
        schur = Schur(problem, here, problem.xp.minimum(self._damping * here.error, 1.0))
        linear = _linear_part(here.residual, self._stiffness)
        right = schur.consistent(here.marginal * linear)
        if problem.direct_passes <= max(self._cg_passes, _LEAST_CG):
            step = schur.solve_directly(right)
        else:
            step = self._solve_iteratively(schur, right, budget)
        step = step + (here.residual - linear)

        self._length = None
        if not (problem.is_tree and backend.policy.line_search):
            return step, schur.passes
        trials = min(backend.policy.line_search, (budget - schur.passes) // 2)
        search = _line_search(problem, here, step, trials)
        self._length = search.length
        backend.note("passes", "of which line search", search.passes)
        return search.step, schur.passes + search.passes

    def _solve_iteratively(self, schur: Schur, right: Array, budget: int) -> Array:
        """By conjugate gradients, and again without the preconditioner if that breaks down."""
        operator = schur.operator
        target = _cg_target(schur.here.error, operator.accuracy, self._stiffness)
        passes = min(budget, math.ceil(min(operator.direct_passes, _MOST_CG)))
        step = schur.solve_iteratively(right, target, passes)
        if schur.has_coarse and not schur.is_finite(step):
            operator.cost.backend.note("fallbacks", "plain Newton's step")
            schur.plain = True
            passes = min(passes, budget - schur.passes)
            step = schur.solve_iteratively(right, target, passes)
        self._cg_passes = schur.passes
        return step

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        if self._length is not None:
            self._damping = _damping_after_search(self._damping, self._length)
            return
        gain = (trial.objective - here.objective) * self._stiffness
        gain = namespace(accepted).where(accepted, gain, -math.inf)
        # A gain is of the order of error², so it is lost in rounding at an error of some √eps.
        least_error = 100 * precision(here.psi).eps ** 0.5
        self._damping = _marquardt(self._damping, gain, here.error, least_error)
