"""Solve and check a batch of dense problems, each on its supports, one after the other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array, Value
from .arcs import Arcs, shifted, vector
from .method import NEXT_ROW, PIVOTS, duality_gap, next_penalty, optimise, resume, settle, start
from .tree import LINKS, VALUES, Tree, tree_in

_NEVER = 1 << 62  # pivots, at which to pause
_COST, _ERROR, _GAP, _PIVOTS = range(4)  # the rows of `Found.numbers`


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
        tree_mass[size] = masses[k]
        bins[size] = first + k
        size += masses[k] > 0  # with no branch, so the next bin overwrites an empty one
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
    width = tree.root - tree.n
    columns = shifted(tree.potential, tree.n)
    flipped = bins[0] >= n  # whether the tree's rows are the cost's columns
    # Dense arcs need no heads, so those hold each column's place in a row of the source.
    for j in range(width):
        columns[j] = np.inf
        arcs.heads[j] = bins[tree.n + j] * m if flipped else bins[tree.n + j] - n
    highest = -np.inf
    for i in range(tree.n):
        source = shifted(costs, bins[i] - n if flipped else bins[i] * m)
        copy = shifted(arcs.costs, i * width)
        arcs.starts[i + 1] = (i + 1) * width
        for j in range(width):
            copy[j] = source[arcs.heads[j]]
        for j in range(width):
            columns[j] = min(copy[j], columns[j])
        highest = max(highest, greatest_finite(copy, width))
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
        parent = parents[bins[node]]
        tree.flow[node] = flows[bins[node]]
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
    results: Value,
    space: Value,
    first: int,
    stop: int,
) -> None:
    """Fill in the ``results``, a `Found`, for the items from ``first`` to ``stop``.

    ``costs`` is (1 or items, n·m). The options are the most pivots, the masses' rounding, and how
    many of the duals, the parents and the flows bring a start: none, the first, or all.
    """
    budget, rounding, warm = options
    duals, parents, flows, numbers = results
    links, values, matrix, starts = space
    n = a.shape[1]
    m = b.shape[1]
    bins = vector(links, LINKS)  # the bin of each of the tree's nodes
    counts = vector(starts, 1)
    arcs = Arcs(
        costs=vector(matrix, 0),
        heads=vector(links, LINKS + 1),
        starts=vector(starts, 0),
        dense=True,
    )
    for item in range(first, stop):
        # The longer side is the rows, which makes each search short.
        masses = vector(values, VALUES - 1)
        a_item = vector(a, item)
        b_item = vector(b, item)
        if _count(a_item, n) < _count(b_item, m):
            height = _support(b_item, m, n, masses, bins)
            width = _support(a_item, n, 0, shifted(masses, height), shifted(bins, height))
        else:
            height = _support(a_item, n, 0, masses, bins)
            width = _support(b_item, m, n, shifted(masses, height), shifted(bins, height))
        tree = tree_in(links, values, height, width)
        item_costs = vector(costs, min(item, len(costs) - 1))
        offset, cost_range = _gather(tree, arcs, item_costs, bins, (n, m))
        if warm:
            for node in range(height, tree.root):
                guess = duals[item, bins[node]]
                if abs(guess) < np.inf:
                    tree.potential[node] = -guess

        counts[PIVOTS] = 0
        counts[NEXT_ROW] = 0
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
        numbers[_COST, item] = value + offset
        numbers[_ERROR, item] = error
        numbers[_GAP, item] = duality_gap(tree)
        numbers[_PIVOTS, item] = counts[PIVOTS]
        for node in range(n + m):
            duals[item, node] = -np.inf
            parents[item, node] = -1
            flows[item, node] = 0.0
        for node in range(tree.root):
            place = bins[node]
            parent = tree.parent[node]
            potential = tree.potential[node]
            duals[item, place] = potential + offset if node < height else -potential
            parents[item, place] = -1 if parent == tree.root else bins[parent]
            flows[item, place] = tree.flow[node]


def solver(
    costs: Array,
    a: Array,
    b: Array,
    guess: Array,
    limits: tuple[int, float],
    run: Callable[..., bool | None],
) -> tuple[Found, Callable[[int, int], None]]:
    """The results to be, and what fills them in for a range of items, by ``run``.

    ``guess`` is None, or has the duals. The parents and flows of a feasible basis may follow them.
    """
    items, n = a.shape
    m = b.shape[1]
    nodes = n + m
    results = Found(
        duals=np.empty((items, nodes)),
        parents=np.empty((items, nodes), np.int64),
        flows=np.empty((items, nodes)),
        numbers=np.empty((4, items)),
    )
    warm = 0 if guess is None else guess.shape[1] // nodes
    for k in range(warm):
        results[k][:] = guess[:, k * nodes : (k + 1) * nodes]
    costs = np.ascontiguousarray(costs.reshape(len(costs), n * m), float)
    a = np.ascontiguousarray(a, float)
    b = np.ascontiguousarray(b, float)
    budget, rounding = limits

    def solve(first: int, stop: int) -> None:
        space = (
            np.empty((LINKS + 2, nodes + 1), np.int32),  # the tree's links, its bins, the heads
            np.zeros((VALUES + 1, nodes + 1)),  # the tree's values, and a row for `settle`
            np.empty((1, n * m)),  # the costs on the supports
            np.zeros((2, max(n, m) + 1), np.int64),  # the rows' starts, and the counts
        )
        run(costs, a, b, (budget, rounding, warm), tuple(results), space, first, stop)

    return results, solve


def solve_small(costs: Array, a: Array, b: Array, guess: Array, limits: tuple[int, float]) -> Found:
    results, solve = solver(costs, a, b, guess, limits, solve_range)
    solve(0, len(a))
    return results
