"""A short way to the whole-problem kernel, for one small problem in NumPy or a batch in CuPy.

It only ever answers for input that the long way would accept as it stands. Anything else, from a
bad value to an empty bin or an unfinished solve, is left to the long way and its messages.
"""

from collections.abc import Sequence
from typing import cast

import array_api_compat as compat
import numpy as np

from ..._backends import Backend, Matrix, WholeColumns, WholeOptions, WholeRows, choose_backend
from ..._base.arrays import from_host, full, namespace, to_host
from ..._base.libraries import Rounding
from ..._base.types import ROWS, Array, Loss, Pair, Side
from ..._costs import COST, Operand
from ..._inputs import MASSES, MAX_ITER, Arguments, Options
from ..._solver import stop_share_for
from ..solved._transport import solver_rows

_FLOATS = {np.dtype("d"): Rounding(2.0**-52), np.dtype("f"): Rounding(2.0**-23)}


def short_way(
    loss: Loss, wrt: Sequence[Operand], arguments: Arguments, options: Options
) -> list[Array] | None:
    arrays = arguments.arrays
    cost = cast(Array, arguments.arrays.get(COST))
    # On the CPU a batch hides the long way's overhead. On a GPU that is hundreds of launches.
    on_host = type(cost) is np.ndarray
    if not (cost.ndim == 2 if on_host else compat.is_cupy_array(cost) and 2 <= cost.ndim <= 3):
        return None
    options = options.checked()
    special = options.progress or options.unbalanced or options.relative or loss == "divergence"
    if special or arguments.result_rounding or not options.reg or cost.dtype not in _FLOATS:
        return None
    if not cost.size or not {*arrays, *wrt} <= {*MASSES, COST} or COST in wrt:
        return None
    for key, size in zip(MASSES, cost.shape[-2:]):
        if (x := arrays.get(key)) is None:
            if key in wrt and cost.ndim > 2:  # whose gradient is summed over the batch
                return None
            continue
        alike = type(x) is type(cost) and (x.dtype, x.device) == (cost.dtype, cost.device)
        if not (alike and x.shape == (*cost.shape[:-2], size)):
            return None
    backend = choose_backend(options.backend, cost)
    small = backend.policy.takes_whole(cost.shape[-2] * cost.shape[-1], 1, shared=False)
    if not (backend.steps and small) or on_host != (backend.receive is to_host):
        return None
    masses = Pair(*map(arrays.get, MASSES))
    if on_host:
        return _answer(backend, loss, wrt, masses, cost, options)
    with backend.scope(cost), np.errstate(all="ignore"):
        return _answer(backend, loss, wrt, masses, cost, options)


def _fetched(numbers: Array) -> Array:
    """Floats for NumPy's one item, which are quicker than its arrays."""
    if type(numbers[0]) is np.ndarray:
        return [x.item() for x in numbers]
    xp = namespace(numbers[0])
    return to_host(xp.stack(numbers) if isinstance(numbers, list) else numbers)


def _all(holds: Array) -> bool:
    return holds if type(holds) is bool else bool(holds.all())


def _answer(
    backend: Backend,
    loss: Loss,
    wrt: Sequence[Operand],
    given: Pair[Array],
    cost: Array,
    options: Options,
) -> list[Array] | None:
    xp = namespace(cost)
    batch = cost.shape[:-2]
    dtype = cost.dtype
    reg = cast(float, options.reg)
    cost = cost if batch else cost[None]
    offset = xp.astype(xp.min(cost, axis=(1, 2)), xp.float64, copy=False)
    masses = [
        full((len(cost), size), 1 / size, offset) if x is None else x.reshape(-1, size)
        for x, size in zip(given, cost.shape[1:])
    ]
    sums = [xp.sum(x, axis=1, dtype=xp.float64) for x in masses]
    ends = [offset, xp.max(cost, axis=(1, 2)), *(xp.min(x, axis=1) for x in masses)]
    mass, other, lowest, highest, *lightest = _fetched([*sums, *ends])
    fits = (mass > 1e-30) & (abs(mass - other) < 1e-5 * mass)
    fits &= (lightest[0] > 1e-7 * mass) & (lightest[1] > 1e-7 * mass)
    fits &= (highest - lowest > 1e-3 * reg) & (highest - lowest < 1e7 * reg)
    if not _all(fits & ((abs(lowest) + abs(highest) + reg + 1) * (mass + 1) < 1e30)):
        return None

    rounding = _FLOATS[dtype]
    side = solver_rows(*cost.shape[1:])
    tol = options.tol_for(rounding)
    max_iter = options.max_iter or MAX_ITER
    adjoint = max_iter if wrt and loss == "sharp" else 0
    whole = WholeOptions(1 / reg, tol, stop_share_for(tol), max_iter, adjoint=adjoint)
    a, b = Pair(*(x / total[:, None] for x, total in zip(masses, sums))).oriented(side)
    assert backend.steps is not None
    source = Matrix(cost if side is ROWS else cost.mT, offset)
    *vectors, numbers = backend.steps.solve_whole(source, a, b, None, None, whole)
    rows, columns = WholeRows(*vectors[0]), WholeColumns(*vectors[1])
    backend.note(("route", "whole-problem kernel", 0))
    _, error, unit_value, residual = _fetched(numbers)
    done = (error <= tol) & (residual <= tol) & (rounding.eps / 2 <= tol)
    # A light column may be further off than the long way lets its gradient be.
    if not _all(done & ((loss == "sharp") | (error * mass <= 1e-4 * lightest[side is ROWS]))):
        return None

    if loss == "sharp":
        duals = Pair(rows.excess - rows.log_sums - rows.averaged, columns.psi + columns.adjoint)
    else:
        duals = Pair(xp.log(a) - rows.log_sums, xp.log(b) + columns.psi)
        unit_value = (
            to_host(xp.vecdot(a, duals.rows) + xp.vecdot(b, duals.columns)) + np.log(mass) - 1
        )
    value = np.asarray(mass * (reg * unit_value + lowest), dtype).reshape(batch)
    found = (duals.oriented(side).on(cast(Side, key.side)) for key in wrt)
    centred = (reg * (x - xp.sum(x, axis=1, keepdims=True) / x.shape[1]) for x in found)
    gradients = (x.astype(dtype, copy=False).reshape(*batch, -1) for x in centred)
    return [value[()] if type(cost) is np.ndarray else from_host(value, cost), *gradients]
