"""`mass`, against POT and against the bordered problem written out."""

import pickle

import numpy as np
import ot
import pytest
from scipy.optimize import linear_sum_assignment

import otsharp
from otsharp import PointCloud

from ..helpers import KINDS, SMALL, close, dense, masses, problem, slope


def written_out(a, b, cost, mass):
    matrix = np.pad(dense(cost), (0, 1))
    matrix[-1, -1] = np.inf
    return np.append(a, b.sum() - mass), np.append(b, a.sum() - mass), matrix


def test_the_small_problem(xp):
    close(xp.sharp(*SMALL, 0, mass=0.8), 0.2, 1e-15)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reg", [0, 0.05])
def test_the_fields(xp, rng, kind, reg):
    a, b, cost = problem(rng, 7, 9, kind, empty=0.2)
    found = xp.solve(a, 2 * b, cost, reg, mass=0.7)
    *whole, matrix = written_out(a, 2 * b, cost, 0.7)
    if reg:
        plan = ot.sinkhorn(
            *(x + 1e-300 for x in whole), matrix, reg, numItermax=10**5, stopThr=1e-13
        )
        close(found.plan, plan[:-1, :-1])
        close(np.exp((found.f[:, None] + found.g - dense(cost)) / reg), found.plan)
    else:
        close(found.sharp, ot.partial.partial_wasserstein2(a, 2 * b, dense(cost), 0.7), 1e-12)
        rows, columns, amounts = found.entries
        close(amounts, found.plan[rows, columns] * (amounts > 0), 0), close(amounts.sum(), 0.7)
        assert len(rows) == len(a) + len(b) - 1
    close(found.plan.sum(), 0.7), close(found.sharp, (found.plan * dense(cost)).sum())
    close(found.apply(b), found.plan @ b), close(np.exp(found.log_plan), found.plan)
    assert found.converged and found.plan[found.sample(200, 0)].all()


@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
@pytest.mark.parametrize("reg", [0, 0.1])
def test_gradients_by_finite_differences(backend, rng, loss, reg):
    given = masses(rng, 6), 1.5 * masses(rng, 5), rng.random((6, 2)), rng.random((5, 2))
    moves = [rng.normal(size=x.shape) / 10 for x in given]
    options = {"mass": 0.6, "tol": 1e-12}

    def value(t):
        a, b, x, y = (x + t * dx for x, dx in zip(given, moves))
        return getattr(otsharp, loss)(a, b, PointCloud(x, y), reg, **options)

    cloud, wrt = PointCloud(*given[2:]), ("a", "b", "x", "y")
    found = otsharp.value_and_grad(*given[:2], cloud, reg, loss, wrt, **options)[1]
    close(sum((x * dx).sum() for x, dx in zip(found, moves)), slope(value, 1e-6), 1e-6)


def test_the_divergence_is_0_at_its_target_and_has_a_slope_at_an_empty_bin(rng):
    (a, b), grid = masses(rng, 2, 6), otsharp.Grid((2, 3))
    close(otsharp.divergence(a, a, grid, 0.3, mass=0.5), 0)
    a[2], options = 0, {"mass": 0.5, "tol": 1e-13}
    value, gradient = otsharp.value_and_grad(a, 2 * b, grid, 0.3, "divergence", **options)
    moved = otsharp.divergence(a + 1e-7 * np.eye(6)[2], 2 * b, grid, 0.3, **options)
    close(gradient[2], (moved - value) / 1e-7, 1e-5)


def test_matching_predictions_to_ragged_targets(xp, rng):
    costs, counts = rng.random((4, 30, 8)) - 0.5, np.array([8, 3, 0, 1])
    targets = 1.0 * (np.arange(8) < counts[:, None])
    found = xp.solve(np.ones(30), targets, costs, 0, mass=counts)
    for cost, k, value, *entries in zip(costs, counts, found.sharp, *found.entries):
        pairs = linear_sum_assignment(cost[:, :k])
        assert np.array_equal([x[:k] for x in entries[:2]], pairs) and not entries[2][k:].any()
        close(entries[2][:k], 1, 1e-13), close(value, cost[pairs].sum(), 1e-13)


@pytest.mark.parametrize("reg", [0, 0.5])
def test_all_of_the_mass_and_a_stored_warm_start(reg):
    whole = otsharp.solve(*SMALL, reg, mass=1 + 1e-9)
    close(whole.plan, otsharp.plan(*SMALL, reg))
    stored = pickle.loads(pickle.dumps(otsharp.solve(*SMALL, reg, mass=0.8)))
    close(stored.plan, otsharp.plan(*SMALL, reg, mass=0.8, init=stored))


def test_what_is_refused():
    forbidden = [1, 1], [1, 1], [[0, np.inf], [np.inf, np.inf]], 0
    close(otsharp.sharp(*forbidden, mass=1), 0)
    for call, match in {
        lambda: otsharp.sharp(*SMALL, 0, mass=1.2): "mass is 1.2, but a sums to only 1",
        lambda: otsharp.sharp(*SMALL, 0, mass=[0.1, -1]): r"mass\[1\] is -1",
        lambda: otsharp.sharp(*SMALL, 1, mass=np.nan): "mass is NaN",
        lambda: otsharp.sharp(*SMALL, 1, mass=0.5, unbalanced=1): "only one",
        lambda: otsharp.sharp(*SMALL, 1, mass=0.5, init=otsharp.solve(*SMALL, 1)): "or neither",
        lambda: otsharp.sharp(*forbidden, mass=1.5): "no plan",
    }.items():
        with pytest.raises(ValueError, match=match):
            call()


@pytest.mark.parametrize("reg", [0, 0.5])
@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
def test_nothing_to_move(reg, loss):
    value, gradient = otsharp.value_and_grad([0, 0], [0, 0], 1 - np.eye(2), reg, loss, mass=0)
    assert value == 0 and not np.isnan(gradient).any()
