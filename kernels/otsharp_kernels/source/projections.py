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
from .vectors import column, combine, copy, dot, padded, scale
from .whole import times, times_transposed

_NEGLIGIBLE = -50.0  # the log of a lifted scaling that adds nothing to a sum, which is 1 or more
_RENEWAL = 0.1  # each time that the error falls by this factor, Anderson's norm is renewed,
_SETTLED = 0.05  # until it is under this
_SADDLE_DEPTH = 3  # as `_Saddle` has it
_OWN_STEP = 0.6  # of Sinkhorn's. The plan's eigenvalues lie in [0, 1], where 2/3 would be ideal
_OWN_TOL, _OWN_PASSES = 3e-5, 200  # of an input to itself. Its value's error is the square of that


@routine
def _mean(out: Value, stack: Value, weights: Value, k: int, n: int) -> None:
    scale(out, weights[0], stack, n)
    for q in range(1, k):
        combine(out, 1.0, out, weights[q], at(stack, q * n), n)


@routine
def _log_sums(psi: Value, matrix: Value, spare: Value, out: Value, n: int, m: int) -> float:
    """Leaves ``Kᵀ exp(psi - top)`` and its log in ``spare``, and gives that top."""
    real, sums, logs = spare, at(spare, n), at(spare, n + m)
    highest = splat(-np.inf)
    for j in range(0, n, WIDTH):
        highest = larger(if_less(0.0, get(real, j), get(psi, j), -np.inf), highest)
    top = largest(highest)
    for j in range(0, n, WIDTH):
        lifted = exp(get(psi, j) + (LIFT - top), _NEGLIGIBLE)
        put(out, j, if_less(0.0, get(real, j), lifted, 0.0))
    times_transposed(matrix, out, sums, n, m)
    for i in range(0, m, WIDTH):
        put(sums, i, get(sums, i) * math.exp(-LIFT))
    v.logarithms(logs, sums, 0.0, m)
    return top


@routine
def _log_marginal(
    psi: Value, masses: Value, matrix: Value, spare: Value, out: Value, n: int, m: int
) -> float:
    """Of one input's plan, on the barycenter's bins. Gives ``<masses, log_sums>``."""
    real, sums, logs = spare, at(spare, n), at(spare, n + m)
    top = _log_sums(psi, matrix, spare, out, n, m)
    for i in range(0, m, WIDTH):
        put(sums, i, if_less(0.0, get(sums, i), get(masses, i) / get(sums, i), 0.0))
    times(matrix, sums, out, n, m)
    v.logarithms(out, out, 0.0, n)
    for j in range(0, n, WIDTH):
        put(out, j, if_less(0.0, get(real, j), get(out, j) + get(psi, j) - top, -1e4))
    return dot(masses, logs, m) + top


@routine
def _own_marginal(psi: Value, matrix: Value, spare: Value, out: Value, n: int) -> float:
    """The log of that of ``exp(psi_i + psi_j) K`` at mass 1. Gives the log of the mass it had."""
    top = _log_sums(psi, matrix, spare, out, n, n)
    for j in range(0, n, WIDTH):
        put(out, j, if_less(0.0, get(spare, j), get(psi, j) + get(spare, 2 * n + j), -1e4))
    peak, mass = v.exponentials(at(spare, n), out, n)
    for j in range(0, n, WIDTH):
        put(out, j, get(out, j) - (peak + math.log(mass)))
    return top + peak + math.log(mass)


