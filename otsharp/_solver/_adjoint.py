"""The linear solve behind every derivative."""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array, norm1, ratio, to_host
from ._operator import PlanOperator
from ._schur import Schur, direct_price
from ._settings import Settings

_DIRECT_AT_ONCE = 25  # passes; conjugate gradients seldom take fewer


class Adjoint(NamedTuple):
    x: Array
    averaged: Array  # P x
    error: np.ndarray  # the residual, on the scale that `tol` bounds


def solve_adjoint(
    operator: PlanOperator,
    psi: Array,
    right: Array,
    guess: Array,
    scale: Array,
    settings: Settings,
    noise: Array | float = 0.0,
) -> Adjoint:
    """Solve the Schur system at ``psi``, to ``tol`` times the sum of ``‖right‖₁`` and ``scale``.

    ``scale`` is the change in ``right`` per unit of marginal error. Along directions that the
    plan leaves undetermined, ``guess`` stands. ``noise`` is the rounding error of ``right``.
    """
    xp, tol, eps = operator.xp, settings.tol, operator.limits.eps
    schur = Schur(operator, operator.sweep(psi))
    # In units of the problem's own size, so that no square of a cost overflows or vanishes.
    stiffness, wanted = 1 + operator.rates.columns, schur.here.wanted
    right, scale, noise = schur.consistent(right) / stiffness, scale / stiffness, noise / stiffness
    unit = (scale + norm1(right) + operator.limits.tiny)[:, None]
    right, x, aim = right / unit, guess / unit, tol + noise / unit[:, 0]
    # Below the product's rounding error nothing is left to solve, but that excuses no divergence.
    excusable = eps ** (1 / 3) + 64 * eps * xp.vecdot(wanted, xp.abs(x))
    price = direct_price(operator)
    # Iterate for as long as a direct solve would take, then switch: at most twice the best.
    attempts = [0, 0] if price <= _DIRECT_AT_ONCE else [price, 0] if price < math.inf else []
    for passes in [*attempts, math.inf, math.inf, None]:
        image, averaged = schur(x)
        residual = schur.consistent(right - image)
        target = aim + xp.minimum(16 * eps * xp.vecdot(wanted, xp.abs(x)), excusable)
        error = to_host(tol * ratio(norm1(residual), target))
        budget = settings.max_iter - schur.passes
        if passes is None or budget <= 0 or (error <= tol).all():
            break
        if passes:
            x = x + schur.solve_iteratively(
                residual, 1.2 * settings.aim * target, int(min(passes, budget))
            )
        else:
            x = x + schur.solve_directly(residual, min(1e-3 * tol, 1e-9))
    # A last Jacobi step serves the bins that are too light to show in the residual.
    x = x + ratio(residual, xp.maximum(schur.here.marginal, wanted))
    # Only in a balanced system is the constant free. In another, the caller adds it in closed form.
    mean = xp.vecdot(schur.here.marginal, x)[:, None] if operator.leak else 0.0
    return Adjoint(unit * (x - mean), unit * (ratio(averaged, schur.here.row_sums) - mean), error)
