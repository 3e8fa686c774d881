"""Unequal masses, against known values, POT and finite differences."""

import pickle

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div, xlogy

import otsharp
from bench.stress.routes import ROUTES, forced

from ..helpers import KINDS, SMALL, close, dense, masses, problem, relative, slope

A, _, M = SMALL
B, INF = np.array([1.2, 0.4]), np.inf
LOSSES = ["sharp", "regularized"]


@pytest.mark.parametrize(
    ("rho", "values", "da", "db"),
    [
        (
            1,
            [0.9857465, 0.3009718, 0.5458318, -0.4530580],
            [-1.0027740, 0.3184602, 0.1393303],
            [0.5136176, -0.1292319],
        ),
        (
            (INF, 2),
            [1, 0.5330770, 0.9407512, -0.1236748],
            [-1.7526763, -0.7237353, 0.6168141],
            [1.2097828, -0.6293484],
        ),
    ],
)
def test_known_values(xp, rho, values, da, db):
    found = xp.solve(A, B, M, 0.5, unbalanced=rho)
    close([found.plan.sum(), (found.plan * M).sum(), found.sharp, found.regularized], values)
    close(np.r_[found.grad(("a", "b"))], [*da, *db])
    close(np.exp((found.f[:, None] + found.g - M) / 0.5), found.plan)
    flipped = xp.value_and_grad(
        B, A, M.T, 0.5, wrt="b", unbalanced=np.flip(np.r_[rho, rho][:2]).tolist()
    )
    close(np.r_[flipped], [values[2], *da])


@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_is_pots_and_the_values_follow_from_it(xp, rng, kind):
    a, b, cost = problem(rng, 9, 14, kind)
    a, b, matrix, rho = 3 * a, b / 2, dense(cost), (0.7, 0.2)
    plan = ot.sinkhorn_unbalanced(a, b, matrix, 0.1, rho, reg_type="kl", stopThr=1e-15)
    ours = xp.solve(a, b, cost, 0.1, unbalanced=rho)
    close(ours.plan, plan)
    close(ours.apply(np.ones(len(b))), plan.sum(1))
    sharp = (
        (plan * matrix).sum()
        + rho[0] * kl_div(plan.sum(1), a).sum()
        + rho[1] * kl_div(plan.sum(0), b).sum()
    )
    entropy = kl_div(plan, np.outer(a, b)).sum() + xlogy(a, a).sum() + xlogy(b, b).sum() - 1.5
    close([ours.sharp, ours.regularized], [sharp, sharp + 0.1 * entropy])
    close(pickle.loads(pickle.dumps(otsharp.solve(a, b, cost, 0.1, unbalanced=rho))).plan, plan)


