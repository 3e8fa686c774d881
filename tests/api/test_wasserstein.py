"""The exact cost, and its bounds, against exact solvers."""

import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

import otsharp
from bench.stress.simplex import exact_between

from ..helpers import SWAP, close, dense, masses, problem

A, B, M = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4]), np.array([[0.0, 2], [1, 1], [3, 0]])
LINE = abs(np.subtract.outer(np.arange(3.0), np.arange(3.0)))
HARD = {
    "small": (A, B, M, 0.6),
    "underflow": (None, None, SWAP + 1, 1),
    "zero": (None, None, SWAP, 0),
    "empty bins": (np.array([0.5, 0, 0.5]), np.array([0.0, 1, 0]), LINE, 1),
    "forbidden": (np.array([0.3, 0.7]), B, np.array([[0, np.inf], [1, 0]]), 0.3),
    "stand-in": (np.array([0.3, 0.7]), B, np.array([[0, 1e30], [1, 0]]), 0.3),
    "one bin": (None, None, np.zeros((1, 1)), 0),
    "constant": (A, B, np.full((3, 2), 7.0), 7),
    "one column": (A, None, M[:, :1], 1.8),
    "huge": (A, B, M * 1e150, 0.6e150),
    "tiny": (A, B, M * 1e-150, 0.6e-150),
    "negative": (A, B, M - 5, -4.4),
    "shifted": (A, B, M + 1e6, 1e6 + 0.6),
    "tiny masses": (A * 1e-200, B * 1e-200, M, 0.6e-200),
    "a faint bin": (np.array([1e-200, 0.5, 0.5]), B, M, 0.8),
}


def holds(found, a, b, cost, rtol):
    least, most = exact_between(a, b, dense(cost))
    assert found.lower <= most and least <= found.upper and found.converged
    assert found.lower <= found.value <= found.upper <= found.lower + rtol * abs(found.value)


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs_reach_a_tight_rtol(xp, name):
    *arguments, exact = HARD[name]
    found = xp.wasserstein(*arguments, 1e-5)
    assert found.converged and found.lower <= exact <= found.upper
    assert found.upper - found.lower <= (1e-5 * abs(exact) or 1e-14)


@pytest.mark.parametrize("kind", ["matrix", "grid", "euclidean"])
def test_each_kind_of_cost(xp, kind, rng):
    a, b, cost = problem(rng, 12, 12, kind, empty=0.3)
    found = xp.wasserstein(a, b, cost, 1e-4)
    holds(found, a, b, cost, 1e-4)
    assert found.solution.converged
    close((found.solution.plan * dense(cost)).sum() / found.value, 1, 2e-4)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", "cityblock"])
@pytest.mark.parametrize("memory", [None, 0])
def test_clouds_against_the_best_assignment(metric, memory, rng):
    x, y = rng.normal(size=(2, 300, 3)) + 10
    costs = cdist(x, y, metric)
    found = otsharp.wasserstein(None, None, otsharp.PointCloud(x, y, metric, memory))
    assert found.lower <= costs[linear_sum_assignment(costs)].mean() <= found.upper
    assert found.upper - found.lower <= 1e-3 * found.value


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16])
@pytest.mark.parametrize("max_iter", [None, 3])
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-2, 1e-5, 1e-15]))
def test_the_bounds_hold_in_exact_arithmetic(dtype, max_iter, seed, rtol):
    """Whole units of mass make it an assignment, whose cost is a whole number."""
    rng = np.random.default_rng(seed)
    cost = rng.integers(-3, rng.integers(1, 40), rng.integers(1, 12, 2)).astype(float)
    rows, columns = (rng.integers(size, size=21) for size in cost.shape)
    forbidden = rng.random(cost.shape) < rng.choice([0, 0.5])
    forbidden[rows, columns] = False
    cost[forbidden] = np.inf
    units = cost[np.ix_(rows, columns)]
    a, b = (np.bincount(x, minlength=size) for x, size in zip((rows, columns), cost.shape))
    found = otsharp.wasserstein(*(x.astype(dtype) for x in (a, b, cost)), rtol, max_iter=max_iter)
    exact = int(units[linear_sum_assignment(units)].sum())
    assert Fraction(float(found.lower)) <= exact <= Fraction(float(found.upper))
    assert found.converged or max_iter or rtol < 1e-5


