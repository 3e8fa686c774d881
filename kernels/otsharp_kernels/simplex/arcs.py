"""The arcs from each row. Compiled, an array here is a pointer, and the searches use SIMD."""

from typing import NamedTuple

import numpy as np

from .._types import Value

# A reduced cost counts as negative only beyond this share of its own terms. It is a power of two,
# so that multiplying by it is exact, with or without a fused multiply-add.
NOISE = 2.0**-46


class Arcs(NamedTuple):
    """Row i has the arcs from ``starts[i]`` to ``starts[i + 1]``. One that costs inf is absent."""

    costs: Value
    heads: Value  # each arc's column, unless they are dense
    starts: Value
    dense: bool


def vector(array: Value, k: int) -> Value:
    """Row k of a matrix."""
    return array[k]


def shifted(array: Value, first: int) -> Value:
    return array[first:]


def least_dense(costs: Value, potentials: Value, count: int) -> float:
    return float(np.min(costs[:count] + _padded(potentials[:count])))


def least_sparse(costs: Value, heads: Value, potentials: Value, count: int) -> float:
    return float(np.min(costs[:count] + _padded(potentials[heads[:count]]), initial=np.inf))


def _padded(potentials: Value) -> Value:
    return potentials + NOISE * abs(potentials)


def least(arcs: Arcs, i: int, potentials: Value) -> float:
    """The least ``M_ij + potentials_j`` of row i, with each potential raised by its noise."""
    first = arcs.starts[i]
    count = arcs.starts[i + 1] - first
    if arcs.dense:
        return least_dense(shifted(arcs.costs, first), potentials, count)
    return least_sparse(shifted(arcs.costs, first), shifted(arcs.heads, first), potentials, count)


def head(arcs: Arcs, i: int, arc: int) -> int:
    return arc - arcs.starts[i] if arcs.dense else arcs.heads[arc]


def find(arcs: Arcs, i: int, potentials: Value, value: float) -> int:
    """The first arc of row i that has the value which `least` gave."""
    arc = arcs.starts[i]
    while arc + 1 < arcs.starts[i + 1]:
        potential = potentials[head(arcs, i, arc)]
        if arcs.costs[arc] + (potential + NOISE * abs(potential)) == value:
            break
        arc += 1
    return arc
