"""Send each exact problem to the sort, to the dense simplex, or to column generation."""

import math

import numpy as np

from ..._backends import Found, host_simplex
from ..._base.arrays import finite_or, greatest, namespace, precision, take, to_host
from ..._base.types import Array, Pair
from ..._costs import Line, Stored, dense_costs
from ..solved._support import Support
from ..solved._transport import Task
from ._flows import serve_light_bins
from ._generation import generate
from ._line import staircase
from ._vertex import Vertex, offsets_of

_INFLATED = 2.0**20  # the duals over the cost, from which their rounding may hide a better plan
_NEGLIGIBLE = 2.0**-44  # a share of the mass that the other bins can take up as their rounding
_HUGE = 1e290  # less which a dual is feasible, for a bin that has no partner
_SAMPLE, _TIED = 32, 16  # costs tie if, in so many rows and columns, each comes so many times
_UNCOPIED = 1 << 22  # entries of a matrix, up to which the simplex picks out the supports itself


def _small(task: Task, masses: Pair[np.ndarray], guess: Array, limits: tuple[int, float]) -> Found:
    cost, like, solve = task.cost.explicit(), task.masses.rows, host_simplex().solve_small
    n, m = cost.shape
    stored = isinstance(cost, Stored) and type(like) is np.ndarray and n * m <= _UNCOPIED
    if stored or (masses.rows.all() and masses.columns.all()):
        return solve(to_host(dense_costs(cost, like)), *masses, guess, limits)
    supports = task.masses.map(lambda x: Support(x, 0.0))
    bins = supports.map(Support.compact)
    costs = to_host(dense_costs(cost.restricted(*bins), like))
    a, b = (to_host(x.gather(y)) for x, y in zip(supports, task.masses))
    nodes = np.concatenate([to_host(bins.rows), n + to_host(bins.columns)], axis=1)
    guess = None if guess is None else np.take_along_axis(guess, nodes, axis=1)
    duals, parents, flows, numbers = solve(costs, a, b, guess, limits)
    parents = np.where(parents < 0, -1, np.take_along_axis(nodes, parents, axis=1))
    live = np.concatenate([a, b], axis=1) > 0
    index = np.nonzero(live)[0], nodes[live]
    found = [np.full((len(a), n + m), fill) for fill in (-math.inf, -1, 0.0)]
    for whole, part in zip(found, (duals, parents, flows)):
        whole[index] = part[live]
    return Found._make([*found, numbers])


def _large(task: Task, masses: Pair[np.ndarray], guess: Array, limits: tuple[int, float]) -> Found:
    def solve(item: np.ndarray) -> Found:
        own = task._replace(
            cost=task.cost.take(item), masses=task.masses.map(lambda x: take(x, item))
        )
        g = None if guess is None else guess[item, task.cost.shape[0] : sum(task.cost.shape)]
        with np.errstate(all="ignore"):  # which a thread does not inherit
            return generate(own, masses.map(lambda x: x[item]), g, limits)

    *on_nodes, numbers = zip(
        *task.cost.backend.run_all(solve, np.arange(len(masses.rows))[:, None])
    )
    return Found._make([*map(np.concatenate, on_nodes), np.concatenate(numbers, axis=1)])


def _is_for_dense(task: Task, masses: Pair[np.ndarray]) -> bool:
    cost, suits = task.cost, task.cost.backend.policy.suits_dense_simplex
    supports = (int(np.count_nonzero(x, 1).max()) for x in masses)
    if suits(*cost.shape) or suits(next(supports), next(supports)):
        return True
    if not (isinstance(cost, Stored) and type(cost.source.values) is np.ndarray):
        return False
    sample = cost.source.values[0, :: -(-cost.shape[0] // _SAMPLE), :: -(-cost.shape[1] // _SAMPLE)]
    return suits(*cost.shape, tied=len(np.unique(sample)) * _TIED < sample.size)


def _is_inflated(task: Task, masses: Pair[np.ndarray], found: Found) -> bool:
    offsets = offsets_of(task.cost, task.masses.rows)
    sizes = np.vecdot(np.concatenate(masses, axis=1), abs(finite_or(found.duals, 0.0)))
    values = found.numbers[0] - offsets
    return bool(((values > 0) & (sizes > _INFLATED * values + 4 * abs(offsets))).any())


def _without_negligible(masses: Array) -> Array:
    return namespace(masses).where(masses < _NEGLIGIBLE, 0.0, masses)


def hosted_masses(task: Task) -> Pair[np.ndarray]:
    a, b = task.masses
    if precision(a).eps < 1e-10:
        return Pair(to_host(a), to_host(b))
    wide = (to_host(x).astype(float) for x in task.masses)
    return Pair(*(x / x.sum(axis=1, keepdims=True) for x in wide))


def find_vertex(
    task: Task, line: Line | None, guess: Array, limits: tuple[int, float], with_duals: bool = True
) -> Vertex:
    """``guess`` is as for `solve_small`, and the ``limits`` are `Chunk.simplex_limits`."""
    masses, backend = hosted_masses(task), task.cost.backend
    small = line is None and _is_for_dense(task, masses)
    if line is not None:
        route, found = "sort", staircase(line, masses, with_duals)
    else:
        route, solve = ("dense simplex", _small) if small else ("column generation", _large)
        found = solve(task, masses, guess, limits)
        # The duals keep the size of their guess. Without one, they have that of the costs in use.
        if (guess is not None or not small) and _is_inflated(task, masses, found):
            backend.note("fallbacks", "no guess")
            found = solve(task, masses, np.zeros(found.duals.shape), limits)
    vertex = Vertex(task.cost, masses, task.masses.rows, found, line)
    if line is None:
        if vertex.unproven.any() and any(((x > 0) & (x < _NEGLIGIBLE)).any() for x in masses):
            # The dual of such a bin may be so large that those below it have no digits left.
            backend.note("fallbacks", "without light bins")
            heavy = task._replace(masses=task.masses.map(_without_negligible))
            found = solve(heavy, hosted_masses(heavy), guess, limits)
            found.duals[(found.duals == -math.inf) & (np.concatenate(masses, axis=1) > 0)] = -_HUGE
            vertex = Vertex(task.cost, masses, task.masses.rows, found, line)
        serve_light_bins(vertex)
    backend.note("route", route)
    backend.note("passes", "pivots", int(greatest(vertex.pivots)))
    return vertex
