"""The linear solve behind every derivative: S x = right, for the solution's `Schur` complement.

It is iterative refinement (Wilkinson 1963): compute the true residual, solve for it by the cheapest
means, and repeat. So neither a direct solve's ridge nor a preconditioner leaves a bias, and a
breakdown of either is seen. The kernels' versions are `adjoint` in ``source/schur.py`` and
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
# The ridge of a direct solve is this share of tol, up to a limit. It keeps the matrix regular, and
# is small enough that one refinement removes its bias.
_RIDGE_SHARE = 1e-3
_MOST_RIDGE = 1e-9
# An attempt is described by the passes that conjugate gradients may take, or by this.
_DIRECT = 0


class Adjoint(NamedTuple):
    x: Array  # (m)
    averaged: Array  # (n): P x
    error: np.ndarray  # the residual, on the scale that `tol` bounds. NaN after a breakdown


@fused
def _targets(tol: Array, size: Array, guess_size: Array | float, eps: float, cap: float) -> Array:
    """The residual to reach: ``tol``, plus the rounding error of S x for an x of this ``size``.

    The second part is capped, or an x that diverges would raise its own target.
    """
    return tol + namespace(tol).minimum(16 * eps * size, cap + 64 * eps * guess_size)


@fused
def _jacobi(x: Array, residual: Array, marginal: Array, wanted: Array) -> Array:
    """One step of Jacobi's method. It corrects bins that are too light to show in the residual."""
    return x + ratio(residual, namespace(x).maximum(marginal, wanted))


def _attempts(direct_passes: float) -> list[float]:
    """The solves to try in turn, if a direct one takes as long as ``direct_passes`` passes.

    Iterating for that long and then solving directly takes at most twice the time of the better.
    """
    if direct_passes <= _LEAST_CG:
        return [_DIRECT, _DIRECT, math.inf, math.inf]
    if direct_passes < math.inf:
        return [direct_passes, _DIRECT, math.inf, math.inf]
    return [math.inf, math.inf]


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
    xp = operator.xp
    tol = settings.tol
    eps = operator.limits.eps
    here = operator.sweep(psi)
    schur = Schur(operator, here)

    # Work in units of the problem's own size, so that no square of a cost overflows or vanishes.
    right = schur.consistent(right)
    unit = (scale + norm1(right) + operator.limits.tiny)[:, None]
    right = right / unit
    noisy_tol = tol + noise / unit[:, 0]
    if operator.kappa.columns:
        # An unbalanced problem's matrix is 1 + kappa times S.
        unit = unit / (1 + operator.kappa.columns) + operator.limits.tiny
    attempts = _attempts(operator.direct_passes)

    def correction(residual: Array, target: Array) -> Array:
        """Solve for the residual, using up the next attempt."""
        passes = attempts.pop(0)
        if passes == _DIRECT:
            return schur.solve_directly(residual, ridge=min(_RIDGE_SHARE * tol, _MOST_RIDGE))
        target = tuning.RESIDUAL_SLACK * settings.stop_share * target
        budget = int(min(passes, settings.max_iter - schur.passes))
        return schur.solve_iteratively(residual, target, budget)

    guess_size: Array | float = 0.0
    if guess is not None:
        x = guess / unit
        guess_size = mean_size(here.wanted, x)
    elif attempts[0] == _DIRECT:
        # Look at the residual first, since a direct solve would amplify one that is only rounding.
        x = 0.0 * right
    else:
        x = correction(right, noisy_tol)

    while True:
        image, averaged = schur(x)
        residual = schur.consistent(right - image)
        target = _targets(noisy_tol, mean_size(here.wanted, x), guess_size, eps, eps ** (1 / 3))
        error, allowed = fetched([norm1(residual), target])
        broken = ~(error < _DIVERGED)  # true of NaN too
        if broken.any() and not schur.plain:
            # Start those items again, directly if possible and with no preconditioner if not.
            operator.cost.backend.note("fallbacks", "plain adjoint")
            x = xp.where(from_host(broken, x)[:, None], 0.0, x)
            schur.plain = True
            guess_size = 0.0
            attempts = _attempts(0 if operator.direct_passes < math.inf else math.inf)
        elif not attempts or schur.passes >= settings.max_iter or (error <= allowed).all():
            break
        else:
            x = x + correction(residual, target)

    x = _jacobi(x, residual, here.marginal, here.wanted)
    averaged = ratio(averaged, here.row_sums)
    if operator.leak:
        # An unbalanced system fixes the constant in x, and the caller adds it in closed form.
        mean = xp.vecdot(here.marginal, x)[:, None]
        x = x - mean
        averaged = averaged - mean
    return Adjoint(
        x=unit * x,
        averaged=unit * averaged,
        error=np.where(broken, math.nan, tol * error / allowed),
    )
