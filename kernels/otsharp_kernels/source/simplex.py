"""Compile the simplex and the maximum flow. The simplex gets pointers, and eight lanes."""

import inspect
from collections.abc import Callable

import numpy as np
from numba import types
from numba.extending import overload

from .. import flow
from .._types import Value
from ..simplex import arcs, method, small, sparse, tree
from ..simplex.arcs import NOISE
from .declare import helper, kernel, reads, writes
from .internals import INNER_OPTIONS
from .lanes import WIDTH, at, if_less, larger, largest, load, row, smaller, splat

_REPLACED: set[Callable[..., Value]] = set()


def _in_place_of(plain: Callable[..., Value]) -> Callable[[Callable[..., Value]], None]:
    def register(compiled: Callable[..., Value]) -> None:
        _REPLACED.add(plain)
        options = {"forceinline": True, **INNER_OPTIONS}
        overload(plain, jit_options=options, strict=False)(lambda *kinds: compiled)

    return register


@_in_place_of(arcs.vector)
def _vector(array: Value, k: int) -> Value:
    return row(array, (k,))


@_in_place_of(arcs.shifted)
def _shifted(array: Value, first: int) -> Value:
    return at(array, first)


@_in_place_of(arcs.least_dense)
def _least_dense(costs: Value, potentials: Value, count: int) -> float:
    lowest = splat(np.inf)
    for j in range(0, count, WIDTH):
        lanes = load(potentials, j, count, 0.0)
        raised = lanes + larger(lanes, 0.0 - lanes) * NOISE
        lowest = smaller(load(costs, j, count, np.inf) + raised, lowest)
    return -largest(0.0 - lowest)


@_in_place_of(arcs.least_sparse)
def _least_sparse(costs: Value, heads: Value, potentials: Value, count: int) -> float:
    lowest = np.inf
    for arc in range(count):
        potential = potentials[heads[arc]]
        value = costs[arc] + (potential + NOISE * abs(potential))
        lowest = value if value < lowest else lowest
    return lowest


@_in_place_of(small.greatest_finite)
def _greatest_finite(values: Value, count: int) -> float:
    highest = splat(-np.inf)
    for j in range(0, count, WIDTH):
        lanes = load(values, j, count, np.inf)
        highest = larger(if_less(lanes, np.inf, lanes, -np.inf), highest)
    return largest(highest)


@_in_place_of(small.c_transform)
def _c_transform(costs: Value, potentials: Value, count: int) -> float:
    lowest = splat(np.inf)
    for j in range(0, count, WIDTH):
        lowest = smaller(load(costs, j, count, np.inf) + load(potentials, j, count, 0.0), lowest)
    return -largest(0.0 - lowest)


for _module in arcs, tree, method, small, flow:
    for _function in vars(_module).values():
        _defined_there = inspect.isfunction(_function) and _function.__module__ == _module.__name__
        if _defined_there and _function not in _REPLACED:
            helper(_function)

_INT = types.int64
_LINKS = writes(2, types.int32)
_COUNTS = writes(2, types.int64)
_OPTIONS = types.Tuple((_INT, types.float64, _INT))
_RESULTS = types.Tuple((writes(2), _COUNTS, writes(2), writes(2)))
_SPACE = types.Tuple((_LINKS, writes(2), writes(2), _COUNTS))
kernel(reads(2), reads(2), reads(2), _OPTIONS, _RESULTS, _SPACE)(small.solve_range)

_STATE = types.Tuple((_LINKS, writes(2), _COUNTS))
_LISTED = types.Tuple((writes(2), _LINKS, _COUNTS))
kernel(_INT, _INT, _STATE, _LISTED, writes(1), name="simplex_step")(sparse.step)

_NODES = writes(1, types.int32)
_PLACES = writes(1, types.int64)
_NETWORK = _PLACES, _NODES, _PLACES, writes(1), writes(1), writes(1), _NODES, _PLACES, _NODES
kernel(types.Tuple(_NETWORK))(flow.push_round)
