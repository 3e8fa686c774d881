"""The primitives that read the cost itself, in float64, and the one that reads the masses.

Each works on the rows from ``start`` to ``stop``, counted over all items. ``_reference.py`` in
otsharp has their formulas. ``cuda/direct.cu`` has most of the same kernels.
"""

import math

import numpy as np
from numba import types

from .._types import Array, Value
from ..layout import EUCLIDEAN, LOWEST
from ..tuning import SCATTER
from . import lanes as simd
from .declare import DOUBLE, SINGLE, helper, kernel, reads, writes
from .lanes import WIDTH, exp, if_less, larger, largest, load, row, smaller, splat, store, total
from .rows import HUGE, SOURCE, cost_row, logits, offset_of, top_logit

_REAL = types.float64


@kernel(SOURCE, types.intp, writes(3), writes(2))
def extent(source: Value, m: int, out: Array, tile: Array, start: int, stop: int) -> None:
    """For each row: its least entry (-inf if one is NaN), greatest finite one, and greatest."""
    n = out.shape[2]
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        costs = cost_row(source, item, i, flat == start, tile)
        first = costs[0]
        low = splat(np.inf)
        high = splat(-np.inf)
        top = splat(-np.inf)
        for j in range(0, m, WIDTH):
            simd.prefetch(costs, j + 512)
            value = larger(load(costs, j, m, first), -np.inf)
            low = smaller(value, low)
            top = larger(value, top)
            high = larger(if_less(value, np.inf, value, -np.inf), high)
        out[0, item, i] = -largest(0.0 - low)
        out[1, item, i] = largest(high)
        out[2, item, i] = largest(top)


