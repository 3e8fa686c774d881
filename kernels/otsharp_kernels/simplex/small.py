"""Solve and check a batch of dense problems, each on its supports, one after the other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array, Value
from .arcs import Arcs, shifted, vector
from .method import duality_gap, next_penalty, optimise, resume, settle, start
from .tree import LINKS, VALUES, Tree, tree_in

_NEVER = 1 << 62


class Found(NamedTuple):
    """Each node is a row, or n plus a column, of the problem as it was given."""

    duals: Array  # (items, n + m): f and g, or -inf at an empty bin. They may bring a guess
    parents: Array  # (items, n + m), or -1
    flows: Array  # (items, n + m): the mass between each node and its parent
    numbers: Array  # (4, items): the cost, the marginal error, the `duality_gap` and the pivots


def _support(masses: Value, count: int, first: int, tree_mass: Value, bins: Value) -> int:
    """List the bins with mass, as nodes from ``first`` on."""
    size = 0
    for k in range(count):
        tree_mass[size], bins[size] = masses[k], first + k
        size += masses[k] > 0
    return size


def _count(masses: Value, count: int) -> int:
    size = 0
    for k in range(count):
        size += masses[k] > 0
    return size


def _gather(tree: Tree, arcs: Arcs, costs: Value, bins: Value, shape: Value) -> tuple[float, float]:
    """Copy the costs less their least, and guess the columns' potentials by their minima.

    Gives that offset, and the range.
    """
    n, m = shape
    width, columns = tree.root - tree.n, shifted(tree.potential, tree.n)
    flipped = bins[0] >= n
    for j in range(width):
        columns[j] = np.inf
        arcs.heads[j] = bins[tree.n + j] * m if flipped else bins[tree.n + j] - n
    highest = -np.inf
    for i in range(tree.n):
        given = shifted(costs, bins[i] - n if flipped else bins[i] * m)
        own = shifted(arcs.costs, i * width)
        arcs.starts[i + 1] = (i + 1) * width
        for j in range(width):
            own[j] = given[arcs.heads[j]]
        for j in range(width):
            columns[j] = min(own[j], columns[j])
        highest = max(highest, greatest_finite(own, width))
    offset = np.inf
    for j in range(width):
        offset = min(offset, columns[j])
    for j in range(width):
        columns[j] = offset - columns[j] if columns[j] < np.inf else 0.0
    for arc in range(tree.n * width):
        arcs.costs[arc] -= offset
    return offset, highest - offset


def _place_basis(tree: Tree, bins: Value, parents: Value, flows: Value) -> None:
    for node in range(tree.root):
        tree.after[bins[node]] = node  # for now, the node of each bin
    for node in range(tree.root):
        parent, tree.flow[node] = parents[bins[node]], flows[bins[node]]
        tree.parent[node] = tree.root if parent < 0 else tree.after[parent]


def greatest_finite(values: Value, count: int) -> float:
    return float(np.max(values[:count], where=values[:count] < np.inf, initial=-np.inf))


def c_transform(costs: Value, potentials: Value, count: int) -> float:
    return float(np.min(costs[:count] + potentials[:count]))


def solve_range(
    costs: Array,
    a: Array,
    b: Array,
    options: Value,
    found: Value,
    space: Value,
    first: int,
    stop: int,
) -> None:
    """``costs`` is (1 or items, n·m). The options are the most pivots, the masses' rounding, and
    how many of the duals, the parents and the flows bring a start: none, the first, or all.
    """
    budget, rounding, warm = options
    duals, parents, flows, numbers = found
    links, values, matrix, starts = space
    n, m = a.shape[1], b.shape[1]
    bins, counts = vector(links, LINKS), vector(starts, 1)
    arcs = Arcs(vector(matrix, 0), vector(links, LINKS + 1), vector(starts, 0), True)
    for item in range(first, stop):
        # The longer side is the rows, which makes each search short.
        tall, wide = (vector(a, item), n, 0), (vector(b, item), m, n)
        if _count(tall[0], n) < _count(wide[0], m):
            tall, wide = wide, tall
        masses = vector(values, VALUES - 1)
        height = _support(*tall, masses, bins)
        width = _support(*wide, shifted(masses, height), shifted(bins, height))
        tree = tree_in(links, values, height, width)
        own = vector(costs, min(item, len(costs) - 1))
        offset, cost_range = _gather(tree, arcs, own, bins, (n, m))
        for node in range(height, tree.root if warm else 0):
            guess = duals[item, bins[node]]
            tree.potential[node] = -guess if abs(guess) < np.inf else tree.potential[node]

        counts[0] = counts[1] = 0
        if warm > 1:
            _place_basis(tree, bins, vector(parents, item), vector(flows, item))
            penalty = resume(tree, arcs)
        else:
            penalty = start(tree, arcs)
        limits = penalty, cost_range, rounding
        while optimise(tree, arcs, counts, budget, _NEVER):
            penalty = next_penalty(tree, penalty, limits)
            if not penalty:
                break

        value, error = settle(tree, vector(values, VALUES))
        for i in range(height):
            f = c_transform(shifted(arcs.costs, i * width), shifted(tree.potential, height), width)
            tree.potential[i] = f if f < np.inf else 0.0
        numbers[0, item], numbers[1, item] = value + offset, error
        numbers[2, item], numbers[3, item] = duality_gap(tree), counts[0]
        for node in range(n + m):
            duals[item, node], parents[item, node], flows[item, node] = -np.inf, -1, 0.0
        for node in range(tree.root):
            place, parent, potential = bins[node], tree.parent[node], tree.potential[node]
            duals[item, place] = potential + offset if node < height else -potential
            parents[item, place] = -1 if parent == tree.root else bins[parent]
            flows[item, place] = tree.flow[node]


def solver(
    costs: Array,
    a: Array,
    b: Array,
    guess: Array,
    limits: tuple[int, float],
    run: Callable[..., None],
) -> tuple[Found, Callable[[int, int], None]]:
    """The results to be, and what fills them in for a range of items, by ``run``.

    ``guess`` is None, or has the duals. The parents and flows of a feasible basis may follow them.
    """
    (items, n), m = a.shape, b.shape[1]
    shape = items, n + m
    found = Found(np.empty(shape), np.empty(shape, np.int64), np.empty(shape), np.empty((4, items)))
    warm = 0 if guess is None else guess.shape[1] // (n + m)
    for k in range(warm):
        found[k][:] = guess[:, k * (n + m) : (k + 1) * (n + m)]
    given = costs.reshape(len(costs), n * m), a, b
    arrays = [np.ascontiguousarray(x, float) for x in given]

    def solve(first: int, stop: int) -> None:
        links, values = (
            np.empty((LINKS + 2, n + m + 1), np.int32),
            np.zeros((VALUES + 1, n + m + 1)),
        )
        space = links, values, np.empty((1, n * m)), np.zeros((2, max(n, m) + 1), np.int64)
        run(*arrays, (*limits, warm), tuple(found), space, first, stop)

    return found, solve


def solve_small(costs: Array, a: Array, b: Array, guess: Array, limits: tuple[int, float]) -> Found:
    found, solve = solver(costs, a, b, guess, limits, solve_range)
    solve(0, len(a))
    return found
