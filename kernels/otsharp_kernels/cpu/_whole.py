"""Solve, check and differentiate one small problem at a time, all of it in the cache."""

import math

import numpy as np
from numba import types

from .._types import Array, Value
from ._compile import kernel, reads, writes
from ._lanes import WIDTH, at, get, if_less, larger, largest, load, put, row, splat, total
from ._routines import routine
from ._rows import HUGE, SOURCE, cost_row, offset_of
from ._vectors import (
    ANCHOR,
    BASE,
    BUSY,
    COLUMN_VECTORS,
    COLUMNS,
    DEADLINE,
    DEPTH,
    DONE,
    DRIFTED,
    ENERGY,
    EPS,
    ERROR,
    FAINT,
    FIRST,
    FRESH,
    GAIN,
    HEAD,
    LEFT,
    LOGS,
    MARGINAL,
    MASS,
    MILESTONE,
    MOVE,
    NEXT,
    OUT,
    PASSES,
    PSI,
    RESIDUAL,
    ROW_LOGS,
    ROW_MASS,
    ROW_SHARE,
    ROW_VECTORS,
    SCALING,
    SECOND,
    SEEN,
    SHIFT,
    SOLUTION,
    SPARE,
    SQUARE,
    STATUS,
    STEP,
    STOOD,
    TARGET,
    TINY,
    TRUST,
    WEIGHTS,
    aim,
    anderson,
    column,
    combine,
    copy,
    descend,
    dot,
    eliminate,
    exponentials,
    judge,
    logarithms,
    padded,
    restart,
    settle,
    state_size,
    turn,
    weigh_rows,
)

_COOLING, _EASY, _ROUGH = 4.0, 128.0, 2e-2  # as the generic solver anneals
_NEWTON_AT_ONCE = 12  # passes; Newton leads where a direct solve is this cheap
_WARM_UP = 12  # plain sweeps before it does


def scratch_size(n: int, m: int) -> int:
    n, m = padded(n), padded(m)
    return state_size(m, DEPTH) + ROW_VECTORS * n + 2 * n * m + m * m + 2 * m


@routine
def _times(matrix: Value, v: Value, out: Value, n: int, m: int) -> None:
    for i in range(0, n, 4):
        first = at(matrix, i * m)
        d0 = d1 = d2 = d3 = splat(0.0)
        for j in range(0, m, WIDTH):
            lanes = get(v, j)
            d0, d1 = d0 + get(first, j) * lanes, d1 + get(first, j + m) * lanes
            d2, d3 = d2 + get(first, j + 2 * m) * lanes, d3 + get(first, j + 3 * m) * lanes
        out[i], out[i + 1], out[i + 2], out[i + 3] = total(d0), total(d1), total(d2), total(d3)


@routine
def _times_transposed(matrix: Value, w: Value, out: Value, n: int, m: int) -> None:
    for i in range(0, n, 4):
        first, w0, w1, w2, w3 = at(matrix, i * m), w[i], w[i + 1], w[i + 2], w[i + 3]
        for j in range(0, m, WIDTH):
            lanes = get(first, j) * w0 + get(first, j + m) * w1
            lanes += get(first, j + 2 * m) * w2 + get(first, j + 3 * m) * w3
            put(out, j, get(out, j) + lanes if i else lanes)


@routine
def _absorb(s: Value, r: Value, costs: Value, rate: float, n: int, m: int) -> None:
    """The kernel at psi and at ``rate`` over reg. It follows the costs in memory."""
    g, psi = column(s, NEXT, m), column(s, PSI, m)
    logarithms(g, column(s, MASS, m), -np.inf, m)
    combine(g, 1.0, g, 1.0, psi, m)
    combine(column(s, ANCHOR, m), 1.0, psi, 0.0, psi, m)
    for i in range(n):
        entries = at(costs, (n + i) * m)
        combine(entries, 1.0, g, -rate, at(costs, i * m), m)
        top = exponentials(entries, entries, m)[0]
        # A row with nowhere to go is empty. The floor keeps products of entries normal.
        r[SHIFT * n + i], floor = (top, 1e-130) if top > -1e290 else (0.0, 2.0)
        for j in range(0, m, WIDTH):
            put(entries, j, if_less(floor, get(entries, j), get(entries, j), 0.0))
    restart(s, r, n, m)