def hard_case(rng, kind, shape=(6, 5)):
    (n, m), scale = shape, 1e6 if kind == "apart" else 1.5
    a, b, cost = masses(rng, n), scale * masses(rng, m), rng.random(shape)
    if kind == "empty":
        a[1] = b[2] = 0
    if kind == "forbidden":
        cost[0] = cost[:, 1] = cost[2, 3] = INF
    if kind == "blocks":
        cost[:3, 2:] = cost[3:, :2] = INF
    return a, b, cost


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["plain", "empty", "forbidden", "blocks", "apart"])
@pytest.mark.parametrize("rho", [1e-4, 0.1, 3.0, 1e5, (INF, 0.5), (0.01, INF)], ids=str)
@pytest.mark.parametrize("shape", [(6, 5), (5, 9)], ids=["tall", "wide"])
def test_gradients_agree_with_finite_differences(rng, shape, rho, kind, loss):
    a, b, cost = hard_case(rng, kind, shape)
    if kind == "forbidden" and isinstance(rho, tuple):
        with pytest.raises(ValueError, match=r"no plan avoids.*bins \[[01]\] of [ab]"):
            otsharp.sharp(a, b, cost, 0.1, unbalanced=rho)
        return
    options = {"unbalanced": rho, "tol": 1e-13 if rho != 1e5 and rho != 1e-4 else 1e-9}
    solution = otsharp.solve(a, b, cost, 0.1, **options)
    gradients = solution.grad(("a", "b", "cost"), loss)
    for k, gradient in enumerate(gradients):
        way = rng.normal(size=gradient.shape) * ((a, b, 1)[k])

        def moved(step, k=k, way=way):
            arrays = [x + step * way if j == k else x for j, x in enumerate((a, b, cost))]
            return getattr(otsharp, loss)(*arrays, 0.1, **options)

        size, found = (
            abs(getattr(solution, loss)) + 1,
            (np.where(way != 0, gradient, 0) * way).sum(),
        )
        close(
            found,
            (4 * slope(moved, 1e-4) - slope(moved, 2e-4)) / 3,
            1e-6 * abs(found) + 1e-7 * min(size, 1e4) + 1e-11 * size,
        )
    if kind == "empty" and loss == "sharp" and rho != 1e5:
        up = [
            otsharp.sharp(a + step * np.eye(len(a))[1], b, cost, 0.1, **options)
            for step in (0, 1e-6, 2e-6)
        ]
        close(gradients[0][1], (4 * up[1] - 3 * up[0] - up[2]) / 2e-6, 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("rho", [0.01, 1.0, 1e3, (INF, 0.5), (0.3, INF)], ids=str)
@pytest.mark.parametrize("kind", ["plain", "empty", "blocks"])
def test_the_hessian(backend, rng, kind, rho, loss):
    (a, b, cost), options = hard_case(rng, kind), {"unbalanced": rho, "tol": 1e-11}
    way = a * rng.normal(size=6)
    found = otsharp.solve(a, b, cost, 0.1, **options).hvp(way, loss)
    live = a > 0 if loss == "regularized" else a >= 0
    wanted = slope(
        lambda t: otsharp.value_and_grad(a + t * way, b, cost, 0.1, loss, **options)[1][live], 1e-4
    )
    assert relative(found[live], wanted) < 1e-5


@pytest.mark.parametrize("loss", LOSSES)
def test_a_large_rho_tends_to_the_balanced_problem(xp, rng, loss):
    a, b, cost = problem(rng, 7, 6)
    b[-1] += a.sum() - b.sum()
    limit, (da, db, dM) = xp.value_and_grad(
        a, b, cost, 0.1, loss, ("a", "b", "cost"), unbalanced=INF
    )
    close(limit, getattr(otsharp, loss)(a, b, cost, 0.1))
    for rho in 1e2, 1e4, 1e7:
        value, found = xp.value_and_grad(a, b, cost, 0.1, loss, ("a", "b", "cost"), unbalanced=rho)
        close(
            np.r_[value, found[0], found[1], found[2].ravel()],
            np.r_[limit, da, db, dM.ravel()],
            1 / rho + 1e-7,
        )
    ways = a * rng.random(7), b * rng.random(6)
    ways = [way / way.sum() for way in ways]
    moved = slope(
        lambda t: getattr(otsharp, loss)(a + t * ways[0], b + t * ways[1], cost, 0.1, tol=1e-13)
    )
    close(da @ ways[0] + db @ ways[1], moved)


def test_where_no_pair_is_allowed_all_mass_is_lost(xp):
    cost = np.array([np.full((3, 2), INF), M])
    found = xp.solve(A, B, cost, 0.5, unbalanced=(1, 1))
    close(found.sharp, [2.6, 0.5458318])
    assert found.converged.all() and not found.plan[0].any()
    close(np.r_[xp.value_and_grad(A, B, cost[0], 0.5, unbalanced=(2, 3))], [6.8, 2, 2, 2])


@pytest.mark.parametrize("rho", [1e-3, 0.1, 100.0])
@pytest.mark.parametrize("route", [None, "lists", "streamed"])
def test_outliers_at_a_small_reg_on_each_route(backend, rng, route, rho):
    x, y = rng.random((300, 2)), rng.random((260, 2))
    x[:9], y[:7] = x[:9] + 3, y[:7] - 2
    with forced(route):
        cloud = otsharp.PointCloud(x, y, memory=route and ROUTES[route].memory)
        found = otsharp.solve(None, np.full(260, 0.01), cloud, 2e-3, unbalanced=rho)
        plan, f, g, dx = found.plan, found.f, found.g, found.grad("x")
    wanted = (
        np.exp(-(p - 2e-3 * np.log(mass)) / rho) * mass for p, mass in ((f, 1 / 300), (g, 0.01))
    )
    assert (
        abs(plan.sum(1) - next(wanted)).sum() + abs(plan.sum(0) - next(wanted)).sum()
        < 2e-8 * plan.sum()
    )
    if route:
        cloud = otsharp.PointCloud(x, y)
        assert (
            relative(
                dx, otsharp.solve(None, np.full(260, 0.01), cloud, 2e-3, unbalanced=rho).grad("x")
            )
            < 1e-5
        )


def test_batches_pairs_and_warm_starts(xp, rng):
    stack, line = masses(rng, 4, 30, empty=0.5) * [[1], [2], [0.1], [7]], otsharp.Grid(30)
    loop = [[otsharp.sharp(a, b, dense(line), 0.01, unbalanced=0.1) for b in stack] for a in stack]
    close(xp.pairwise(stack, stack, line, 0.01, unbalanced=0.1), loop)
    first = xp.solve(stack, stack[0], line, 0.01, unbalanced=0.1)
    assert xp.solve(2 * stack, stack[0], line, 0.01, unbalanced=0.1, init=first).n_iter.max() <= 2


@given(st.integers(0, 10**6), st.floats(-3, 3))
def test_scaling_the_cost_reg_and_rho_scales_the_value(seed, exponent):
    a, b, cost = hard_case(np.random.default_rng(seed), "empty")
    unit, rho = 7.0**exponent, 10**exponent
    scaled = otsharp.sharp(a, b, unit * cost, unit * 0.1, unbalanced=unit * rho)
    assert relative(scaled / unit, otsharp.sharp(a, b, cost, 0.1, unbalanced=rho)) < 1e-7


@pytest.mark.parametrize("rho", [0, -1.0, np.nan, (1, 0), (1, 2, 3), "1", True, 1e-300])
def test_a_bad_rho_is_refused(rho):
    with pytest.raises((ValueError, TypeError), match="unbalanced"):
        otsharp.sharp(A, B, M, 0.5, unbalanced=rho)
