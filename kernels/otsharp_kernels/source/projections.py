"""Find one small barycenter at a time, regularized or debiased, by projections in the cache.

This is ``otsharp/_barycenter/_bregman.py``, which explains it, for one dense cost of n bins by m
whose range is at most `LIFT` times reg. Then K = exp(-M / reg) does not underflow, so all k inputs
share it and nothing is absorbed. The scalings are lifted to peak at exp(LIFT), which keeps their
products with K clear of denormals. ``s`` is the state of `vectors`, for the k potentials in a row.
"""

import math

import numpy as np
from numba import types

from .. import layout, tuning
from .._types import Array, Value
from ..tuning import ANDERSON_DEPTH, EPS, LIFT
from . import vectors as v
from .declare import kernel, reads, writes
from .lanes import WIDTH, at, exp, get, if_less, larger, largest, load, put, row, splat, total
from .routines import routine
from .rows import SOURCE, cost_row, offset_of
from .schur import times, times_transposed
from .vectors import column, combine, copy, dot, padded, scale

_NEGLIGIBLE = -50.0  # the log of a lifted scaling that adds nothing to a sum, which is 1 or more
_RENEWAL = 0.1  # Anderson's norm is renewed each time that the error falls by this factor
_SETTLED = 0.05  # the error under which it is renewed no more
_SADDLE_DEPTH = 3  # as `_Saddle` has it
# For the transport from a histogram to itself, which the debiased objective subtracts.
_SELF_STEP = 0.6  # of Sinkhorn's. The plan's eigenvalues lie in [0, 1], where 2/3 would be ideal
_SELF_TOL = 3e-5  # of its marginal. Its value's error is the square of that
_SELF_PASSES = 200


@routine
def _mean(out: Value, stack: Value, weights: Value, k: int, n: int) -> None:
    scale(out, weights[0], stack, n)
    for q in range(1, k):
        combine(out, 1.0, out, weights[q], at(stack, q * n), n)


@routine
def _log_sums(psi: Value, matrix: Value, spare: Value, out: Value, n: int, m: int) -> float:
    """Leaves ``Kᵀ exp(psi - top)`` and its log in ``spare``, and gives that top."""
    is_bin = spare
    sums = at(spare, n)
    logs = at(spare, n + m)
    highest = splat(-np.inf)
    for j in range(0, n, WIDTH):
        highest = larger(if_less(0.0, get(is_bin, j), get(psi, j), -np.inf), highest)
    top = largest(highest)
    for j in range(0, n, WIDTH):
        lifted = exp(get(psi, j) + (LIFT - top), _NEGLIGIBLE)
        put(out, j, if_less(0.0, get(is_bin, j), lifted, 0.0))
    times_transposed(matrix, out, sums, n, m)
    for i in range(0, m, WIDTH):
        put(sums, i, get(sums, i) * math.exp(-LIFT))
    v.logarithms(logs, sums, 0.0, m)
    return top


@routine
def _log_marginal(
    psi: Value,
    masses: Value,
    matrix: Value,
    spare: Value,
    out: Value,
    n: int,
    m: int,
) -> float:
    """Of one input's plan, on the barycenter's bins. Gives ``<masses, log_sums>``."""
    is_bin = spare
    sums = at(spare, n)
    logs = at(spare, n + m)
    top = _log_sums(psi, matrix, spare, out, n, m)
    for i in range(0, m, WIDTH):
        put(sums, i, if_less(0.0, get(sums, i), get(masses, i) / get(sums, i), 0.0))
    times(matrix, sums, out, n, m)
    v.logarithms(out, out, 0.0, n)
    for j in range(0, n, WIDTH):
        put(out, j, if_less(0.0, get(is_bin, j), get(out, j) + get(psi, j) - top, -1e4))
    return dot(masses, logs, m) + top


@routine
def _self_marginal(psi: Value, matrix: Value, spare: Value, out: Value, n: int) -> float:
    """The log of that of ``exp(psi_i + psi_j) K`` at mass 1. Gives the log of the mass it had."""
    top = _log_sums(psi, matrix, spare, out, n, n)
    for j in range(0, n, WIDTH):
        put(out, j, if_less(0.0, get(spare, j), get(psi, j) + get(spare, 2 * n + j), -1e4))
    peak, mass = v.exponentials(at(spare, n), out, n)
    for j in range(0, n, WIDTH):
        put(out, j, get(out, j) - (peak + math.log(mass)))
    return top + peak + math.log(mass)


@routine
def _self_term(masses: Value, matrix: Value, spare: Value, work: Value, n: int) -> float:
    """``(kl(b, b) + 1) / 2`` in units of reg, by averaged steps. NaN if those do not converge."""
    psi = work
    wanted = at(work, n)
    logs = at(work, 2 * n)
    v.logarithms(wanted, masses, -1e4, n)
    scale(psi, 0.5, wanted, n)
    for _ in range(_SELF_PASSES):
        level = _self_marginal(psi, matrix, spare, logs, n)
        if _distance(logs, masses, n) <= _SELF_TOL:
            return dot(masses, psi, n) - dot(masses, wanted, n) - level / 2
        for j in range(0, n, WIDTH):
            put(psi, j, get(psi, j) + (get(wanted, j) - get(logs, j)) * _SELF_STEP)
    return np.nan


@routine
def _distance(logs: Value, centre: Value, n: int) -> float:
    errors = splat(0.0)
    for j in range(0, n, WIDTH):
        gap = exp(get(logs, j), -700.0) - get(centre, j)
        errors += larger(gap, 0.0 - gap)
    return total(errors)


