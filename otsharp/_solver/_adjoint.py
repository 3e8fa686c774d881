"""The linear solve behind every derivative: S x = right, for the solution's `Schur` complement.

It is iterative refinement (Wilkinson 1963): compute the true residual, solve for it by the cheapest
means, and repeat. So neither a direct solve's ridge nor a preconditioner leaves a bias, and a
breakdown of either is seen. The kernels' versions are `adjoint` in ``source/whole.py`` and
``cuda/whole.cu``.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends import tuning
from .._base.arrays import from_host, fused, mean_size, namespace, norm1, ratio
from .._base.fetcher import fetched
from .._base.types import Array
from ._iterates import Settings
from ._operator import PlanOperator
from ._schur import Schur

_LEAST_CG = 25  # passes; conjugate gradients seldom take fewer
_DIVERGED = 1e3  # a residual this many times that of x = 0 is a breakdown, not slow progress
_DIRECT = 0  # in a list of attempts, each of which is otherwise the passes that it may iterate


class Adjoint(NamedTuple):
    x: Array  # (m)
    averaged: Array  # (n): P x
    error: np.ndarray  # the residual, on the scale that `tol` bounds. NaN after a breakdown


@fused
def _targets(asked: Array, size: Array, guess_size: Array | float, eps: float, cap: float) -> Array:
    """Under the rounding of S x nothing is left to solve, but that excuses no x that diverges."""
    return asked + namespace(asked).minimum(16 * eps * size, cap + 64 * eps * guess_size)


@fused
def _jacobi(x: Array, residual: Array, marginal: Array, wanted: Array) -> Array:
    """A last step of Jacobi's serves the bins that are too light to show in the residual."""
    return x + ratio(residual, namespace(x).maximum(marginal, wanted))


def _attempts(direct_passes: float) -> list[float]:
    """Iterate for as long as a direct solve would take, then change: at most twice the best."""
    if direct_passes <= _LEAST_CG:
        return [_DIRECT, _DIRECT, math.inf, math.inf]
    return [direct_passes, _DIRECT] * (direct_passes < math.inf) + [math.inf, math.inf]


def solve_adjoint(
    operator: PlanOperator,
    psi: Array,
    right: Array,
    guess: Array | None,
    scale: Array,
    settings: Settings,
    noise: Array | float = 0.0,
) -> Adjoint:
    """Solve at ``psi``, to a residual of ``tol`` times the sum of ``‖right‖₁`` and ``scale``.

    ``scale`` is the change in ``right`` per unit of marginal error. Along directions that the plan
    leaves undetermined, x is ``guess``, or 0. ``noise`` is the rounding error of ``right``.
    """
    xp, tol, eps = operator.xp, settings.tol, operator.limits.eps
    here = operator.sweep(psi)
    schur = Schur(operator, here)
    # In units of the problem's own size, so that no square of a cost overflows or vanishes.
    right = schur.consistent(right)
    unit = (scale + norm1(right) + operator.limits.tiny)[:, None]
    right = right / unit
    asked = tol + noise / unit[:, 0]
    if operator.kappa.columns:  # by which an unbalanced system is larger than S
        unit = unit / (1 + operator.kappa.columns) + operator.limits.tiny
    attempts = _attempts(operator.direct_passes)

    def refine(residual: Array, target: Array) -> Array:
        if (passes := attempts.pop(0)) == _DIRECT:
            return schur.solve_directly(residual, ridge=min(1e-3 * tol, 1e-9))
        target = tuning.RESIDUAL_SLACK * settings.stop_share * target
        budget = int(min(passes, settings.max_iter - schur.passes))
        return schur.solve_iteratively(residual, target, budget)

    guess_size: Array | float = 0.0
    if guess is not None:
        x = guess / unit
        guess_size = mean_size(here.wanted, x)
    else:
        # A direct solve must not start on what is only rounding. An iterative one stops by itself.
        x = 0.0 * right if attempts[0] == _DIRECT else refine(right, asked)
    while True:
        image, averaged = schur(x)
        residual = schur.consistent(right - image)
        target = _targets(asked, mean_size(here.wanted, x), guess_size, eps, eps ** (1 / 3))
        left, allowed = fetched([norm1(residual), target])
        broken = ~(left < _DIVERGED)
        if broken.any() and not schur.plain:
            operator.cost.backend.note("fallbacks", "plain adjoint")
            x = xp.where(from_host(broken, x)[:, None], 0.0, x)
            schur.plain, guess_size = True, 0.0
            attempts = _attempts(0 if operator.direct_passes < math.inf else math.inf)
        elif not attempts or schur.passes >= settings.max_iter or (left <= allowed).all():
            break
        else:
            x = x + refine(residual, target)
    x = _jacobi(x, residual, here.marginal, here.wanted)
    averaged = ratio(averaged, here.row_sums)
    # Only in a balanced system is the constant free. In another, the caller adds it in closed form.
    if operator.leak:
        mean = xp.vecdot(here.marginal, x)[:, None]
        x, averaged = x - mean, averaged - mean
    return Adjoint(unit * x, unit * averaged, np.where(broken, math.nan, tol * left / allowed))