@routine
def _own_term(masses: Value, matrix: Value, spare: Value, work: Value, n: int) -> float:
    """``(kl(b, b) + 1) / 2`` in units of reg, by averaged steps. NaN if those do not converge."""
    psi, wanted, found = work, at(work, n), at(work, 2 * n)
    v.logarithms(wanted, masses, -1e4, n)
    scale(psi, 0.5, wanted, n)
    for _ in range(_OWN_PASSES):
        level = _own_marginal(psi, matrix, spare, found, n)
        if _distance(found, masses, n) <= _OWN_TOL:
            return dot(masses, psi, n) - dot(masses, wanted, n) - level / 2
        for j in range(0, n, WIDTH):
            put(psi, j, get(psi, j) + (get(wanted, j) - get(found, j)) * _OWN_STEP)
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
    n, m = padded(height), padded(width)
    size = k * n
    s = row(scratch, (0,))
    matrix = at(column(s, layout.COLUMN_VECTORS + 2 * ANDERSON_DEPTH, size), 2 * layout.SQUARE)
    masses = at(matrix, n * m)
    spare = at(masses, k * m)  # starts with a 1 for each bin that is not padding
    mean = at(spare, n + 2 * m)  # of the potentials
    centre, mean_logs, own = at(mean, n), at(mean, 2 * n), at(mean, 3 * n)
    trial, logs = column(s, layout.TRIAL, size), column(s, layout.COLUMNS, size)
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
                halves[item, q] = _own_term(at(masses, q * m), matrix, spare, mean, n)
        s[layout.FRESH], s[layout.TRUST], s[layout.MILESTONE] = 1.0, 1.0, np.inf
        last = history.shape[1]
        for step in range(last):
            _mean(mean, trial, shares, k, n)
            objective = 0.0
            for q in range(k):
                each = at(trial, q * n)
                combine(each, 1.0, each, debiased - 1, mean, n)
                vectors = at(masses, q * m), matrix, spare, at(logs, q * n)
                objective -= shares[q] * _log_marginal(each, *vectors, n, m)
            bound = objective - 1
            _mean(mean_logs, logs, shares, k, n)
            scale(centre, 1 / v.exponentials(centre, mean_logs, n)[1], centre, n)
            error = 0.0
            for q in range(k):
                error += shares[q] * _distance(at(logs, q * n), centre, n)
            if debiased:
                objective += _own_marginal(mean, matrix, spare, own, n) / 2
                error += _distance(own, centre, n)
                combine(own, 1.5, mean_logs, -0.5, own, n)  # what each marginal steps towards
                level = objective <= s[layout.OBJECTIVE] + s[layout.ERROR] or s[layout.TRUST] < 1e-5
                accepted = level and (error < s[layout.ERROR] or s[layout.TRUST] < 0.01)
            else:
                scale(own, 1.0, mean_logs, n)
                noise = tuning.OBJECTIVE_NOISE * EPS * (1 + abs(objective))
                accepted = objective >= s[layout.OBJECTIVE] - noise
            for q in range(k):
                combine(at(column(s, layout.NEXT, size), q * n), 1.0, own, -1.0, at(logs, q * n), n)
            s[layout.ACCEPTED] = 1.0 if s[layout.FRESH] or accepted else 0.0
            if s[layout.ACCEPTED]:
                s[layout.OBJECTIVE], s[layout.ERROR] = objective, error
                copy(row(on_bins, (0, item)), height, centre, n)
                for j in range(height):
                    on_bins[1, item, j] = mean[j] - mean_logs[j] + bound
                for q in range(k):
                    copy(row(psi, (item, q)), height, at(trial, q * n), n)
            history[item, step] = s[layout.OBJECTIVE]
            numbers[0, item], numbers[1, item] = step + 1, s[layout.ERROR]
            last = min(last, step + tuning.WHILE_QUICK) if s[layout.ERROR] <= enough else last
            if not s[layout.ERROR] > target or step == last:
                break
            if s[layout.ERROR] < s[layout.MILESTONE]:  # Anderson's norm follows the barycenter
                s[layout.MILESTONE] = s[layout.ERROR] * _RENEWAL * (s[layout.ERROR] > _SETTLED)
                s[layout.SEEN], s[layout.FRESH] = 0.0, 1.0
                root = column(s, layout.ROOT, size)
                for q in range(k):
                    for j in range(n):
                        root[q * n + j] = math.sqrt(shares[q] * (centre[j] + 1e-14))
            v.anderson(s, _SADDLE_DEPTH if debiased else ANDERSON_DEPTH, size)
        if debiased:
            copy(masses, n, row(on_bins, (0, item)), height)
            halves[item, k] = _own_term(masses, matrix, spare, mean, n)