@routine
def _sweep(s: Value, r: Value, matrix: Value, n: int, m: int) -> None:
    _times(matrix, column(s, SCALING, m), r, n, m)
    weigh_rows(s, r, n)
    _times_transposed(matrix, at(r, WEIGHTS * n), column(s, COLUMNS, m), n, m)
    judge(s, m)


@routine
def _solve_directly(
    s: Value, r: Value, matrix: Value, slack: float, right: Value, n: int, m: int
) -> None:
    """The Schur system of the last sweep, in place, with a share ``slack`` of its diagonal."""
    system, scaling, weights = at(matrix, n * m), column(s, SCALING, m), at(r, SPARE * n)
    for i in range(0, n, WIDTH):
        put(weights, i, if_less(0.0, get(r, i), get(r, WEIGHTS * n + i) / get(r, i), 0.0))
    for k in range(0, m, 4):
        for j in range(k // WIDTH * WIDTH, m, WIDTH):
            d0 = d1 = d2 = d3 = splat(0.0)
            for i in range(n):
                entries = at(matrix, i * m)
                lanes = get(entries, j) * weights[i]
                d0, d1 = d0 + lanes * entries[k], d1 + lanes * entries[k + 1]
                d2, d3 = d2 + lanes * entries[k + 2], d3 + lanes * entries[k + 3]
            lanes = get(scaling, j) * (slack - 1)
            put(system, k * m + j, d0 * lanes * scaling[k])
            put(system, (k + 1) * m + j, d1 * lanes * scaling[k + 1])
            put(system, (k + 2) * m + j, d2 * lanes * scaling[k + 2])
            put(system, (k + 3) * m + j, d3 * lanes * scaling[k + 3])
    for k in range(m):
        system[k * m + k] += column(s, MARGINAL, m)[k]
    eliminate(system, m, m, right)


@routine
def _centre(s: Value, right: Value, m: int) -> float:
    """Take the null direction out of a right-hand side, and give its 1-norm."""
    lanes = norm = splat(0.0)
    for j in range(0, m, WIDTH):
        lanes += get(right, j)
    combine(right, 1.0, right, -total(lanes), column(s, MARGINAL, m), m)
    for j in range(0, m, WIDTH):
        norm += larger(get(right, j), 0.0 - get(right, j))
    return total(norm)


@routine
def _newton(s: Value, r: Value, matrix: Value, caution: float, n: int, m: int) -> None:
    """Aim at Newton's step from the last sweep, which was at psi."""
    step, residual, stiffness = column(s, STEP, m), column(s, RESIDUAL, m), 1 + s[SECOND]
    wanted, got = column(s, MARGINAL if s[SECOND] else MASS, m), column(s, COLUMNS, m)
    for j in range(0, m, WIDTH):
        marginal = get(got, j)
        linear = if_less(get(wanted, j), marginal + marginal, get(wanted, j) / marginal - 1.0, 1.0)
        linear = if_less(s[FAINT], marginal, linear, 0.0) / stiffness
        put(step, j, marginal * linear)
        put(got, j, get(residual, j) - linear)
        put(column(s, MARGINAL, m), j, marginal)
    _centre(s, step, m)
    coupling = (1 - min(caution * s[ERROR], 1.0)) / stiffness / (1 + s[FIRST])
    _solve_directly(s, r, matrix, 1 - coupling + 64 * EPS, step, n, m)
    combine(step, 1.0, step, 1.0, got, m)
    aim(s, 1.0, m)


@routine
def _price(n: int, m: int) -> float:
    """Of a direct solve, in passes."""
    return m * m * (0.1 * n + 0.13 * m + 6) / (0.7 * n * m + 60 * m + 1500)


@routine
def _converge(
    s: Value, r: Value, costs: Value, rate: float, plain: float, budget: float, n: int, m: int
) -> None:
    """Plain sweeps or Anderson's steps, then Newton's. It ends just after a sweep at psi."""
    matrix, price, caution = at(costs, n * m), _price(n, m), 0.05
    switch = s[PASSES] + (plain if price <= _NEWTON_AT_ONCE else 30 + 4 * price)
    s[SEEN], s[TRUST], s[MILESTONE], s[STATUS] = 0.0, 1.0, np.inf, DRIFTED
    while True:
        if s[STATUS] == DRIFTED:
            _absorb(s, r, costs, rate, n, m)
        before, fresh = s[ERROR], s[FRESH]
        _sweep(s, r, matrix, n, m)
        ending = s[STATUS] == DONE or s[PASSES] >= budget
        if not ending and s[PASSES] < switch and price > _NEWTON_AT_ONCE:
            anderson(s, min(DEPTH, m), m)
            s[DEADLINE] = max(s[DEADLINE], switch + 25)
            continue
        settle(s, m)
        if not fresh and s[PASSES] > switch:
            paid = s[STOOD] and (s[GAIN] * (1 + s[SECOND]) > before * before / 4 or before < 1.5e-6)
            caution = max(caution / 3, 1e-4) if paid else min(caution * 10, 1e16)
        if not s[STOOD] or s[STATUS] == DRIFTED:
            s[FRESH], s[PASSES] = 1.0, s[PASSES] - ending
            aim(s, 0.0, m)
        elif ending:
            return
        elif s[PASSES] < switch:
            combine(
                column(s, STEP, m),
                1.5 if s[SECOND] == 0 and not fresh else 1.0,
                column(s, RESIDUAL, m),
                0.0,
                column(s, MASS, m),
                m,
            )
            aim(s, 1.0, m)
        else:
            _newton(s, r, matrix, caution, n, m)


@routine
def _mirror(s: Value, r: Value, costs: Value, budget: float, n: int, m: int) -> None:
    """Average a symmetric problem's potential with its update."""
    share, step, masses = 1 / (1 + s[FIRST]), column(s, STEP, m), column(s, MASS, m)
    _absorb(s, r, costs, 1.0, n, m)
    while s[PASSES] < min(60, budget / 2) and s[STATUS] != DRIFTED:
        s[FRESH] = 1.0
        _sweep(s, r, at(costs, n * m), n, m)
        settle(s, m)
        combine(step, -share, at(r, SPARE * n), -share, at(r, SHIFT * n), m)
        combine(step, 1.0, step, -1.0, column(s, PSI, m), m)
        mean, size = dot(masses, step, m), 0.0
        for j in range(m):
            step[j] = (step[j] - mean) * 2 / (2 + share) if masses[j] else 0.0
            size += masses[j] * abs(step[j])
        if size <= s[TARGET] / 2:
            return
        aim(s, 1.0, m)


@routine
def _excess(s: Value, r: Value, costs: Value, n: int, m: int) -> float:
    """The sums of ``T (M / reg - psi + log_sums)``, after a sweep at psi; and ``<T, M> / reg``."""
    scaling, psi, right, value = column(s, SCALING, m), column(s, PSI, m), column(s, BASE, m), 0.0
    combine(column(s, MARGINAL, m), 1.0, column(s, COLUMNS, m), 0.0, scaling, m)
    combine(right, 0.0, scaling, 0.0, scaling, m)
    top = psi[0] - column(s, ANCHOR, m)[0] - column(s, MOVE, m)[0]
    for i in range(n):
        log_sum, weight = r[SHIFT * n + i] + r[SPARE * n + i] + top, r[WEIGHTS * n + i]
        plain = excess = splat(0.0)
        for j in range(0, m, WIDTH):
            entry, cost = get(costs, (n + i) * m + j) * get(scaling, j), get(costs, i * m + j)
            term = entry * (cost - get(psi, j) + log_sum)
            plain, excess = plain + entry * cost, excess + term
            put(right, j, get(right, j) + term * weight)
        r[ROW_LOGS * n + i], r[ROW_SHARE * n + i] = log_sum, total(excess) / (r[i] + TINY)
        value += total(plain) * weight
    return value


@routine
def _round_trip(r: Value, matrix: Value, scaled: Value, out: Value, n: int, m: int) -> None:
    """``P x`` into the rows' `SHIFT`, and ``Pᵀ diag(a) P x`` over the scaling into ``out``."""
    means, spare = at(r, SHIFT * n), at(r, SPARE * n)
    _times(matrix, scaled, means, n, m)
    for i in range(0, n, WIDTH):
        mean = if_less(0.0, get(r, i), get(means, i) / get(r, i), 0.0)
        put(means, i, mean)
        put(spare, i, mean * get(r, WEIGHTS * n + i))
    _times_transposed(matrix, spare, out, n, m)


@routine
def _adjoint(
    s: Value, r: Value, matrix: Value, tol: float, share: float, limits: Value, n: int, m: int
) -> float:
    """After `_excess`, solve from the guess in `SOLUTION`. Gives what tol bounds."""
    spread, noise, budget = limits
    x, left, right, image = (
        column(s, SOLUTION, m),
        column(s, LEFT, m),
        column(s, LOGS, m),
        column(s, COLUMNS, m),
    )
    scaling, marginal, out, information = (
        column(s, SCALING, m),
        column(s, MARGINAL, m),
        column(s, OUT, m),
        1.0,
    )
    for i in range(n):
        information += r[ROW_MASS * n + i] * abs(r[ROW_SHARE * n + i])
        r[SPARE * n + i] = r[WEIGHTS * n + i] * r[ROW_SHARE * n + i]
    _times_transposed(matrix, at(r, SPARE * n), right, n, m)
    for j in range(0, m, WIDTH):
        put(right, j, get(column(s, BASE, m), j) - get(right, j) * get(scaling, j))
    target, price = tol * (min(information, spread) + _centre(s, right, m)) + noise, _price(n, m)
    for attempt in range(5):
        for j in range(0, m, WIDTH):
            put(out, j, get(x, j) * get(scaling, j))
        _round_trip(r, matrix, out, image, n, m)
        for j in range(0, m, WIDTH):
            put(
                left,
                j,
                get(right, j) - get(marginal, j) * get(x, j) + get(scaling, j) * get(image, j),
            )
        error = _centre(s, left, m)
        if error <= target or attempt == 4 or budget <= 0:
            break
        if attempt or price <= 2 * _NEWTON_AT_ONCE:
            _solve_directly(s, r, matrix, min(1e-3 * tol, 1e-9) + 64 * EPS, left, n, m)
            combine(x, 1.0, x, 1.0, left, m)
            continue
        s[TARGET], s[ENERGY] = share * target, 0.0
        for _ in range(int(min(1.5 * price, budget))):
            turn(s, 0.0, m)
            if s[STATUS] != BUSY:
                break
            _round_trip(r, matrix, out, image, n, m)
            descend(s, m)
            budget -= 1
    for j in range(0, m, WIDTH):  # a last Jacobi step, for the light bins
        mass = larger(get(marginal, j), get(column(s, MASS, m), j))
        put(x, j, get(x, j) + if_less(0.0, mass, get(left, j) / mass, 0.0))
    return tol * error / target if error else 0.0


@routine
def _anneal(s: Value, r: Value, costs: Value, depth: float, budget: float, n: int, m: int) -> None:
    levels = math.ceil(math.log(depth) / math.log(_COOLING))
    psi, previous, cooling = column(s, PSI, m), at(costs, 2 * n * m + m * m), depth ** (1 / levels)
    for level in range(levels, 0, -1):
        s[TARGET] = _ROUGH
        if s[PASSES] < budget - 1:
            _converge(s, r, costs, cooling ** (-1.0 * level), _WARM_UP, budget - 1, n, m)
        mean, ahead = dot(column(s, MASS, m), psi, m), level < levels and s[PASSES] < budget - 1
        for j in range(m):
            here = psi[j] - mean
            psi[j], previous[j] = (
                here * cooling + (here - previous[j] if ahead else 0.0),
                here * cooling,
            )


_REAL = types.float64
_OPTIONS = types.UniTuple(_REAL, 11)


@kernel(SOURCE, reads(2), reads(2), _OPTIONS, writes(3), writes(3), writes(2), writes(2), writes(2))
def solve(
    source: Value,
    a: Array,
    b: Array,
    options: Value,
    rows: Array,
    columns: Array,
    numbers: Array,
    tile: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """``columns`` brings psi and the adjoint's guess. `steps.solve_whole` names all the results."""
    rate, tol, share, budget, first, second, faint, range_, warm, symmetric, adjoint = options
    s = row(scratch, (0,))
    for item in range(start, stop):
        # Supports come first, so what follows the last mass is padding.
        height, width = a.shape[1], b.shape[1]
        while height > 1 and a[item, height - 1] == 0:
            height -= 1
        while width > 1 and b[item, width - 1] == 0:
            width -= 1
        n, m = padded(height), padded(width)
        r = at(column(s, COLUMN_VECTORS + 2 * DEPTH, m), 2 * SQUARE)
        costs, offset, highest = at(r, ROW_VECTORS * n), offset_of(source, item), splat(0.0)
        copy(s, HEAD + COLUMN_VECTORS * m, s, 0)
        copy(at(r, ROW_MASS * n), n, row(a, (item,)), height)
        copy(column(s, MASS, m), m, row(b, (item,)), width)
        copy(column(s, PSI, m), m, row(columns, (0, item)), width)
        for i in range(n):
            given = cost_row(source, item, min(i, height - 1), i == 0, tile)
            for j in range(0, m, WIDTH):
                cost = (load(given, j, width, offset) - offset) * rate
                highest = larger(if_less(cost, HUGE, cost, 0.0), highest)
                put(costs, i * m + j, if_less(cost, HUGE, cost, HUGE))
        s[FIRST], s[SECOND], s[FAINT], spread = first, second, faint, largest(highest)
        goal = tol * (1e-3 if _price(n, m) <= _NEWTON_AT_ONCE else share)
        if symmetric and not warm and n == m:
            s[TARGET] = share * tol
            _mirror(s, r, costs, budget, n, m)
        elif not warm and spread + range_ > _EASY:
            _anneal(s, r, costs, min(spread + range_, 2.0**24) / _EASY, budget, n, m)
        size = math.sqrt(dot(column(s, PSI, m), column(s, PSI, m), m) / m)
        s[TARGET] = max(goal, EPS * (4 + size) * (1 + second))
        _converge(s, r, costs, 1.0, 1.0 if warm else _WARM_UP, budget, n, m)
        copy(row(columns, (0, item)), b.shape[1], column(s, PSI, m), width)
        numbers[0, item], numbers[1, item] = s[PASSES], s[ERROR]
        if first or second:
            continue
        numbers[2, item] = _excess(s, r, costs, n, m)
        size = 0.0
        for i in range(n):
            size += r[ROW_MASS * n + i] * abs(r[ROW_LOGS * n + i])
            numbers[1, item] += r[ROW_MASS * n + i] * (r[i] == 0)
        for j in range(m):
            size += column(s, MASS, m)[j] * abs(column(s, PSI, m)[j])
        # The potentials are rounded about four times here, and as often on their way into a plan.
        numbers[1, item] = max(numbers[1, item], 4 * EPS * size)
        if adjoint:
            copy(column(s, SOLUTION, m), m, row(columns, (3, item)), width)
            limits = spread, 16 * EPS * (numbers[2, item] + size), adjoint
            numbers[3, item] = _adjoint(s, r, at(costs, n * m), tol, 1.2 * share, limits, n, m)
        for k in range(3):
            vector = MARGINAL if k == 0 else BASE if k == 1 else SOLUTION
            copy(row(columns, (k + 1, item)), b.shape[1], column(s, vector, m), width)
        for k in range(4):
            vector = 0 if k == 0 else ROW_LOGS if k == 1 else ROW_SHARE if k == 2 else SHIFT
            copy(row(rows, (k, item)), a.shape[1], at(r, vector * n), height)
