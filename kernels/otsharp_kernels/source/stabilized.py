"""The stabilized kernel ``exp(g_j - M_ij / reg - shift_i)``: dense, sparse, or never stored.

``shift_i`` is row i's greatest exponent, so no entry is over 1 (Schmitzer 2019, section 3.1).

A product's ``vectors`` are ``(v, w, power, rows)``. It writes ``K v`` to ``rows`` and adds
``Kᵀ (w * rows**power)`` to ``columns``, in one read of K. A ``v`` or ``w`` with no items leaves
that half out. ``start`` and ``stop`` count the rows of all items in a run.
"""

import numpy as np
from numba import types
from numba.extending import overload

from .._types import Array, Value
from ..layout import EUCLIDEAN, LOWEST
from . import lanes as simd
from .declare import DOUBLE, SINGLE, helper, kernel, reads, writes
from .internals import INNER_OPTIONS
from .lanes import WIDTH, at, exp, get, load, log, prefetch, put, row, splat, sqrt, store, total
from .rows import SOURCE, cost_row, logits, offset_of, top_logit

_REAL = types.float64
_INT = types.intp
VECTORS = types.Tuple((reads(2), reads(2), _INT, writes(2)))
# The cost, 1 / reg, g, the exponent under which an entry is 0, and the shifts to fill in.
_RECIPE = types.Tuple((SOURCE, _REAL, reads(2), _REAL, writes(2)))
_TRIAL_ROWS = 64  # whose entries show whether the kernel is sparse


def absorb_dense(recipe: Value, out: Array, tile: Array, start: int, stop: int) -> None:
    source, inverse_reg, g, floor, shift = recipe
    _, n, m = out.shape
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        costs = cost_row(source, item, i, flat == start, tile)
        offset = offset_of(source, item)
        potential = row(g, (item,))
        entries = row(out, (item, i))
        top = shift[item, i] = top_logit(costs, offset, inverse_reg, potential, m)
        for j in range(0, m, WIDTH):
            prefetch(costs, j + m)
            logit = logits(costs, offset, inverse_reg, potential, j, m) - top
            store(entries, j, m, exp(logit, floor))


for _dtype in SINGLE, DOUBLE:
    kernel(_RECIPE, writes(3, _dtype), writes(2), dtypes=[_dtype])(absorb_dense)

SPARSE = types.Tuple((writes(1), writes(1, types.uint32), writes(3, _INT)))


@kernel(_RECIPE, _INT, SPARSE, writes(2))
def absorb_sparse(
    recipe: Value,
    widest: int,
    sparse: Value,
    tile: Array,
    start: int,
    stop: int,
) -> bool:
    """Fill these rows' share of ``(values, their columns, each row's bounds among them)``.

    True if it gives up: the share is full, or the first rows average over ``widest`` entries.
    """
    source, inverse_reg, g, floor, shift = recipe
    values, places, bounds = sparse
    n = shift.shape[1]
    m = g.shape[1]
    share = len(values) // shift.size
    kept = row(values, ())
    columns = row(places, ())
    end = start * share
    for flat in range(start, stop):
        done = flat - start
        dense = done <= _TRIAL_ROWS and end - start * share > done * widest + m
        if dense or end + m + WIDTH > min((flat + 1) * share + 8 * m, stop * share):
            return True
        item, i = divmod(flat, n)
        costs = cost_row(source, item, i, flat == start, tile)
        offset = offset_of(source, item)
        potential = row(g, (item,))
        first = end
        top = shift[item, i] = top_logit(costs, offset, inverse_reg, potential, m)
        for j in range(0, m, WIDTH):
            prefetch(costs, j + m)
            logit = logits(costs, offset, inverse_reg, potential, j, m) - top
            end = simd.append_above(kept, columns, end, logit, j, floor)
        for k in range(first, end, WIDTH):
            store(kept, k, end, exp(load(kept, k, end, 0.0), floor))
        bounds[item, i, 0] = first
        bounds[item, i, 1] = end
    return False


@helper
def _finish(dot: float, w: Array, power: int, rows: Array, item: int, i: int, last: int) -> float:
    """Record a row's product, and give the factor with which it enters the column sums."""
    if i >= last:
        return 0.0
    rows[item, i] = dot
    if len(w) == 0:
        return 0.0
    if power < 0:
        return w[item, i] / dot if dot > 0 else 0.0
    return w[item, i] * dot if power > 0 else w[item, i]


@helper
def _finish_four(
    dots: Value,
    w: Array,
    power: int,
    rows: Array,
    item: int,
    i: int,
    last: int,
) -> Value:
    return (
        _finish(total(dots[0]), w, power, rows, item, i, last),
        _finish(total(dots[1]), w, power, rows, item, i + 1, last),
        _finish(total(dots[2]), w, power, rows, item, i + 2, last),
        _finish(total(dots[3]), w, power, rows, item, i + 3, last),
    )


