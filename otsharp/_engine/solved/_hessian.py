"""The Hessian in ``a``, times a direction."""

import numpy as np

from ..._base import COLUMNS, ROWS, Array, Loss, Rounding, finite_or, norm1, ratio
from ._centring import centred
from ._duals import Duals
from ._transport import Transport


def hessian_product(solved: Transport, direction: Array, loss: Loss, rounding: Rounding) -> Array:
    """``direction`` is a change in ``a``, over its total mass."""
    # The direction may reach into empty bins, so they must be among the solver's rows.
    whole = Transport(solved.task, solved.settings, solved.potentials, reduced=False)
    cost = whole.cost
    reg = whole.reg
    xp = whole.xp
    first, second = whole.kappa
    operator, psi, sums, *_ = whole.solved
    g = whole.solved_logs(COLUMNS)
    p, q = sums.wanted
    penalty = whole.task.penalty
    given = whole.task.masses.rows
    sent = direction
    kept = 1.0  # what the direction adds to the plan over its mass; T1 / a
    if penalty:
        kept = xp.exp(whole.kept(ROWS, rounding))
        growth = xp.exp(xp.minimum(whole.growth(ROWS), 500.0))
        sent = direction * growth * ratio(1.0, 1 - whole.lost.rows + 0.0 * p[:, 0])[:, None]

    def mean(vectors: Array) -> Array:
        return whole.average(ROWS, vectors[:, None, :]).rows[:, 0, :]

    # The move of G / reg. Its constant part can be huge, so what follows from it is in closed form.
    right = -cost.reduce(reg, g, w=sent[:, None, :]).columns[:, 0, :]
    size = norm1(sent)
    g_move, _ = whole.solve_linear(right, 0.0, None, size / 100)
    constant = (
        -xp.sum(sent, axis=1, keepdims=True) / (operator.leak * (1 + second)) if penalty else 0.0
    )
    mean_move = mean(g_move)
    if loss == "regularized":
        product = reg * (
            xp.where(direction == 0, 0.0, direction / given) - kept * (mean_move + constant)
        )
        product = product if penalty else centred(product, given > 0)  # like the gradient
    else:
        # Differentiate the adjoint system: its right-hand side moves by δT ⊙ (M - U - V).
        duals = Duals(whole)
        row_move = sent - p * mean_move / (1 + first)
        u = finite_or(duals.on(ROWS), 0.0)
        v = finite_or(duals.on(COLUMNS), 0.0) if penalty else duals.solved.columns
        x, w = xp.stack([g_move, v * g_move], axis=1), xp.stack([row_move, u * row_move], axis=1)
        moved = cost.reduce(reg, g, x, w)
        rows = moved.rows_costed[:, 0, :] - u * moved.rows[:, 0, :] - moved.rows[:, 1, :]
        right = moved.columns_costed[:, 0, :] - v * moved.columns[:, 0, :] - moved.columns[:, 1, :]
        pushed = rows
        total = 0.0
        scale = min(reg, cost.range) * size
        if penalty:
            own = first * finite_or(u - duals.base(ROWS), 0.0)
            other = second * finite_or(v - duals.base(COLUMNS), 0.0)
            fed = own * mean_move + reg * first / (1 + first) * (mean_move + constant)
            drawn = q * (
                (g_move + constant) * ((1 + second) * other + second * reg)
                - constant * other / (1 + first)
            )
            total = xp.vecdot(row_move, own) + xp.sum(drawn, axis=1)
            total += (xp.vecdot(p, fed) - xp.vecdot(q * g_move, other)) / (1 + first)
            pushed = (rows - fed) / (1 + first)
            right = right + drawn
            rows = rows + constant * own
            scale = reg * size
        right = right - operator.push(psi, p * pushed)
        product = kept * (rows - mean(whole.solve_linear(right, total, None, scale)[0]))
        product = product if penalty else centred(product, whole.ordinary(ROWS, u, rounding.eps))
    solved.adjoint_error = np.maximum(whole.adjoint_error, solved.adjoint_error)
    return product
