"""The Hessian in ``a``, times a direction."""

import numpy as np

from .._base import COLUMNS, ROWS, Array, Loss, finite_or, norm1
from ._centring import centred
from ._duals import Duals
from ._transport import Transport


def hessian_product(solved: Transport, direction: Array, loss: Loss, eps: float) -> Array:
    # The direction may reach into empty bins, so they must be among the solver's rows.
    cost, masses, reg, xp = solved.cost, solved.masses, solved.reg, solved.xp
    whole = Transport(cost, masses, reg, solved.settings, solved.potentials, reduced=False)
    a, g, size = masses.rows, whole.solved_logs(COLUMNS), norm1(direction)

    def mean(vectors: Array) -> Array:
        return whole.average(ROWS, vectors[:, None, :]).rows[:, 0, :]

    right = -cost.reduce(reg, g, w=direction[:, None, :]).columns[:, 0, :]
    g_move, _ = whole.solve_linear(right, 0.0 * right, size / 100)
    mean_move = mean(g_move)
    if loss == "regularized":
        # Centred over the bins with mass, like the gradient.
        product = reg * centred(xp.where(direction == 0, 0.0, direction / a) - mean_move, a > 0)
    else:
        # Differentiate the adjoint system: its right-hand side moves by δT ⊙ (M - u - v).
        duals, row_move = Duals(whole), direction - a * mean_move
        u, v = finite_or(duals.on(ROWS), 0.0), duals.solved.columns
        x, w = xp.stack([g_move, v * g_move], axis=1), xp.stack([row_move, u * row_move], axis=1)
        sums = cost.reduce(reg, g, x, w)
        rows = sums.rows_costed[:, 0, :] - u * sums.rows[:, 0, :] - sums.rows[:, 1, :]
        columns = sums.columns_costed[:, 0, :] - v * sums.columns[:, 0, :] - sums.columns[:, 1, :]
        right = columns - whole.solved.operator.push(whole.solved.psi, rows)
        second, _ = whole.solve_linear(right, 0.0 * right, min(reg, cost.spread) * size)
        product = centred(rows - mean(second), whole.ordinary(ROWS, u, eps))
    solved.adjoint_error = np.maximum(whole.adjoint_error, solved.adjoint_error)
    return product
