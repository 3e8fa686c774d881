"""A short way to the whole-problem kernel, for one small problem in NumPy.

It only ever answers for input that the long way would accept as it stands. Anything else, from a
bad value to an empty bin or an unfinished solve, is left to the long way and its messages.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._backends import Matrix, WholeOptions, choose_backend
from .._base import ROWS, Array, Loss, Pair, Rounding, Side
from .._costs import COST, WHOLE, Operand
from .._inputs import MASSES, MAX_ITER, Arguments, Options
from .._solver import aim_for
from ._transport import facing_side

_FLOATS = {np.dtype("d"): Rounding(2.0**-52), np.dtype("f"): Rounding(2.0**-23)}


def short_way(
    loss: Loss, wrt: Sequence[Operand], arguments: Arguments, options: Options
) -> list[Array] | None:
    arrays = arguments.arrays
    if (
        type(cost := arrays.get(COST)) is not np.ndarray
        or cost.ndim != 2
        or not 0 < cost.size <= WHOLE
    ):
        return None
    reg, tol, max_iter, name, progress, unbalanced, relative = options = options.checked()
    rounding, steps = _FLOATS.get(cost.dtype), choose_backend(name, cost).steps
    special = (
        progress or unbalanced or relative or loss == "divergence" or arguments.result_rounding
    )
    if (
        special
        or not (reg and rounding and steps)
        or not {*arrays, *wrt} <= {*MASSES, COST}
        or COST in wrt
    ):
        return None
    shares, totals = [], []
    for key, size in zip(MASSES, cost.shape):
        if (given := arrays.get(key)) is None:
            given = np.full(size, 1 / size)
        elif type(given) is not np.ndarray or given.shape != (size,) or given.dtype != cost.dtype:
            return None
        if not (
            1e-30 < (total := float(np.add.reduce(given, dtype=float))) < 1e30
            and given.min() > 1e-7 * total
        ):
            return None
        shares.append(np.divide(given, total, dtype=float)[None])
        totals.append(total)
    mass, lowest, highest = totals[0], float(cost.min()), float(cost.max())
    if not (
        abs(mass - totals[1]) < 1e-5 * mass
        and 1e-3 < (highest - lowest) / reg < 1e7
        and max(-lowest, highest, reg) * max(mass, 1) < 1e30
    ):
        return None
    tol, max_iter, side = options.tol_for(rounding), max_iter or MAX_ITER, facing_side(*cost.shape)
    adjoint = max_iter if wrt and loss == "sharp" else 0
    source, (a, b) = (
        Matrix((cost if side is ROWS else cost.T)[None], np.array([lowest])),
        Pair(*shares).facing(side),
    )
    whole = WholeOptions(1 / reg, tol, aim_for(tol), max_iter, 0, 0, 0, 0, False, False, adjoint)
    rows, columns, numbers = (x[:, 0] for x in steps.solve_whole(source, a, b, None, None, whole))
    _, error, costs, residual = numbers.tolist()
    # A light column may be further off than the long way lets its gradient be.
    if not max(error, rounding.eps / 2) <= tol >= residual or (
        loss != "sharp" and error > 1e-4 * b.min()
    ):
        return None
    if loss == "sharp":
        duals, worth = Pair(rows[2] - rows[1] - rows[3], columns[0] + columns[3]), costs
    else:
        duals = Pair(np.log(a[0]) - rows[1], np.log(b[0]) + columns[0])
        worth = a[0] @ duals.rows + b[0] @ duals.columns + math.log(mass) - 1
    found = (duals.facing(side).on(cast(Side, key.side)) for key in wrt)
    gradients = ((reg * (x - np.add.reduce(x) / len(x))).astype(cost.dtype) for x in found)
    return [cost.dtype.type(mass * (reg * worth + lowest)), *gradients]
