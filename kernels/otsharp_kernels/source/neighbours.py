"""Kernels for the lists of columns that matter to a cell of rows."""

import math

import numpy as np
from numba import types

from .._types import Array, Value
from .declare import kernel, reads, writes
from .lanes import WIDTH, larger, largest, load, row, splat, sqrt, store

_INT = types.intp
_REAL = types.float64
_LISTS = types.Tuple((writes(1, types.int32), writes(1, _INT), writes(1, _INT)))


@kernel(
    reads(2),
    reads(1),
    _REAL,
    _REAL,
    types.boolean,
    reads(3),
    reads(2),
    _INT,
    _LISTS,
    _LISTS,
    writes(2),
)
def narrow(
    y: Array,
    g: Array,
    inverse_reg: float,
    floor: float,
    squared: bool,
    probes: Array,
    halves: Array,
    fan: int,
    parents: Value,
    children: Value,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    """With the contract of otsharp's `CloudPrimitives.narrow`, for a range of parents."""
    parent_places, parent_starts, parent_counts = parents
    places, starts, counts = children
    d = len(y)
    potential = row(tile, (d,))
    logits = row(tile, (d + 1,))
    best = row(tile, (d + 2,))
    for parent in range(start, stop):
        first = parent_starts[parent]
        count = parent_counts[parent]
        for k in range(count):
            j = parent_places[first + k]
            potential[k] = g[j]
            for axis in range(d):
                tile[axis, k] = y[axis, j]
        for cell in range(parent * fan, min((parent + 1) * fan, len(probes))):
            radius = 0.0
            for axis in range(d):
                radius += halves[cell, axis] ** 2
            for k in range(0, count, WIDTH):
                store(best, k, count, splat(-np.inf))
            for probe in range(probes.shape[1]):
                highest = splat(-np.inf)
                for k in range(0, count, WIDTH):
                    square = splat(0.0)
                    for axis in range(d):
                        gap = load(row(tile, (axis,)), k, count, 0.0) - probes[cell, probe, axis]
                        square += gap * gap
                    distance = square if squared else sqrt(square)
                    logit = load(potential, k, count, -np.inf) - distance * inverse_reg
                    store(logits, k, count, logit)
                    highest = larger(logit, highest)
                top = largest(highest)
                peak = 0
                tilts = squared and radius > 0
                while tilts and peak < count - 1 and logits[peak] != top:
                    peak += 1
                lowered = top if squared else top - 2 * inverse_reg * math.sqrt(radius)
                for k in range(0, count, WIDTH):
                    bound = load(logits, k, count, 0.0) - lowered
                    for axis in range(d if tilts else 0):
                        gap = load(row(tile, (axis,)), k, count, 0.0) - tile[axis, peak]
                        bound += larger(gap, 0.0 - gap) * (2 * inverse_reg * halves[cell, axis])
                    store(best, k, count, larger(bound, load(best, k, count, 0.0)))
            end = starts[cell]
            for k in range(count):
                places[end] = parent_places[first + k]
                end += best[k] > floor  # with no branch, so the next overwrites one that is dropped
            counts[cell] = end - starts[cell]


@kernel(reads(1, _INT), reads(2), writes(2))
def add_at(places: Array, values: Array, sums: Array, start: int, stop: int) -> None:
    for k in range(start, stop):
        for j in range(len(places)):
            sums[k, places[j]] += values[k, j]
