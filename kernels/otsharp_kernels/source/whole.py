"""Solve, check and differentiate one small problem at a time, all of it in the cache.

This is ``otsharp/_solver/`` for one dense problem, without Python between its steps, and each
function names the file there that explains it. Its linear algebra is in `schur`.
``cuda/whole.cu`` has the same functions as the two.

``s`` and ``r`` are the blocks of `vectors`. ``costs`` is M / reg as an n×m matrix, which in memory
is followed by the kernel K, an m×m system, and the potential of the last level.
"""

import math

import numpy as np
from numba import types

from .. import layout, tuning
from .._types import Array, Value
from ..layout import GUESS, START
from ..tuning import ANDERSON_DEPTH, DRIFTED, EPS, WHOLE_NEWTON_LEADS, WHOLE_WARM_UP
from . import vectors as v
from .declare import kernel, reads, writes
from .lanes import WIDTH, at, get, if_less, larger, largest, load, put, row, splat, total
from .routines import routine
from .rows import HUGE, SOURCE, cost_row, offset_of
from .schur import (
    adjoint,
    coupling_of,
    direct_passes,
    make_consistent,
    solve_directly,
    times,
    times_transposed,
)
from .vectors import column, combine, copy, dot, padded, scale

_LEAST_ENTRY = 1e-130  # of K, so that a product of two entries is a normal number
_UNSEEN_GAIN = 1.5e-6  # an error whose square, the gain of a step, is lost in the objective


@routine
def _absorb(s: Value, r: Value, costs: Value, factor: float, n: int, m: int) -> None:
    """``K = exp(psi + log b - factor * costs - SHIFT)``, whose rows peak at 1 (_operator.py)."""
    g = column(s, layout.NEXT, m)
    psi = column(s, layout.PSI, m)
    v.logarithms(g, column(s, layout.MASS, m), -np.inf, m)
    combine(g, 1.0, g, 1.0, psi, m)
    scale(column(s, layout.ANCHOR, m), 1.0, psi, m)
    for i in range(n):
        entries = at(costs, (n + i) * m)
        combine(entries, 1.0, g, -factor, at(costs, i * m), m)
        top = v.exponentials(entries, entries, m)[0]
        # A row with only forbidden pairs is emptied, by a floor that no entry reaches.
        has_partner = top > -1e-10 * HUGE
        r[layout.SHIFT * n + i] = top if has_partner else 0.0
        floor = _LEAST_ENTRY if has_partner else 2.0
        for j in range(0, m, WIDTH):
            put(entries, j, if_less(floor, get(entries, j), get(entries, j), 0.0))
    v.restart(s, r, n, m)


@routine
def _sweep(s: Value, r: Value, matrix: Value, n: int, m: int) -> None:
    times(matrix, column(s, layout.SCALING, m), r, n, m)
    v.weigh_rows(s, r, n)
    times_transposed(matrix, at(r, layout.WEIGHTS * n), column(s, layout.COLUMNS, m), n, m)
    v.safeguard(s, m)


@routine
def _newton(s: Value, r: Value, matrix: Value, damping: float, n: int, m: int) -> None:
    """Make Newton's step the next trial, from the last sweep, which was at psi (_newton.py)."""
    step = column(s, layout.STEP, m)
    rest = column(s, layout.COLUMNS, m)
    wanted = column(s, layout.WANTED if s[layout.KAPPA_B] else layout.MASS, m)
    stiffness = 1 + s[layout.KAPPA_B]
    for j in range(0, m, WIDTH):
        marginal = get(column(s, layout.COLUMNS, m), j)
        linear = if_less(get(wanted, j), marginal + marginal, get(wanted, j) / marginal - 1.0, 1.0)
        linear = if_less(s[layout.FLOOR], marginal, linear, 0.0) / stiffness
        put(step, j, marginal * linear)
        put(rest, j, get(column(s, layout.RESIDUAL, m), j) - linear)
        put(column(s, layout.MARGINAL, m), j, marginal)
    make_consistent(s, step, m)
    coupling = (1 - min(damping * s[layout.ERROR], 1.0)) * coupling_of(s)
    solve_directly(s, r, matrix, 1 - coupling, step, n, m)
    combine(step, 1.0, step, 1.0, rest, m)
    v.make_trial(s, 1.0, m)


