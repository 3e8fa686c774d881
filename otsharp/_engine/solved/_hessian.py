"""The Hessian in ``a``, times a direction: differentiate the plan, and then the adjoint's system.

The symbols are those of `_duals`. Adding ``sent`` to the rows moves G by dG, where S dG = -Pᵀ sent,
and the plan by dT = P ⊙ (d_rows_i + p_i dG_j). That gives the regularized loss's product. The sharp
one's is the move of the duals, which solves their system with dT ⊙ (M - U - V) on the right.

If the problem is unbalanced, dG has a constant part of the size of 1 / κ. It is kept apart, and all
that follows from it is in closed form, so that no linear solve loses digits to it.
"""

import numpy as np

from ..._base.arrays import finite_or, norm1, ratio
from ..._base.libraries import Rounding
from ..._base.types import COLUMNS, ROWS, Array, Loss
from ._centring import centred
from ._duals import Duals
from ._transport import Transport


def hessian_product(solved: Transport, direction: Array, loss: Loss, rounding: Rounding) -> Array:
    """``direction`` is a change in ``a``, over its total mass."""
    # The direction may reach into empty bins, so they must be among the solver's rows.
    whole = Transport(solved.task, solved.settings, solved.potentials, reduced=False)
    xp, penalty, a = whole.xp, whole.task.penalty, whole.task.masses.rows
    sent, kept, constant = direction, 1.0, 0.0  # `kept` is the rows' marginal over a
    if penalty:
        kept = xp.exp(whole.kept(ROWS, rounding))
        growth = xp.exp(xp.minimum(whole.growth(ROWS), 500.0))
        sent = direction * growth * ratio(1.0, 1 - whole.lost.rows + 0.0 * a[:, 0])[:, None]
        leak = whole.solved.operator.leak * (1 + whole.kappa.columns)
        constant = -xp.sum(sent, axis=1, keepdims=True) / leak
    pushed = whole.cost.reduce(whole.reg, whole.solved_logs(COLUMNS), w=sent[:, None, :]).columns
    dg = whole.solve_linear(-pushed[:, 0, :], 0.0, None, norm1(sent) / 100, 0.0).columns
    if loss == "regularized":
        entropy = xp.where(direction == 0, 0.0, direction / a)
        product = whole.reg * (entropy - kept * (whole.mean(ROWS, dg) + constant))
        counted = a > 0
    else:
        duals = Duals(whole)
        product = kept * _move_of_duals(whole, duals, sent, dg, constant)
        counted = penalty or whole.ordinary(ROWS, finite_or(duals.on(ROWS), 0.0), rounding.eps)
    solved.adjoint_error = np.maximum(whole.adjoint_error, solved.adjoint_error)
    return product if penalty else centred(product, counted)  # like the gradient


def _move_of_duals(
    whole: Transport, duals: Duals, sent: Array, dg: Array, constant: Array
) -> Array:
    xp, reg, penalty = whole.xp, whole.reg, whole.task.penalty
    kappa_a, kappa_b = whole.kappa
    p, q = whole.solved.sums.wanted
    mean_dg = whole.mean(ROWS, dg)
    d_rows = sent - p * mean_dg / (1 + kappa_a)
    u = finite_or(duals.on(ROWS), 0.0)
    v = finite_or(duals.on(COLUMNS), 0.0) if penalty else duals.solved.columns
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
    right = right - whole.solved.operator.push(whole.solved.psi, p * eliminated)
    scale = (reg if penalty else min(reg, whole.cost.range)) * norm1(sent)
    return rows - whole.mean(ROWS, whole.solve_linear(right, total, None, scale, 0.0).columns)
