"""Send each exact problem to the sort, to the dense simplex, or to column generation."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends import Found, host_simplex
from ..._base.arrays import finite_or, greatest, namespace, to_host
from ..._base.types import Pair
from ..._costs import Stored, offsets_on_host
from ..._inputs import Histograms, Problem
from ..entropic._support import Support
from ._generation import generate
from ._line import staircase
from ._rounding import serve_light_bins
from ._vertex import Vertex, masses_on_host

_INFLATED = 2.0**20  # the duals over the cost, from which their rounding may hide a better plan
_NEGLIGIBLE = 2.0**-44  # a share of the mass that the other bins can take up as their rounding
_HUGE = 1e290  # less which a dual is feasible, for a bin that has no partner
_SAMPLE, _TIED = 32, 16  # costs tie if, in so many rows and columns, each comes so many times
_UNCOPIED = 1 << 22  # entries of a matrix, up to which the simplex picks out the supports itself

# From a problem, its masses on the host, a guess and the most pivots.
Route = Callable[[Problem, Pair[np.ndarray], np.ndarray | None, int], Found]


def _dense_simplex(
    problem: Problem, masses: Pair[np.ndarray], guess: np.ndarray | None, max_iter: int
) -> Found:
    cost, like = problem.cost.explicit(), problem.masses.rows.shares
    n, m = cost.shape
    solve = host_simplex().solve_small
    limits = max_iter, problem.accuracy.unmoved
    is_at_hand = isinstance(cost, Stored) and type(like) is np.ndarray and n * m <= _UNCOPIED
    if is_at_hand or (masses.rows.all() and masses.columns.all()):
        return solve(to_host(cost.matrices(like)), masses.rows, masses.columns, guess, limits)

    # Only the part between the supports is formed, or fetched from the device.
    supports = problem.masses.map(lambda side: Support(side.shares, 0.0))
    rows, columns = supports.map(Support.compact)
    costs = to_host(cost.restricted(rows, columns).matrices(like))
    a, b = (to_host(support.gather(support.masses)) for support in supports)
    nodes = np.concatenate([to_host(rows), n + to_host(columns)], axis=1)
    if guess is not None:
        guess = np.take_along_axis(guess, nodes, axis=1)
    part = solve(costs, a, b, guess, limits)
    has_mass = np.concatenate([a, b], axis=1) > 0

    def on_all_nodes(values: np.ndarray, fill: float) -> np.ndarray:
        whole = np.full((len(a), n + m), fill, values.dtype)
        whole[np.nonzero(has_mass)[0], nodes[has_mass]] = values[has_mass]
        return whole

    parents = np.where(part.parents < 0, -1, np.take_along_axis(nodes, part.parents, axis=1))
    return Found(
        duals=on_all_nodes(part.duals, -math.inf),
        parents=on_all_nodes(parents.astype(np.int64), -1),
        flows=on_all_nodes(part.flows, 0.0),
        numbers=part.numbers,
    )


def _column_generation(
    problem: Problem, masses: Pair[np.ndarray], guess: np.ndarray | None, max_iter: int
) -> Found:
    n, m = problem.cost.shape

    def solve(item: np.ndarray) -> Found:
        g = None if guess is None else guess[item, n : n + m]
        with np.errstate(all="ignore"):  # which a thread does not inherit
            return generate(problem.take(item), masses.map(lambda x: x[item]), g, max_iter)

    each = problem.cost.backend.run_all(solve, np.arange(len(masses.rows))[:, None])
    return Found(
        duals=np.concatenate([item.duals for item in each]),
        parents=np.concatenate([item.parents for item in each]),
        flows=np.concatenate([item.flows for item in each]),
        numbers=np.concatenate([item.numbers for item in each], axis=1),
    )


def _suits_dense_simplex(problem: Problem, masses: Pair[np.ndarray]) -> bool:
    cost = problem.cost
    n, m = cost.shape
    suits = cost.backend.policy.suits_dense_simplex
    if suits(n, m):
        return True
    filled = masses.map(lambda side: int(np.count_nonzero(side, 1).max()))
    if suits(filled.rows, filled.columns):
        return True
    if not (isinstance(cost, Stored) and type(cost.source.values) is np.ndarray):
        return False
    sample = cost.source.values[0, :: math.ceil(n / _SAMPLE), :: math.ceil(m / _SAMPLE)]
    return suits(n, m, tied=len(np.unique(sample)) * _TIED < sample.size)


def _is_inflated(vertex: Vertex) -> bool:
    offsets = offsets_on_host(vertex.problem.cost, vertex.like)
    sizes = np.vecdot(np.concatenate(vertex.masses, axis=1), abs(finite_or(vertex.duals, 0.0)))
    values = vertex.value - offsets
    return bool(((values > 0) & (sizes > _INFLATED * values + 4 * abs(offsets))).any())


def _without_negligible_bins(
    vertex: Vertex, route: Route, guess: np.ndarray | None, max_iter: int
) -> Vertex:
    """The dual of such a bin may be so large that those below it have no digits left."""

    def heavy(side: Histograms) -> Histograms:
        shares = namespace(side.shares).where(side.shares < _NEGLIGIBLE, 0.0, side.shares)
        return replace(side, shares=shares)

    problem = replace(vertex.problem, masses=vertex.problem.masses.map(heavy))
    found = route(problem, masses_on_host(problem), guess, max_iter)
    found.duals[(found.duals == -math.inf) & (np.concatenate(vertex.masses, axis=1) > 0)] = -_HUGE
    return Vertex(vertex.problem, found, vertex.masses)


def _by_simplex(
    problem: Problem, masses: Pair[np.ndarray], guess: np.ndarray | None, max_iter: int
) -> Vertex:
    note = problem.cost.backend.note
    is_dense = _suits_dense_simplex(problem, masses)
    route = _dense_simplex if is_dense else _column_generation
    note("route", "dense simplex" if is_dense else "column generation")
    vertex = Vertex(problem, route(problem, masses, guess, max_iter), masses)

    # The duals keep the size of their guess. Without one, they have that of the costs in use.
    if (guess is not None or not is_dense) and _is_inflated(vertex):
        note("fallbacks", "no guess")
        guess = np.zeros(vertex.duals.shape)
        vertex = Vertex(problem, route(problem, masses, guess, max_iter), masses)
    if greatest(vertex.gap) > vertex.proven_gap and any(
        ((side > 0) & (side < _NEGLIGIBLE)).any() for side in masses
    ):
        note("fallbacks", "without light bins")
        vertex = _without_negligible_bins(vertex, route, guess, max_iter)
    serve_light_bins(vertex)
    return vertex


def find_vertex(problem: Problem, max_iter: int, guess: np.ndarray | None = None) -> Vertex:
    """``guess`` has duals for all nodes. The parents and flows of a feasible basis may follow."""
    masses = masses_on_host(problem)
    note = problem.cost.backend.note
    if line := problem.line:
        note("route", "sort")
        vertex = Vertex(problem, staircase(line, masses), masses)
    else:
        vertex = _by_simplex(problem, masses, guess, max_iter)
    note("passes", "pivots", int(greatest(vertex.pivots)))
    return vertex
