"""The linear solve behind every derivative."""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array, fetched, from_host, fused, mean_size, namespace, norm1, ratio
from ._operator import PlanOperator
from ._schur import Schur, direct_price
from ._settings import Settings

_DIRECT_AT_ONCE = 25  # passes; conjugate gradients seldom take fewer
_DIVERGED = 1e3  # a residual this many times that of x = 0 is a breakdown, not slow progress


class Adjoint(NamedTuple):
    x: Array
    averaged: Array  # P x
    error: np.ndarray  # the residual, on the scale that `tol` bounds


@fused
def _targets(aim: Array, size: Array, first_size: Array | float, eps: float, root: float) -> Array:
    """Under the product's rounding nothing is left to solve, but that excuses no divergence."""
    return aim + namespace(aim).minimum(16 * eps * size, root + 64 * eps * first_size)


@fused
def _smoothed(x: Array, residual: Array, marginal: Array, wanted: Array) -> Array:
    """A last Jacobi step serves the bins that are too light to show in the residual."""
    return x + ratio(residual, namespace(x).maximum(marginal, wanted))


def solve_adjoint(
    operator: PlanOperator,
    psi: Array,
    right: Array,
    guess: Array | None,
    scale: Array,
    settings: Settings,
    noise: Array | float = 0.0,
) -> Adjoint:
    """Solve the Schur system at ``psi``, to ``tol`` times the sum of ``‖right‖₁`` and ``scale``.

    ``scale`` is the change in ``right`` per unit of marginal error. Along directions that the
    plan leaves undetermined, ``guess`` stands, or 0. ``noise`` is the rounding error of ``right``.
    """
    xp, tol, eps = operator.xp, settings.tol, operator.limits.eps
    schur = Schur(operator, operator.sweep(psi))
    # In units of the problem's own size, so that no square of a cost overflows or vanishes.
    here, right = schur.here, schur.consistent(right)
    unit = (scale + norm1(right) + operator.limits.tiny)[:, None]
    right, aim = right / unit, tol + noise / unit[:, 0]
    if operator.rates.columns:
        unit = unit / (1 + operator.rates.columns) + operator.limits.tiny
    price = direct_price(operator)
    # Iterate for as long as a direct solve would take, then switch: at most twice the best.
    attempts = [0, 0] if price <= _DIRECT_AT_ONCE else [price, 0] if price < math.inf else []
    attempts += [math.inf, math.inf]

    def correction(residual: Array, target: Array, passes: float) -> Array:
        if not passes:
            return schur.solve_directly(residual, min(1e-3 * tol, 1e-9))
        budget = int(min(passes, settings.max_iter - schur.passes))
        return schur.solve_iteratively(residual, 1.2 * settings.aim * target, budget)

    first_size: Array | float = 0.0
    if guess is not None:
        first_size = mean_size(here.wanted, x := guess / unit)
    else:
        # A direct solve must not start on what is only rounding. An iterative one stops by itself.
        x = correction(right, aim, attempts.pop(0)) if attempts[0] else 0.0 * right
    while True:
        image, averaged = schur(x)
        residual = schur.consistent(right - image)
        target = _targets(aim, mean_size(here.wanted, x), first_size, eps, eps ** (1 / 3))
        left, allowed = fetched([norm1(residual), target])
        error, broken = tol * left / allowed, ~(left < _DIVERGED)
        if broken.any() and schur.preconditioned:
            # Start those items again, by the plain method, whose steps cannot overflow.
            schur = schur.unpreconditioned()
            x, first_size = xp.where(from_host(broken, x)[:, None], 0.0, x), 0.0
            attempts = [0, 0, math.inf] if price < math.inf else [math.inf, math.inf]
            continue
        if not attempts or schur.passes >= settings.max_iter or (error <= tol).all():
            break
        x = x + correction(residual, target, attempts.pop(0))
    error[broken] = math.nan
    x, averaged = _smoothed(x, residual, here.marginal, here.wanted), ratio(averaged, here.row_sums)
    # Only in a balanced system is the constant free. In another, the caller adds it in closed form.
    if operator.leak:
        mean = xp.vecdot(here.marginal, x)[:, None]
        x, averaged = x - mean, averaged - mean
    return Adjoint(unit * x, unit * averaged, error)