@routine
def _converge(
    s: Value,
    r: Value,
    costs: Value,
    factor: float,
    warm_up: float,
    budget: float,
    n: int,
    m: int,
) -> None:
    """Sinkhorn's or Anderson's steps, then Newton's, until a sweep at psi ends it (_ascent.py)."""
    matrix = at(costs, n * m)
    newton_leads = direct_passes(n, m) <= WHOLE_NEWTON_LEADS
    # Newton's method takes over once Anderson's has spent about what it would.
    handover = s[layout.PASSES] + (warm_up if newton_leads else 30 + 4 * direct_passes(n, m))
    damping = tuning.FIRST_DAMPING
    s[layout.SEEN] = 0.0
    s[layout.TRUST] = 1.0
    s[layout.MILESTONE] = np.inf
    s[layout.STATUS] = DRIFTED
    while True:
        if s[layout.STATUS] == DRIFTED:
            _absorb(s, r, costs, factor, n, m)
        before = s[layout.ERROR]
        fresh = s[layout.FRESH]
        _sweep(s, r, matrix, n, m)
        ending = s[layout.STATUS] == tuning.DONE or s[layout.PASSES] >= budget
        if not ending and s[layout.PASSES] < handover and not newton_leads:
            v.anderson(s, min(ANDERSON_DEPTH, m), m)
            s[layout.DEADLINE] = max(s[layout.DEADLINE], handover + tuning.NEWTON_PATIENCE)
            continue
        v.commit(s, m)
        if not fresh and s[layout.PASSES] > handover:
            gain = s[layout.GAIN] * (1 + s[layout.KAPPA_B])
            paid = gain > before * before / 4 or before < _UNSEEN_GAIN
            if s[layout.ACCEPTED] and paid:
                damping *= 1 / tuning.DAMPING_DOWN
            else:
                damping *= tuning.DAMPING_UP
            damping = min(max(damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)
        if not s[layout.ACCEPTED] or s[layout.STATUS] == DRIFTED:  # sweep at psi again
            s[layout.FRESH] = 1.0
            if ending:
                s[layout.PASSES] -= 1
            v.make_trial(s, 0.0, m)
        elif ending:
            return
        elif s[layout.PASSES] < handover:
            length = 1.0 if s[layout.KAPPA_B] or fresh else tuning.OVERRELAXATION
            scale(column(s, layout.STEP, m), length, column(s, layout.RESIDUAL, m), m)
            v.make_trial(s, 1.0, m)
        else:
            _newton(s, r, matrix, damping, n, m)


@routine
def _symmetric_start(s: Value, r: Value, costs: Value, budget: float, n: int, m: int) -> None:
    """Average a symmetric problem's potential with its update (_starts.py)."""
    step = column(s, layout.STEP, m)
    masses = column(s, layout.MASS, m)
    share = 1 / (1 + s[layout.KAPPA_A])
    _absorb(s, r, costs, 1.0, n, m)
    most_passes = min(tuning.SYMMETRIC_STEPS, budget / 2)
    while s[layout.PASSES] < most_passes and s[layout.STATUS] != DRIFTED:
        s[layout.FRESH] = 1.0
        _sweep(s, r, at(costs, n * m), n, m)
        v.commit(s, m)
        combine(step, -share, at(r, layout.SPARE * n), -share, at(r, layout.SHIFT * n), m)
        combine(step, 1.0, step, -1.0, column(s, layout.PSI, m), m)
        mean = dot(masses, step, m)
        size = 0.0
        for j in range(m):
            step[j] = (step[j] - mean) * 2 / (2 + share) if masses[j] else 0.0
            size += masses[j] * abs(step[j])
        if size <= s[layout.TARGET] / 2:
            return
        v.make_trial(s, 1.0, m)


@routine
def _anneal(s: Value, r: Value, costs: Value, top: float, budget: float, n: int, m: int) -> None:
    """Solve roughly at each level from ``top`` times reg, and extrapolate (_continuation.py)."""
    levels = math.ceil(math.log(top) / math.log(tuning.SCALING_FACTOR))
    factor = top ** (1 / levels)
    psi = column(s, layout.PSI, m)
    previous = at(costs, 2 * n * m + m * m)
    for level in range(levels, 0, -1):
        s[layout.TARGET] = tuning.LEVEL_TOL
        if s[layout.PASSES] < budget - 1:
            _converge(s, r, costs, factor ** (-1.0 * level), WHOLE_WARM_UP, budget - 1, n, m)
        mean = dot(column(s, layout.MASS, m), psi, m)
        extrapolates = level < levels and s[layout.PASSES] < budget - 1
        for j in range(m):
            here = psi[j] - mean
            psi[j] = here * factor + (here - previous[j] if extrapolates else 0.0)
            previous[j] = here * factor


@routine
def _excess(s: Value, r: Value, costs: Value, n: int, m: int) -> float:
    """After a sweep at psi, give ``<T, M> / reg`` and sum ``W = M / reg - psi + log_sums``.

    ROW_LOGS gets the log-sums, ROW_SHARE ``(P⊙W) 1``, and BASE ``(T⊙W)ᵀ1`` (_sums.py).
    """
    scaling = column(s, layout.SCALING, m)
    psi = column(s, layout.PSI, m)
    by_column = column(s, layout.BASE, m)
    scale(column(s, layout.MARGINAL, m), 1.0, column(s, layout.COLUMNS, m), m)
    scale(by_column, 0.0, scaling, m)
    # The greatest move from the anchor, which was taken out of SCALING.
    top = psi[0] - column(s, layout.ANCHOR, m)[0] - column(s, layout.MOVE, m)[0]
    value = 0.0
    for i in range(n):
        log_sum = r[layout.SHIFT * n + i] + r[layout.SPARE * n + i] + top
        weight = r[layout.WEIGHTS * n + i]
        plain = excess = splat(0.0)
        for j in range(0, m, WIDTH):
            entry = get(costs, (n + i) * m + j) * get(scaling, j)
            cost = get(costs, i * m + j)
            term = entry * (cost - get(psi, j) + log_sum)
            plain = plain + entry * cost
            excess = excess + term
            put(by_column, j, get(by_column, j) + term * weight)
        r[layout.ROW_LOGS * n + i] = log_sum
        r[layout.ROW_SHARE * n + i] = total(excess) / (r[i] + tuning.TINY)
        value += total(plain) * weight
    return value


# The results in the order of otsharp's `WholeRows`, `WholeColumns` and `WholeNumbers`.
_CAN_SEND, _LOG_SUMS, _ROW_SHIFT, _ROW_EXCESS, _AVERAGED = range(5)
_PSI, _MARGINAL, _COLUMN_SHIFT, _COLUMN_EXCESS, _ADJOINT = range(5)
_PASSES, _ERROR, _VALUE, _RESIDUAL = range(4)
_OPTIONS = types.UniTuple(types.float64, 11)  # otsharp's `WholeOptions`


@kernel(SOURCE, reads(2), reads(2), _OPTIONS, writes(3), writes(3), writes(2), writes(2), writes(2))
def solve_whole(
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
    """The items from ``start`` to ``stop``, with the contract of `FusedSteps.solve_whole`."""
    inverse_reg, tol, stop_share, budget, kappa_a, kappa_b, floor = options[:7]
    extra_range, warm, symmetric, adjoint_budget = options[7:]
    s = row(scratch, (0,))
    for item in range(start, stop):
        # Supports come first, so what follows the last mass is padding.
        height = a.shape[1]
        width = b.shape[1]
        while height > 1 and a[item, height - 1] == 0:
            height -= 1
        while width > 1 and b[item, width - 1] == 0:
            width -= 1
        n = padded(height)
        m = padded(width)
        r = at(column(s, layout.COLUMN_VECTORS + 2 * ANDERSON_DEPTH, m), 2 * layout.SQUARE)
        costs = at(r, layout.ROW_VECTORS * n)
        psi = column(s, layout.PSI, m)
        copy(s, layout.HEAD + layout.COLUMN_VECTORS * m, s, 0)  # zeros
        copy(at(r, layout.ROW_MASS * n), n, row(a, (item,)), height)
        copy(column(s, layout.MASS, m), m, row(b, (item,)), width)
        copy(psi, m, row(columns, (START, item)), width)
        s[layout.KAPPA_A] = kappa_a
        s[layout.KAPPA_B] = kappa_b
        s[layout.FLOOR] = floor
        offset = offset_of(source, item)
        highest = splat(0.0)
        for i in range(n):
            raw_costs = cost_row(source, item, min(i, height - 1), i == 0, tile)
            for j in range(0, m, WIDTH):
                cost = (load(raw_costs, j, width, offset) - offset) * inverse_reg
                highest = larger(if_less(cost, HUGE, cost, 0.0), highest)
                put(costs, i * m + j, if_less(cost, HUGE, cost, HUGE))

        depth = min(largest(highest) + extra_range, tuning.MOST_DEPTH)
        if symmetric and not warm and n == m:
            s[layout.TARGET] = stop_share * tol
            _symmetric_start(s, r, costs, budget, n, m)
        elif not warm and depth > tuning.EASY_DEPTH:
            _anneal(s, r, costs, depth / tuning.EASY_DEPTH, budget, n, m)
        share = tuning.NEWTON_STOP if direct_passes(n, m) <= WHOLE_NEWTON_LEADS else stop_share
        attainable = EPS * (4 + math.sqrt(dot(psi, psi, m) / m)) * (1 + kappa_b)
        s[layout.TARGET] = max(share * tol, attainable)
        _converge(s, r, costs, 1.0, 1.0 if warm else WHOLE_WARM_UP, budget, n, m)
        numbers[_PASSES, item] = min(s[layout.PASSES], budget)
        numbers[_ERROR, item] = s[layout.ERROR]
        numbers[_VALUE, item] = _excess(s, r, costs, n, m)
        size = 0.0  # of the potentials
        for i in range(n):
            size += r[layout.WEIGHTS * n + i] * r[i] * abs(r[layout.ROW_LOGS * n + i])
            if r[i] == 0:  # the row's mass has nowhere to go
                numbers[_ERROR, item] += r[layout.ROW_MASS * n + i]
        for j in range(m):
            size += column(s, layout.MARGINAL, m)[j] * abs(psi[j])
        # The potentials are rounded about four times here, and as often on their way into a plan.
        numbers[_ERROR, item] += 4 * EPS * size
        if adjoint_budget:
            copy(column(s, layout.SOLUTION, m), m, row(columns, (GUESS, item)), width)
            noise = 16 * EPS * (numbers[_VALUE, item] + size) * (1 + kappa_b)
            cost_range = largest(highest) if coupling_of(s) == 1 else np.inf
            limits = tol, stop_share, cost_range, noise, adjoint_budget
            numbers[_RESIDUAL, item] = adjoint(s, r, at(costs, n * m), limits, n, m)

        # The costs go back into their own units. What is padding stays 0, or -inf for a log.
        reg = 1 / inverse_reg
        numbers[_VALUE, item] *= reg
        for i in range(a.shape[1]):
            rows[_LOG_SUMS, item, i] = -np.inf
        for i in range(height):
            log_sum = r[layout.ROW_LOGS * n + i]
            if r[layout.SUMS * n + i] > 0:
                rows[_CAN_SEND, item, i] = 1.0
                rows[_LOG_SUMS, item, i] = log_sum
            rows[_ROW_SHIFT, item, i] = -reg * log_sum
            rows[_ROW_EXCESS, item, i] = reg * r[layout.ROW_SHARE * n + i]
            rows[_AVERAGED, item, i] = reg * r[layout.SHIFT * n + i]
        for j in range(width, b.shape[1]):  # where a start or a guess came in
            columns[_PSI, item, j] = columns[_ADJOINT, item, j] = 0.0
        for j in range(width):
            columns[_PSI, item, j] = psi[j]
            columns[_MARGINAL, item, j] = column(s, layout.MARGINAL, m)[j]
            columns[_COLUMN_SHIFT, item, j] = reg * psi[j]
            columns[_COLUMN_EXCESS, item, j] = reg * column(s, layout.BASE, m)[j]
            columns[_ADJOINT, item, j] = reg * column(s, layout.SOLUTION, m)[j]