_OPTIONS = types.UniTuple(types.float64, 4)


@kernel(SOURCE, reads(3), reads(2), _OPTIONS, writes(3), writes(3), *[writes(2)] * 5)
def project_whole(
    source: Value,
    histograms: Array,
    weights: Array,
    options: Value,
    psi: Array,
    on_bins: Array,
    halves: Array,
    history: Array,
    numbers: Array,
    tile: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """The items from ``start`` to ``stop``, with the contract of `FusedSteps.project_whole`."""
    inverse_reg, target, enough, debiased = options
    _, k, width = histograms.shape
    height = psi.shape[2]
    n = padded(height)
    m = padded(width)
    size = k * n
    s = row(scratch, (0,))
    matrix = at(column(s, layout.COLUMN_VECTORS + 2 * ANDERSON_DEPTH, size), 2 * layout.SQUARE)
    masses = at(matrix, n * m)
    spare = at(masses, k * m)  # starts with a 1 for each bin that is not padding
    mean = at(spare, n + 2 * m)  # of the potentials
    centre = at(mean, n)
    mean_logs = at(mean, 2 * n)
    aim = at(mean, 3 * n)
    trial = column(s, layout.TRIAL, size)
    logs = column(s, layout.COLUMNS, size)
    offset = offset_of(source, 0)
    for j in range(n):
        spare[j] = 1.0 if j < height else 0.0
        costs = cost_row(source, 0, min(j, height - 1), j == 0, tile)
        for i in range(0, m, WIDTH):
            exponent = (offset - load(costs, i, width, np.inf)) * inverse_reg
            put(matrix, j * m + i, exp(exponent, -700.0) * spare[j])
    for item in range(start, stop):
        shares = row(weights, (item,))
        copy(s, layout.HEAD + layout.COLUMN_VECTORS * size, s, 0)  # zeros
        for q in range(k):
            copy(at(masses, q * m), m, row(histograms, (item, q)), width)
            copy(at(trial, q * n), n, row(psi, (item, q)), height)
            if debiased:
                halves[item, q] = _self_term(at(masses, q * m), matrix, spare, mean, n)
        s[layout.FRESH] = 1.0
        s[layout.TRUST] = 1.0
        s[layout.MILESTONE] = np.inf
        last = history.shape[1]
        for step in range(last):
            _mean(mean, trial, shares, k, n)
            objective = 0.0
            for q in range(k):
                potential = at(trial, q * n)
                combine(potential, 1.0, potential, debiased - 1, mean, n)
                term = _log_marginal(
                    potential, at(masses, q * m), matrix, spare, at(logs, q * n), n, m
                )
                objective -= shares[q] * term
            bound = objective - 1
            _mean(mean_logs, logs, shares, k, n)
            scale(centre, 1 / v.exponentials(centre, mean_logs, n)[1], centre, n)
            error = 0.0
            for q in range(k):
                error += shares[q] * _distance(at(logs, q * n), centre, n)
            if debiased:
                objective += _self_marginal(mean, matrix, spare, aim, n) / 2
                error += _distance(aim, centre, n)
                combine(aim, 1.5, mean_logs, -0.5, aim, n)  # what each marginal steps towards
                level = objective <= s[layout.OBJECTIVE] + s[layout.ERROR] or s[layout.TRUST] < 1e-5
                accepted = level and (error < s[layout.ERROR] or s[layout.TRUST] < 0.01)
            else:
                scale(aim, 1.0, mean_logs, n)
                noise = tuning.OBJECTIVE_NOISE * EPS * (1 + abs(objective))
                accepted = objective >= s[layout.OBJECTIVE] - noise
            for q in range(k):
                combine(at(column(s, layout.NEXT, size), q * n), 1.0, aim, -1.0, at(logs, q * n), n)
            s[layout.ACCEPTED] = 1.0 if s[layout.FRESH] or accepted else 0.0
            if s[layout.ACCEPTED]:
                s[layout.OBJECTIVE] = objective
                s[layout.ERROR] = error
                copy(row(on_bins, (0, item)), height, centre, n)
                for j in range(height):
                    on_bins[1, item, j] = mean[j] - mean_logs[j] + bound
                for q in range(k):
                    copy(row(psi, (item, q)), height, at(trial, q * n), n)
            history[item, step] = s[layout.OBJECTIVE]
            numbers[0, item] = step + 1
            numbers[1, item] = s[layout.ERROR]
            if s[layout.ERROR] <= enough:
                last = min(last, step + tuning.WHILE_QUICK)
            if not s[layout.ERROR] > target or step == last:
                break
            if s[layout.ERROR] < s[layout.MILESTONE]:  # Anderson's norm follows the barycenter
                unsettled = s[layout.ERROR] > _SETTLED
                s[layout.MILESTONE] = s[layout.ERROR] * _RENEWAL if unsettled else 0.0
                s[layout.SEEN] = 0.0
                s[layout.FRESH] = 1.0
                root = column(s, layout.ROOT, size)
                for q in range(k):
                    for j in range(n):
                        root[q * n + j] = math.sqrt(shares[q] * (centre[j] + 1e-14))
            v.anderson(s, _SADDLE_DEPTH if debiased else ANDERSON_DEPTH, size)
        if debiased:
            copy(masses, n, row(on_bins, (0, item)), height)
            halves[item, k] = _self_term(masses, matrix, spare, mean, n)