@helper
def _four(i: int, last: int) -> Array:
    """Four row numbers from ``i``. The last row repeats where they would pass the end."""
    return i, min(i + 1, last - 1), min(i + 2, last - 1), min(i + 3, last - 1)


@helper
def _add_four(sums: Value, block: Value, factors: Value, j: int, m: int) -> None:
    lanes = load(sums, j, m, 0.0) + load(block[0], j, m, 0.0) * factors[0]
    lanes += load(block[1], j, m, 0.0) * factors[1]
    lanes += load(block[2], j, m, 0.0) * factors[2]
    store(sums, j, m, lanes + load(block[3], j, m, 0.0) * factors[3])


def _product_dense(matrix: Array, vectors: Value, columns: Array, start: int, stop: int) -> None:
    v, w, power, rows = vectors
    _, n, m = matrix.shape
    for item in range(start // n, (stop + n - 1) // n):
        first = max(start - item * n, 0)
        last = min(stop - item * n, n)
        scaling = row(v, (item,))
        sums = row(columns, (item,))
        top = row(matrix, (item, first))
        previous = top, top, top, top
        factors = 0.0, 0.0, 0.0, 0.0
        # The rows just read join the column sums while the next four stream in from memory.
        for i in range(first, last, 4):
            i0, i1, i2, i3 = _four(i, last)
            k0 = row(matrix, (item, i0))
            k1 = row(matrix, (item, i1))
            k2 = row(matrix, (item, i2))
            k3 = row(matrix, (item, i3))
            d0 = d1 = d2 = d3 = splat(0.0)
            for j in range(0, m, WIDTH):
                if len(v):
                    lanes = load(scaling, j, m, 0.0)
                    d0 += load(k0, j, m, 0.0) * lanes
                    d1 += load(k1, j, m, 0.0) * lanes
                    d2 += load(k2, j, m, 0.0) * lanes
                    d3 += load(k3, j, m, 0.0) * lanes
                if len(w):
                    _add_four(sums, previous, factors, j, m)
            previous = k0, k1, k2, k3
            factors = _finish_four((d0, d1, d2, d3), w, power, rows, item, i, last)
        if len(w):
            for j in range(0, m, WIDTH):
                _add_four(sums, previous, factors, j, m)


def product_logged(matrix: Array, vectors: Value, columns: Array, start: int, stop: int) -> None:
    """With ``K log K`` for K, and the power 0."""
    v, w, _, rows = vectors
    _, n, m = matrix.shape
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        entries = row(matrix, (item, i))
        scaling = row(v, (item,))
        sums = row(columns, (item,))
        dot = splat(0.0)
        factor = w[item, i]
        for j in range(0, m, WIDTH):
            prefetch(entries, j + 512)
            entry = load(entries, j, m, 0.0)
            entry *= log(entry, 5) if matrix.itemsize == 4 else log(entry, 10)
            dot += entry * load(scaling, j, m, 0.0)
            store(sums, j, m, load(sums, j, m, 0.0) + entry * factor)
        rows[item, i] = total(dot)


for _dtype in SINGLE, DOUBLE:
    kernel(reads(3, _dtype), VECTORS, writes(2), dtypes=[_dtype])(product_logged)


def _product_sparse(matrix: Value, vectors: Value, columns: Array, start: int, stop: int) -> None:
    v, w, power, rows = vectors
    values = row(matrix[0], ())
    places = row(matrix[1], ())
    bounds = matrix[2]
    n = rows.shape[1]
    m = columns.shape[1]
    for item in range(start // n, (stop + n - 1) // n):
        scaling = row(v, (item,))
        sums = row(columns, (item,))
        for i in range(max(start - item * n, 0), min(stop - item * n, n)):
            first = bounds[item, i, 0]
            end = bounds[item, i, 1]
            low = types.intp(places[first]) if end > first else m
            count = end - first
            if low + count + WIDTH <= m and places[end - 1] == low + count - 1:
                # A band, as on a grid. Its last lanes add 0 to the columns after it.
                band = at(values, first)
                lanes = splat(0.0)
                for k in range(0, count if len(v) else 0, WIDTH):
                    lanes += load(band, k, count, 0.0) * get(scaling, low + k)
                factor = _finish(total(lanes), w, power, rows, item, i, n)
                for k in range(0, count if factor != 0 else 0, WIDTH):
                    put(sums, low + k, get(sums, low + k) + load(band, k, count, 0.0) * factor)
                continue
            d0 = d1 = d2 = d3 = 0.0
            rest = end - (end - first) % 4
            if len(v):
                for k in range(first, rest, 4):
                    prefetch(values, k + 256)
                    d0 += values[k] * scaling[places[k]]
                    d1 += values[k + 1] * scaling[places[k + 1]]
                    d2 += values[k + 2] * scaling[places[k + 2]]
                    d3 += values[k + 3] * scaling[places[k + 3]]
                for k in range(rest, end):
                    d0 += values[k] * scaling[places[k]]
            factor = _finish((d0 + d1) + (d2 + d3), w, power, rows, item, i, n)
            if factor != 0:
                for k in range(first, rest, 4):
                    # A row's places differ, so all four can be read before one is written.
                    j0 = places[k]
                    j1 = places[k + 1]
                    j2 = places[k + 2]
                    j3 = places[k + 3]
                    d0 = sums[j0] + values[k] * factor
                    d1 = sums[j1] + values[k + 1] * factor
                    d2 = sums[j2] + values[k + 2] * factor
                    d3 = sums[j3] + values[k + 3] * factor
                    sums[j0] = d0
                    sums[j1] = d1
                    sums[j2] = d2
                    sums[j3] = d3
                for k in range(rest, end):
                    sums[places[k]] += values[k] * factor


def multiply(matrix: Value, vectors: Value, columns: Array, start: int, stop: int) -> None:
    """With a stored kernel of any form. It exists only in compiled code."""
    raise NotImplementedError


@overload(multiply, jit_options=INNER_OPTIONS, strict=False)
def _multiply(matrix: Value, vectors: Value, columns: Array, start: int, stop: int) -> Value:
    return _product_dense if isinstance(matrix, types.Array) else _product_sparse


@kernel(SOURCE, _REAL, reads(2), reads(2), VECTORS, writes(2), writes(2))
def product_streamed(
    source: Value,
    inverse_reg: float,
    g: Array,
    shift: Array,
    vectors: Value,
    columns: Array,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    """Between two clouds, with four rows of K at a time made in ``tile``."""
    v, w, power, rows = vectors
    kind, _, _, x, y, _ = source
    n = x.shape[2]
    m = y.shape[2]
    block = row(tile, (0,)), row(tile, (1,)), row(tile, (2,)), row(tile, (3,))
    for item in range(start // n, (stop + n - 1) // n):
        first = max(start - item * n, 0)
        last = min(stop - item * n, n)
        x_item = min(item, len(x) - 1)
        y_item = min(item, len(y) - 1)
        potential = row(g, (item,))
        scaling = row(v, (item,))
        sums = row(columns, (item,))
        for i in range(first, last, 4):
            i0, i1, i2, i3 = _four(i, last)
            s0 = shift[item, i0]
            s1 = shift[item, i1]
            s2 = shift[item, i2]
            s3 = shift[item, i3]
            d0 = d1 = d2 = d3 = splat(0.0)
            for j in range(0, m, WIDTH):
                c0 = c1 = c2 = c3 = splat(0.0)
                for axis in range(y.shape[1]):
                    here = row(x, (x_item, axis))
                    there = load(row(y, (y_item, axis)), j, m, 0.0)
                    e0 = there - here[i0]
                    e1 = there - here[i1]
                    e2 = there - here[i2]
                    e3 = there - here[i3]
                    c0 = c0 + e0 * e0
                    c1 = c1 + e1 * e1
                    c2 = c2 + e2 * e2
                    c3 = c3 + e3 * e3
                if kind == EUCLIDEAN:
                    c0 = sqrt(c0)
                    c1 = sqrt(c1)
                    c2 = sqrt(c2)
                    c3 = sqrt(c3)
                base = load(potential, j, m, -np.inf)
                k0 = exp(base - c0 * inverse_reg - s0, LOWEST)
                k1 = exp(base - c1 * inverse_reg - s1, LOWEST)
                k2 = exp(base - c2 * inverse_reg - s2, LOWEST)
                k3 = exp(base - c3 * inverse_reg - s3, LOWEST)
                store(block[0], j, m, k0)
                store(block[1], j, m, k1)
                store(block[2], j, m, k2)
                store(block[3], j, m, k3)
                if len(v):
                    lanes = load(scaling, j, m, 0.0)
                    d0 = d0 + k0 * lanes
                    d1 = d1 + k1 * lanes
                    d2 = d2 + k2 * lanes
                    d3 = d3 + k3 * lanes
            factors = _finish_four((d0, d1, d2, d3), w, power, rows, item, i, last)
            if len(w):
                for j in range(0, m, WIDTH):
                    _add_four(sums, block, factors, j, m)
