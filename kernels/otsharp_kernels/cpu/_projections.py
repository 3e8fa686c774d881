"""Find one small regularized barycenter at a time, by Bregman projections in the cache.

This is ``otsharp/_barycenter/_bregman.py``, which explains it, for one dense cost of n bins by m
whose range is at most `LIFT` times reg. Then K = exp(-M / reg) does not underflow, so all k inputs
share it and nothing is absorbed. The scalings are lifted to peak at exp(LIFT), which keeps their
products with K clear of denormals. ``s`` is the state of `_vectors`, for the k potentials in a row.
"""

import math

import numpy as np
from numba import types

from .. import tuning
from .._types import Array, Value
from ..tuning import ANDERSON_DEPTH, EPS, LIFT
from . import _vectors as v
from ._compile import kernel, reads, writes
from ._lanes import WIDTH, at, exp, get, if_less, larger, largest, load, put, row, splat, total
from ._routines import routine
from ._rows import SOURCE, cost_row, offset_of
from ._vectors import column, combine, copy, dot, padded, scale
from ._whole import times, times_transposed

_NEGLIGIBLE = -50.0  # the log of a lifted scaling that adds nothing to a sum, which is 1 or more
_RENEWAL = 0.1  # each time that the error falls by this factor, Anderson's norm is renewed,
_SETTLED = 0.05  # until it is under this


def scratch_size(k: int, n: int, m: int) -> int:
    n, m = padded(n), padded(m)
    return v.state_size(k * n, ANDERSON_DEPTH) + n * m + k * m + 2 * m + 3 * n


@routine
def _mean(out: Value, stack: Value, weights: Value, k: int, n: int) -> None:
    scale(out, weights[0], stack, n)
    for q in range(1, k):
        combine(out, 1.0, out, weights[q], at(stack, q * n), n)


@routine
def _log_marginal(
    psi: Value, masses: Value, matrix: Value, spare: Value, out: Value, n: int, m: int
) -> float:
    """Of one input's plan, on the barycenter's bins. Gives ``<masses, log_sums>``."""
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
    for i in range(0, m, WIDTH):
        put(sums, i, if_less(0.0, get(sums, i), get(masses, i) / get(sums, i), 0.0))
    times(matrix, sums, out, n, m)
    v.logarithms(out, out, 0.0, n)
    for j in range(0, n, WIDTH):
        put(out, j, if_less(0.0, get(real, j), get(out, j) + get(psi, j) - top, -1e4))
    return dot(masses, logs, m) + top


@routine
def _error(logs: Value, centre: Value, weights: Value, k: int, n: int) -> float:
    errors = splat(0.0)
    for q in range(k):
        for j in range(0, n, WIDTH):
            gap = exp(get(logs, q * n + j), -700.0) - get(centre, j)
            errors += larger(gap, 0.0 - gap) * weights[q]
    return total(errors)


@kernel(SOURCE, reads(3), reads(2), *[types.float64] * 2, writes(3), *[writes(2)] * 5)
def project(
    source: Value,
    histograms: Array,
    weights: Array,
    inverse_reg: float,
    target: float,
    psi: Array,
    centres: Array,
    history: Array,
    numbers: Array,
    tile: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """The items from ``start`` to ``stop``, with the contract of `FusedSteps.project_whole`."""
    _, k, width = histograms.shape
    height = psi.shape[2]
    n, m = padded(height), padded(width)
    size = k * n
    s = row(scratch, (0,))
    matrix = at(column(s, v.COLUMN_VECTORS + 2 * ANDERSON_DEPTH, size), 2 * v.SQUARE)
    masses = at(matrix, n * m)
    spare = at(masses, k * m)  # starts with a 1 for each bin that is not padding
    mean, centre = at(spare, n + 2 * m), at(spare, 2 * n + 2 * m)
    trial, logs = column(s, v.TRIAL, size), column(s, v.COLUMNS, size)
    offset = offset_of(source, 0)
    for j in range(n):
        spare[j] = 1.0 if j < height else 0.0
        costs = cost_row(source, 0, min(j, height - 1), j == 0, tile)
        for i in range(0, m, WIDTH):
            exponent = (offset - load(costs, i, width, np.inf)) * inverse_reg
            put(matrix, j * m + i, exp(exponent, -700.0) * spare[j])
    for item in range(start, stop):
        shares = row(weights, (item,))
        copy(s, v.HEAD + v.COLUMN_VECTORS * size, s, 0)  # zeros
        for q in range(k):
            copy(at(masses, q * m), m, row(histograms, (item, q)), width)
            copy(at(trial, q * n), n, row(psi, (item, q)), height)
        s[v.FRESH], s[v.TRUST], s[v.MILESTONE] = 1.0, 1.0, np.inf
        for step in range(history.shape[1]):
            _mean(mean, trial, shares, k, n)
            objective = 0.0
            for q in range(k):
                own = at(trial, q * n)
                combine(own, 1.0, own, -1.0, mean, n)
                vectors = at(masses, q * m), matrix, spare, at(logs, q * n)
                objective -= shares[q] * _log_marginal(own, *vectors, n, m)
            _mean(mean, logs, shares, k, n)
            for q in range(k):
                combine(at(column(s, v.NEXT, size), q * n), 1.0, mean, -1.0, at(logs, q * n), n)
            scale(centre, 1 / v.exponentials(centre, mean, n)[1], centre, n)
            noise = tuning.OBJECTIVE_NOISE * EPS * (1 + abs(objective))
            s[v.ACCEPTED] = 1.0 if s[v.FRESH] or objective >= s[v.OBJECTIVE] - noise else 0.0
            if s[v.ACCEPTED]:
                s[v.OBJECTIVE], s[v.ERROR] = objective, _error(logs, centre, shares, k, n)
            history[item, step] = s[v.OBJECTIVE]
            numbers[0, item], numbers[1, item] = step + 1, s[v.ERROR]
            if not s[v.ERROR] > target:
                break
            if s[v.ERROR] < s[v.MILESTONE]:  # Anderson's norm follows the barycenter
                s[v.MILESTONE], s[v.SEEN], s[v.FRESH] = (
                    s[v.ERROR] * _RENEWAL * (s[v.ERROR] > _SETTLED),
                    0.0,
                    1.0,
                )
                for q in range(k):
                    for j in range(n):
                        column(s, v.ROOT, size)[q * n + j] = math.sqrt(
                            shares[q] * (centre[j] + 1e-14)
                        )
            v.anderson(s, ANDERSON_DEPTH, size)
        copy(row(centres, (item,)), height, centre, n)
        for q in range(k):
            copy(row(psi, (item, q)), height, at(trial, q * n), n)