@kernel(SOURCE, _REAL, reads(2), reads(3), reads(3), writes(2), writes(4), writes(4), writes(2))
def reduce(
    source: Value,
    inverse_reg: float,
    g: Array,
    x: Array,
    w: Array,
    log_sums: Array,
    rows: Array,
    columns: Array,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    n = log_sums.shape[1]
    m = g.shape[1]
    weights = row(tile, (len(tile) - 1,))
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        costs = cost_row(source, item, i, flat == start, tile)
        offset = offset_of(source, item)
        potential = row(g, (item,))
        top = top_logit(costs, offset, inverse_reg, potential, m)
        lanes = splat(0.0)
        # At a small reg most of a row is under the floor, so only ``low:high`` is used again.
        low = m
        high = 0
        for j in range(0, m, WIDTH):
            simd.prefetch(costs, j + m)
            logit = logits(costs, offset, inverse_reg, potential, j, m) - top
            weight = splat(0.0)
            if simd.any_above(logit, LOWEST):
                weight = exp(logit, LOWEST)
                low = min(low, j)
                high = j + 1
            store(weights, j, m, weight)
            lanes += weight
        mass = total(lanes)
        log_sums[item, i] = top + math.log(mass)
        scale = 1 / mass if mass > 0 else 0.0
        for k in range(x.shape[1]):
            values = row(x, (item, k))
            plain = splat(0.0)
            costed = splat(0.0)
            for j in range(low, high, WIDTH):
                term = load(weights, j, m, 0.0) * load(values, j, m, 0.0)
                plain += term
                costed += term * smaller(load(costs, j, m, 0.0) - offset, HUGE)
            rows[0, item, k, i] = total(plain) * scale
            rows[1, item, k, i] = total(costed) * scale
        for k in range(w.shape[1]):
            factor = w[item, k, i] * scale
            if factor == 0:
                continue
            sums = row(columns, (0, item, k))
            cost_sums = row(columns, (1, item, k))
            for j in range(low, high, WIDTH):
                term = load(weights, j, m, 0.0) * factor
                cost = smaller(load(costs, j, m, 0.0) - offset, HUGE)
                store(sums, j, m, load(sums, j, m, 0.0) + term)
                store(cost_sums, j, m, load(cost_sums, j, m, 0.0) + term * cost)


_WEIGHTING = types.Tuple((_REAL, _REAL, reads(2), reads(2), reads(2), reads(2), reads(1)))


@helper
def _weigh_row(
    costs: Value,
    offset: float,
    weighting: Value,
    item: int,
    i: int,
    out: Array,
) -> None:
    inverse_reg, floor, f, g, u, v, slope = weighting
    m = g.shape[1]
    potential = row(g, (item,))
    column_terms = row(v, (item,))
    row_potential = f[item, i]
    row_term = u[item, i]
    tilt = slope[item]
    for j in range(0, m, WIDTH):
        logit = logits(costs, offset, inverse_reg, potential, j, m) + row_potential
        plan = exp(smaller(0.0, logit), floor)
        factor = load(column_terms, j, m, 0.0) + row_term - (load(costs, j, m, 0.0) - offset) * tilt
        store(out, j, m, if_less(0.0, plan, plan * factor, 0.0))


def weigh(source: Value, weighting: Value, out: Array, tile: Array, start: int, stop: int) -> None:
    for flat in range(start, stop):
        item, i = divmod(flat, out.shape[1])
        costs = cost_row(source, item, i, flat == start, tile)
        _weigh_row(costs, offset_of(source, item), weighting, item, i, row(out, (item, i)))


for _dtype in SINGLE, DOUBLE:
    kernel(SOURCE, _WEIGHTING, writes(3, _dtype), writes(2), dtypes=[_dtype])(weigh)


@kernel(SOURCE, _WEIGHTING, writes(3), writes(2))
def pull(source: Value, weighting: Value, out: Array, tile: Array, start: int, stop: int) -> None:
    kind, _, _, x, y, _ = source
    m = y.shape[2]
    weights = row(tile, (len(tile) - 1,))
    for flat in range(start, stop):
        item, i = divmod(flat, out.shape[2])
        costs = cost_row(source, item, i, True, tile)
        _weigh_row(costs, 0.0, weighting, item, i, weights)
        if kind == EUCLIDEAN:
            for j in range(0, m, WIDTH):
                distance = load(costs, j, m, 0.0)
                halved = load(weights, j, m, 0.0) / (distance + distance)
                store(weights, j, m, if_less(0.0, distance, halved, 0.0))
        for axis in range(y.shape[1]):
            here = x[min(item, len(x) - 1), axis, i]
            others = row(y, (min(item, len(y) - 1), axis))
            lanes = splat(0.0)
            for j in range(0, m, WIDTH):
                lanes += load(weights, j, m, 0.0) * (here - load(others, j, m, 0.0))
            out[item, axis, i] = 2 * total(lanes)


@kernel(reads(2), writes(2), writes(1))
def normalise(masses: Array, shares: Array, numbers: Array, start: int, stop: int) -> None:
    """Each row over its sum. ``numbers`` gets the sums, and then the least and the greatest share.

    Those two are NaN if a row is no histogram.
    """
    numbers[-2] = numbers[-1] = np.nan
    m = masses.shape[1]
    lightest = splat(np.inf)
    heaviest = splat(0.0)
    for item in range(start, stop):
        histogram = row(masses, (item,))
        sums = splat(0.0)
        lost = splat(0.0)
        for j in range(0, m, WIDTH):  # Kahan's sum, or both sides' masses would differ by over tol
            term = load(histogram, j, m, 0.0) - lost
            lost = ((sums + term) - sums) - term
            sums += term
        mass = numbers[item] = total(sums) - total(lost)
        if not 0 < mass < np.inf:
            return
        for j in range(0, m, WIDTH):
            share = load(histogram, j, m, histogram[0]) / mass
            store(row(shares, (item,)), j, m, share)
            lightest = smaller(share, lightest)
            heaviest = larger(share, heaviest)
    numbers[-2] = -largest(0.0 - lightest)
    numbers[-1] = largest(heaviest)


@kernel(SOURCE, reads(2), writes(4), writes(2))
def cheapest(source: Value, g: Array, out: Array, tile: Array, start: int, stop: int) -> None:
    """Each row's k least ``M_ij - g_j`` in order: ``out`` gets their columns, then their costs."""
    _, _, k, n = out.shape
    m = g.shape[1]
    values = row(tile, (len(tile) - 1,))
    places = simd.at(values, k)
    runs = (m + WIDTH - 1) // WIDTH
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        costs = cost_row(source, item, i, flat == start, tile)
        potential = row(g, (item,))
        offset = offset_of(source, item)
        for rank in range(k):
            values[rank] = np.inf
            places[rank] = 0.0
        # Each row starts elsewhere, so that among ties they do not all choose the same columns.
        first = i * SCATTER % runs * WIDTH
        bar = np.inf
        for _ in range(runs):
            gains = load(potential, first, m, -np.inf) - (load(costs, first, m, 0.0) - offset)
            if simd.any_above(gains, -bar):
                for j in range(first, min(first + WIDTH, m)):
                    value = (costs[j] - offset) - potential[j]
                    rank = k - 1
                    if value < bar:
                        while rank and value < values[rank - 1]:
                            values[rank], places[rank] = values[rank - 1], places[rank - 1]
                            rank -= 1
                        values[rank] = value
                        places[rank] = j
                        bar = values[k - 1]
            first = first + WIDTH if first + WIDTH < m else 0
        for rank in range(k):
            cost = costs[int(places[rank])] - offset if values[rank] < np.inf else np.inf
            out[0, item, rank, i] = places[rank]
            out[1, item, rank, i] = cost