def test_a_stop_short_of_rtol_warns_and_gives_bounds(backend, rng):
    a, b, cost = problem(rng, 30, 40)
    with pytest.warns(otsharp.ConvergenceWarning, match="did not meet to rtol=0.001") as caught:
        found = otsharp.wasserstein(a, b, cost, max_iter=3)
    assert len(caught) == 1 and not found.converged
    assert found.lower < exact_between(a, b, cost)[0] < found.upper


def test_stand_ins_for_forbidden_pairs_leave_the_bounds_tight(rng):
    a, b, cost = problem(rng, 30, 40)
    barred = rng.random(cost.shape) < 0.3
    found = otsharp.wasserstein(a, b, np.where(barred, 1e30, cost), 1e-5)
    holds(found, a, b, np.where(barred, np.inf, cost), 1e-5)


def test_a_batch_whose_items_differ_in_scale(xp, rng):
    a, b = masses(rng, 2, 3, 6, empty=0.2), masses(rng, 5)
    costs = rng.random((3, 6, 5)) * np.array([1e-4, 1, 1e3])[:, None, None]
    found = xp.wasserstein(a, b, costs)
    assert found.converged.all() and found.solution.plan.shape == (2, 3, 6, 5)
    for k in np.ndindex(2, 3):
        least, most = exact_between(a[k], b, costs[k[1]])
        assert 0.999 * least <= found.lower[k] <= most and least <= found.upper[k] <= 1.001 * most


def test_an_empty_batch():
    assert otsharp.wasserstein(np.ones((0, 3)), B, M).value.shape == (0,)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_a_million_points_on_a_line_need_only_a_sort(metric, rng):
    (x, y), (a, b) = rng.normal(size=(2, 10**6)), masses(rng, 2, 10**6)
    found = otsharp.wasserstein(a, b, otsharp.PointCloud(x, 2 * y, metric), 1e-6)
    close([found.lower, found.upper], wasserstein_distance(x, 2 * y, a, b), 1e-9)


def test_lines_in_a_batch(xp, rng):
    a, b, x, y = masses(rng, 3, 7, empty=0.4), masses(rng, 7), rng.random((3, 7, 1)), rng.random(7)
    grid = otsharp.Grid.from_axes([[0.0], np.sort(y)])
    for cost, each in (
        (otsharp.PointCloud(x, y), (x - y) ** 2),
        (grid, [np.subtract.outer(np.sort(y), np.sort(y)) ** 2] * 3),
    ):
        found = xp.wasserstein(a, b, cost)
        exact = np.float64([exact_between(p, b, matrix)[0] for p, matrix in zip(a, each)])
        close([found.lower, found.upper], [exact, exact], 1e-13)
        close(found.solution.sharp / exact, 1, 1e-3)


def test_images_take_no_matrix(rng):
    a, b = masses(rng, 2, 48 * 48)
    otsharp.wasserstein(b, a, grid := otsharp.Grid((48, 48)), 0.05)  # which may compile
    tracemalloc.start()
    found = otsharp.wasserstein(a, b, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 48**4 / 2
    holds(found, a, b, grid, 1e-3)


def test_the_result_is_stored_with_its_solution():
    found = pickle.loads(pickle.dumps(otsharp.wasserstein(A, B, M)))
    close([found.value, found.solution.sharp], 0.6, 1e-3)


@pytest.mark.parametrize("rtol", [0, -1, np.nan, "tight"])
def test_a_bad_rtol(rtol):
    with pytest.raises((ValueError, TypeError), match="rtol"):
        otsharp.wasserstein(A, B, M, rtol)


def test_pytorch_differentiates_the_solution_and_not_the_bounds():
    torch = pytest.importorskip("torch")
    cost = torch.tensor(M, requires_grad=True)
    found = otsharp.wasserstein(torch.tensor(A), torch.tensor(B), cost, 1e-7)
    found.solution.sharp.backward()
    close(cost.grad, [[0.2, 0], [0.3, 0], [0.1, 0.4]], 1e-5)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        found.value.backward()


def test_under_jit_and_vmap():
    jax = pytest.importorskip("jax")

    def both(a):
        found = otsharp.wasserstein(a, B, M)
        return found.value, found.solution.sharp

    close(jax.jit(jax.vmap(both))(np.float32([A, A[::-1]])), [[0.6, 0.3]] * 2, 1e-3)


def test_dask_arrays_are_refused_as_by_solve():
    with pytest.raises(TypeError, match="a is a Dask array"):
        otsharp.wasserstein(pytest.importorskip("dask.array").from_array(A), B, M)
