"""The bounds of `wasserstein` in rational arithmetic, and what `converged` may claim."""

import itertools
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import otsharp
from otsharp import PointCloud

from ..helpers import close, dense


def holds(found, exact):
    return Fraction(float(found.lower)) <= exact <= Fraction(float(found.upper))


@pytest.mark.parametrize("named", ["numba", "array-api"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_million_roundings_that_all_go_one_way(named, transposed):
    cost = np.full((2**20, 1), 0.3)
    cost[0] = 0
    found = otsharp.wasserstein(None, None, cost.T if transposed else cost, backend=named)
    assert found.converged and holds(found, Fraction(0.3) * (1 - Fraction(1, 2**20)))


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0, -1e3, 1e9]))
def test_the_bounds_hold_for_the_best_permutation(backend, seed, n, offset):
    rng = np.random.default_rng(seed)
    cost = rng.random((n, n)) * 10.0 ** rng.integers(-3, 4, (n, n)) + offset
    orders = itertools.permutations(range(n))
    exact = min(sum(map(Fraction, cost[range(n), order])) for order in orders)
    assert holds(otsharp.wasserstein(np.ones(n), np.ones(n), cost, 1e-15), exact)


def assert_right_or_warned(cost):
    matrix = np.float64(dense(cost))
    exact = matrix[linear_sum_assignment(np.minimum(matrix, 1e4))].mean()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = otsharp.wasserstein(None, None, cost)
    assert found.lower <= exact <= found.upper and bool(caught) != found.converged
    assert not found.converged or found.upper - found.lower <= 1e-3 * exact
    return found


@pytest.mark.parametrize("form", [lambda cloud: cloud, dense])
def test_a_distant_point_that_both_clouds_have(backend, rng, form):
    points = np.concatenate([rng.normal(size=(2, 200, 3)), [[[9999999, 0, 0]]] * 2], axis=1)
    close(assert_right_or_warned(form(PointCloud(*points))).value, 0.4150, 1e-3)
    assert_right_or_warned(form(PointCloud(*points[:, :, :1])))


@pytest.mark.parametrize("huge", [1e12, np.finfo("f").max])
def test_huge_costs_in_the_place_of_inf(backend, rng, huge):
    cost = rng.random((30, 30), np.float32)
    assert_right_or_warned(np.where(rng.random((30, 30)) < 0.3, np.float32(huge), cost))


def test_a_value_of_0_converges_unless_a_distant_point_hides_it(rng):
    x = rng.normal(size=(100, 2))
    assert otsharp.wasserstein(None, None, PointCloud(x, x)).converged
    x[0] = 1e7
    with pytest.warns(otsharp.ConvergenceWarning, match="dwarf"):
        assert not otsharp.wasserstein(None, None, PointCloud(x, x)).converged
