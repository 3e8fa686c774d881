"""Kernels around the matrix products that give distances, and for the city-block distance."""

import math

import numpy as np
from numba import types

from .._types import Array, Value
from .declare import DOUBLE, SINGLE, helper, kernel, reads, writes
from .lanes import WIDTH, if_less, larger, largest, load, row, smaller, splat, sqrt, store, total


@helper
def _of(array: Array, item: int) -> int:
    """The item to read, since one may be shared by all."""
    return min(item, len(array) - 1)


def centre(points: Array, middles: Array, out: Array, norms: Array, start: int, stop: int) -> None:
    _, n, d = out.shape
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        point = row(points, (_of(points, item), i))
        middle = row(middles, (_of(middles, item),))
        moved = row(out, (item, i))
        square = splat(0.0)
        for k in range(0, d, WIDTH):
            gap = load(point, k, d, 0.0) - load(middle, k, d, 0.0)
            store(moved, k, d, gap)
            square += gap * gap
        norms[item, i] = total(square)


def polish(
    x: Array,
    y: Array,
    norms: Value,
    near: Array,
    root: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Turn the products in ``out`` into distances, with those under ``near`` from differences."""
    _, n, m = out.shape
    d = x.shape[2]
    x_norms, y_norms = norms
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        entries = row(out, (item, i))
        column_norms = row(y_norms, (_of(y_norms, item),))
        row_norm = x_norms[_of(x_norms, item), i]
        bar = near[_of(near, item), i]
        least = splat(np.inf)
        for j in range(0, m, WIDTH):
            square = load(column_norms, j, m, np.inf) + row_norm - load(entries, j, m, 0.0) * 2.0
            least = smaller(square, least)
            store(entries, j, m, square)
        if -largest(0.0 - least) < bar:
            here = row(x, (_of(x, item), i))
            for j in range(m):
                if entries[j] < bar:
                    there = row(y, (_of(y, item), j))
                    square = splat(0.0)
                    for k in range(0, d, WIDTH):
                        gap = load(here, k, d, 0.0) - load(there, k, d, 0.0)
                        square += gap * gap
                    entries[j] = total(square)
        if root:
            for j in range(0, m, WIDTH):
                store(entries, j, m, sqrt(load(entries, j, m, 0.0)))


def part_near(
    x: Array,
    y: Array,
    costs: Array,
    near: Array,
    root: bool,
    to_columns: bool,
    weights: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    _, n, m = weights.shape
    d = x.shape[2]
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        entries = row(costs, (_of(costs, item), i))
        shares = row(weights, (item, i))
        bar = near[_of(near, item), i]
        least = splat(np.inf)
        if root:
            bar = math.sqrt(bar)
        for j in range(0, m, WIDTH):
            cost = load(entries, j, m, np.inf)
            least = smaller(cost, least)
            if root:
                on_square = load(shares, j, m, 0.0) / (cost + cost)
                store(shares, j, m, if_less(0.0, cost, on_square, 0.0))
        if not -largest(0.0 - least) < bar:
            continue
        here = row(x, (_of(x, item), i))
        for j in range(m):
            if entries[j] < bar and shares[j] != 0:
                there = row(y, (_of(y, item), j))
                sums = row(out, (item, j if to_columns else i))
                factor = (-2.0 if to_columns else 2.0) * shares[j]
                for k in range(0, d, WIDTH):
                    gap = load(here, k, d, 0.0) - load(there, k, d, 0.0)
                    store(sums, k, d, load(sums, k, d, 0.0) + gap * factor)
                shares[j] = 0


def close(
    x: Array,
    sums: Array,
    near: Array,
    scale: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Turn ``weights @ y`` in ``out`` into the result of `pull_far`."""
    _, n, d = out.shape
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        points = row(x, (_of(x, item), i))
        rest = row(near, (item, i))
        far = row(out, (item, i))
        for k in range(0, d, WIDTH):
            lanes = (load(points, k, d, 0.0) * sums[item, i] - load(far, k, d, 0.0)) * 2.0
            store(far, k, d, (lanes + load(rest, k, d, 0.0)) * scale[item])


@helper
def _gap(here: float, others: Value, j: int, m: int) -> Value:
    return here - load(others, j, m, 0.0)


@kernel(reads(3), reads(3), writes(3))
def cityblock(x: Array, y: Array, out: Array, start: int, stop: int) -> None:
    _, n, m = out.shape
    # A strip of y stays in the cache while all the rows pass over it.
    strip = WIDTH * max(512 // y.shape[1], 2)
    for first in range(0, m, strip):
        for flat in range(start, stop):
            item, i = divmod(flat, n)
            for j in range(first, min(first + strip, m), 2 * WIDTH):
                left = right = splat(0.0)
                for axis in range(y.shape[1]):
                    here = x[_of(x, item), axis, i]
                    others = row(y, (_of(y, item), axis))
                    gap = _gap(here, others, j, m)
                    other = _gap(here, others, j + WIDTH, m)
                    left = left + larger(gap, 0.0 - gap)
                    right = right + larger(other, 0.0 - other)
                store(row(out, (item, i)), j, m, left)
                store(row(out, (item, i)), j + WIDTH, m, right)


@kernel(reads(3), reads(3), reads(3), writes(3))
def cityblock_pull(x: Array, y: Array, weights: Array, out: Array, start: int, stop: int) -> None:
    _, n, m = weights.shape
    for flat in range(start, stop):
        item, i = divmod(flat, n)
        shares = row(weights, (item, i))
        for axis in range(y.shape[1]):
            here = x[_of(x, item), axis, i]
            others = row(y, (_of(y, item), axis))
            lanes = splat(0.0)
            for j in range(0, m, WIDTH):
                gap = _gap(here, others, j, m)
                share = load(shares, j, m, 0.0)
                lanes += if_less(0.0, gap, share, 0.0) - if_less(gap, 0.0, share, 0.0)
            out[item, axis, i] = total(lanes)


def _declare(cloud: np.dtype, out: np.dtype) -> None:
    """For points of one dtype, and products or weights of another."""
    points = reads(3, cloud)
    result = writes(3, out)
    flag = types.boolean
    kernel(points, reads(2), result, writes(2), dtypes=[cloud, out])(centre)
    norms = types.UniTuple(reads(2), 2)
    kernel(points, points, norms, reads(2), flag, result, dtypes=[cloud, out])(polish)
    kernel(reads(3, out), reads(2), reads(3, out), reads(1), result, dtypes=[out])(close)
    for costs in cloud, DOUBLE:
        arguments = points, points, reads(3, costs), reads(2), flag, flag, result, result
        kernel(*arguments, dtypes=[cloud, costs, out])(part_near)


_declare(SINGLE, SINGLE)
_declare(SINGLE, DOUBLE)
_declare(DOUBLE, DOUBLE)
