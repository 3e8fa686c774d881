"""The Hessian in ``a`` or ``b``, times a direction: differentiate the plan, then the adjoint.

The symbols are those of `_duals`. Adding ``sent`` to the rows moves G by dG, where S dG = -Pᵀ sent,
and the plan by dT = P ⊙ (d_rows_i + p_i dG_j). That gives the regularized loss's product. The sharp
one's is the move of the duals, which solves their system with dT ⊙ (M - U - V) on the right.

If the problem is unbalanced, dG has a constant part of the size of 1 / κ. It is kept apart, and all
that follows from it is in closed form, so that no linear solve loses digits to it.
"""

from dataclasses import replace

import numpy as np

from ..._base.arrays import finite_or, norm1, ratio
from ..._base.libraries import Rounding
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Side
from ..._costs import oriented
from ..._solver import Penalty
from .._centring import centred
from ._duals import Duals, solve_duals
from ._transport import Transport, solve_transport


def _led_by(solved: Transport, side: Side) -> Transport:
    """With ``side`` as the solver's rows, empty bins included, since a direction may fill them."""
    if side is solved.leading is ROWS and all(support.whole for support in solved.supports):
        return solved
    problem, penalty = solved.problem, solved.penalty
    problem = replace(
        problem,
        cost=oriented(problem.cost, side),
        masses=problem.masses.oriented(side),
        penalty=penalty and Penalty(penalty.rho.oriented(side), penalty.forbids),
    )
    start = solved.start.oriented(side)
    return solve_transport(problem, solved.settings, start, as_it_is=True)


def _is_even(whole: Transport) -> bool:
    """Whether the stored kernel is right for every bin, which saves a pass over the cost."""
    return not whole.penalty and all(map(whole.all_heavy, SIDES))


def _mean(whole: Transport, x: Array) -> Array:
    """``P x``."""
    operator, psi = whole.fit.operator, whole.fit.psi
    return operator.mean(psi, x) if _is_even(whole) else whole.mean(ROWS, x)


def _pushed(whole: Transport, w: Array) -> Array:
    """``Pᵀ w``."""
    operator, psi = whole.fit.operator, whole.fit.psi
    if not _is_even(whole):
        sums = whole.cost.reduce(whole.reg, whole.solved_logs(COLUMNS), w=w[:, None, :])
        return sums.columns[:, 0, :]
    operator.sweep(psi)  # which builds the kernel
    return operator.push(psi, w, roughly=True)


def hessian_product(
    solved: Transport, side: Side, direction: Array, loss: str, rounding: Rounding
) -> Array:
    """``direction`` is a change in that side's masses, over their total. Below they are ``a``."""
    whole = _led_by(solved, side)
    xp, penalty, a = whole.xp, whole.penalty, whole.problem.masses.rows.shares
    sent, kept, constant = direction, 1.0, 0.0  # `kept` is the rows' marginal over a
    if penalty:
        kept = xp.exp(whole.log_marginal_ratio(ROWS, rounding))
        growth = xp.exp(xp.minimum(whole.growth(ROWS), 500.0))
        sent = (
            direction * growth * ratio(1.0, 1 - whole.reduction.lost.rows + 0.0 * a[:, 0])[:, None]
        )
        leak = whole.fit.operator.leak * (1 + whole.kappa.columns)
        constant = -xp.sum(sent, axis=1, keepdims=True) / leak
    dg = whole.solve_linear(-_pushed(whole, sent), 0.0, None, norm1(sent) / 100, 0.0).columns
    if loss == "regularized":
        entropy = xp.where(direction == 0, 0.0, direction / a)
        product = whole.reg * (entropy - kept * (_mean(whole, dg) + constant))
        counted = a > 0
    else:
        duals = solve_duals(whole)
        product = kept * _move_of_duals(whole, duals, sent, dg, constant)
        counted = penalty or whole.ordinary(ROWS, finite_or(duals.on(ROWS), 0.0), rounding.eps)
    solved.adjoint_error = np.maximum(whole.adjoint_error, solved.adjoint_error)
    return product if penalty else centred(product, counted)  # like the gradient


def _move_of_duals(
    whole: Transport, duals: Duals, sent: Array, dg: Array, constant: Array
) -> Array:
    xp, reg, penalty = whole.xp, whole.reg, whole.penalty
    kappa_a, kappa_b = whole.kappa
    p, q = whole.fit.sums.wanted
    mean_dg = _mean(whole, dg)
    d_rows = sent - p * mean_dg / (1 + kappa_a)
    u = finite_or(duals.on(ROWS), 0.0)
    v = finite_or(duals.on(COLUMNS), 0.0) if penalty else duals.on_supports.columns
    # The sums of dT ⊙ (M - U - V). The terms that are left out are 0 by the adjoint's equations,
    x, w = xp.stack([dg, v * dg], axis=1), xp.stack([d_rows, u * d_rows], axis=1)
    sums = whole.cost.reduce(reg, whole.solved_logs(COLUMNS), x, w)
    rows = sums.rows_costed[:, 0, :] - u * sums.rows[:, 0, :] - sums.rows[:, 1, :]
    right = sums.columns_costed[:, 0, :] - v * sums.columns[:, 0, :] - sums.columns[:, 1, :]
    eliminated, total = rows, 0.0
    if penalty:  # or else κ u and κ v, beside the move of those equations' own terms in κ
        kappa_u = kappa_a * finite_or(u - duals.base(ROWS), 0.0)
        kappa_v = kappa_b * finite_or(v - duals.base(COLUMNS), 0.0)
        on_rows = kappa_u * mean_dg + reg * kappa_a / (1 + kappa_a) * (mean_dg + constant)
        on_columns = (dg + constant) * ((1 + kappa_b) * kappa_v + kappa_b * reg)
        on_columns = q * (on_columns - constant * kappa_v / (1 + kappa_a))
        total = xp.vecdot(d_rows, kappa_u) + xp.sum(on_columns, axis=1)
        total += (xp.vecdot(p, on_rows) - xp.vecdot(q * dg, kappa_v)) / (1 + kappa_a)
        eliminated = (rows - on_rows) / (1 + kappa_a)
        rows, right = rows + constant * kappa_u, right + on_columns
    right = right - _pushed(whole, p * eliminated)
    scale = (reg if penalty else min(reg, whole.cost.range)) * norm1(sent)
    return rows - _mean(whole, whole.solve_linear(right, total, None, scale, 0.0).columns)
