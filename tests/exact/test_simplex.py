"""reg=0 on every route, against HiGHS, POT and closed forms."""

import pickle

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import otsharp
from bench.stress.simplex import linear_program
from otsharp import Grid, PointCloud
from otsharp._backends import forced
from otsharp_kernels.cpu import simplex
from otsharp_kernels.simplex import small

from ..helpers import KINDS, SMALL, close, dense, masses, problem, run_python, slope


@pytest.fixture(params=["dense simplex", "column generation"])
def route(request):
    with forced(**({} if "dense" in request.param else {"dense_simplex_up_to": 0})):
        yield request.param


def degenerate(seed):
    """Rich in ties, with empty bins, tiny masses and forbidden pairs around a plan that exists."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 16, 2)
    plan = rng.integers(0, 3, (n, m)) * (rng.random((n, m)) < rng.uniform(0.1, 1)) * 1.0
    plan[rng.integers(n), rng.integers(m)] = 1
    if seed % 3 == 0:
        plan *= 10.0 ** rng.choice([0, 0, -3, -140], (n, 1))
    cost = rng.integers(-1, rng.integers(0, 5), (n, m)) * 0.1 if seed % 2 else rng.random((n, m))
    cost[(plan == 0) & (rng.random((n, m)) < rng.choice([0, 0.7]))] = np.inf
    return plan.sum(1) / plan.sum(), plan.sum(0) / plan.sum(), cost


def assert_optimal(found, a, b, cost, atol=1e-13):
    """By the duals, which prove it."""
    plan, f, g = found.plan, np.ravel(found.f), np.ravel(found.g)
    close(plan.sum(1), np.ravel(a), 1e-14), close(plan.sum(0), np.ravel(b), 1e-14)
    assert found.converged and plan.min() >= 0 and np.count_nonzero(plan) < sum(cost.shape)
    assert np.isfinite(f).all() and np.isfinite(g).all() and (f[:, None] + g <= cost + atol).all()
    close(found.sharp, plan[plan > 0] @ cost[plan > 0], atol)
    close(found.sharp, np.ravel(a) @ f + np.ravel(b) @ g, atol)


def test_the_small_problem(xp):
    found = xp.solve(*SMALL, 0)
    close([found.sharp, found.regularized], 0.6, 1e-15)
    rows, columns, amounts = found.entries
    assert (rows.tolist(), columns.tolist()) == ([0, 1, 2, 2], [0, 0, 0, 1])
    close(amounts, [0.2, 0.3, 0.1, 0.4], 1e-15)
    close(found.grad("cost"), found.plan, 0)
    close(found.grad(), [-4 / 3, -1 / 3, 5 / 3], 1e-15)
    assert (np.isinf(found.log_plan) == (found.plan == 0)).all()


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_degenerate_problems_against_highs(route, seed):
    a, b, cost = degenerate(seed)
    found = otsharp.solve(a, b, cost, 0)
    assert route in found.stats.route
    assert_optimal(found, a, b, cost)
    close(found.sharp, linear_program(a, b, cost), 1e-9)


@given(st.integers(0, 10**6))
def test_it_takes_the_same_pivots_without_numba(seed):
    a, b, cost = (x[None] for x in degenerate(seed))
    plain, compiled = (x.solve_small(cost, a, b, None, (10**6, 1e-15)) for x in (small, simplex))
    assert (plain.parents == compiled.parents).all() and plain.numbers[3] == compiled.numbers[3]


@pytest.mark.parametrize("kind", [*KINDS, "cosine", "cityblock"])
def test_every_cost_in_every_library(xp, route, rng, kind):
    a, b, cost = problem(rng, 23, 31, kind, empty=0.3)
    found = xp.solve(3 * a, 3 * b, cost, 0)
    assert_optimal(found, 3 * a, 3 * b, dense(cost))
    close(found.sharp, 3 * ot.emd2(a, b, dense(cost)), 1e-13)
    values = rng.random((len(b), 2))
    close(found.apply(values), found.plan @ values, 1e-14)
    close(found.apply(a, transpose=True), a @ found.plan, 1e-14)
    rows, columns = found.sample(4000, 0)
    counts = np.zeros(found.plan.shape)
    np.add.at(counts, (rows, columns), 3 / 4000)
    assert not counts[found.plan == 0].any() and abs(counts - found.plan).max() < 0.1


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_large_clouds_are_priced_on_their_trees(backend, rng, metric):
    x, y, a = rng.random((400, 2)), rng.random((350, 2)), masses(rng, 400, empty=0.1)
    cloud = PointCloud(x, y, metric, memory=0)
    with forced(dense_simplex_up_to=0, sort_from=0, lists_share=1):
        found = otsharp.solve(a, None, cloud, 0)
        assert_optimal(found, a, np.full(350, 1 / 350), dense(cloud))
    assert "lists of near points" in found.stats.cost


@pytest.mark.parametrize("shape", [(12, 9), (5, 4, 6)], ids=str)
def test_grids_are_priced_axis_by_axis(backend, route, rng, shape):
    a, b = masses(rng, 2, np.prod(shape), empty=0.2).reshape(2, *shape)
    assert_optimal(otsharp.solve(a, b, Grid(shape), 0), a, b, dense(Grid(shape)))


@given(st.integers(0, 10**6), st.sampled_from(["sqeuclidean", "euclidean", "cityblock"]))
@settings(max_examples=60)
def test_a_line_is_sorted(seed, metric):
    a, b, _ = degenerate(seed)
    x, y = (np.random.default_rng(seed).integers(0, 9, (len(z), 1)) * 0.3 for z in (a, b))
    found = otsharp.solve(a, b, cloud := PointCloud(x, y + 0.1, metric), 0)
    assert found.stats.route == ("sort",)
    assert_optimal(found, a, b, dense(cloud))


@pytest.mark.parametrize("kind", ["matrix", "sqeuclidean", "euclidean", "cosine", "cityblock"])
@pytest.mark.parametrize("d", [1, 3])
def test_gradients_by_finite_differences(route, rng, kind, d):
    x, y = (
        rng.normal(size=(9, d + (kind == "cosine"))),
        rng.normal(size=(7, d + (kind == "cosine"))),
    )
    a, b, da, dx = masses(rng, 9), masses(rng, 7), rng.normal(size=9), rng.normal(size=x.shape)
    a[3], da[3] = 0, 1  # which can only grow
    a, da[0] = a / a.sum(), da[0] - da.sum()
    dx = rng.normal(size=(9, 7)) if kind == "matrix" else dx

    def cost(t):
        return x @ y.T + t * dx if kind == "matrix" else PointCloud(x + t * dx, y, kind)

    wrt = "a", "cost" if kind == "matrix" else "x"
    value, (in_a, in_cost) = otsharp.value_and_grad(a, b, cost(0), 0, wrt=wrt)
    close((in_cost * dx).sum(), slope(lambda t: ot.emd2(a, b, dense(cost(t))), 1e-7), 1e-6)
    close(in_a @ da, (ot.emd2(a + 1e-7 * da, b, dense(cost(0))) - value) / 1e-7, 1e-6)
    close(in_a.sum(), 0, 1e-12)


@pytest.mark.parametrize("huge", [1e32, np.finfo("f").max, np.inf])
def test_huge_costs_that_the_optimum_avoids(route, rng, huge):
    cost = np.where(
        (rng.random((60, 60)) < 0.6) & ~np.eye(60, dtype=bool), huge, rng.random((60, 60))
    )
    found, pairs = otsharp.solve(None, None, cost, 0), linear_sum_assignment(np.minimum(cost, 99))
    assert found.converged and (found.entries[1][:60] == pairs[1]).all()
    close(found.sharp, cost[pairs].mean(), 1e-15)


def test_a_huge_cost_that_cannot_be_avoided(route):
    close(otsharp.sharp([0.5, 0.5], [0.25, 0.75], [[0, 1e32], [1, 2]], 0) / 1e32, 0.25, 1e-15)


@pytest.mark.parametrize("dtype", "fd")
def test_masses_that_only_round_to_each_other(route, rng, dtype):
    cost = np.where(np.arange(21)[:, None] // 3 == np.arange(7), rng.random((21, 7)), np.inf)
    found = otsharp.solve(
        np.full(21, 1 / 21, dtype), np.full(7, 1 / 7, dtype), cost.astype(dtype), 0
    )
    assert found.converged and found.sharp.dtype == dtype and np.count_nonzero(found.plan) == 21


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, -7), (2.0**-10, 2.0**20)])
def test_the_plan_of_a_scaled_or_shifted_cost(route, rng, scale, shift):
    a, b, cost = masses(rng, 30), masses(rng, 25), rng.integers(0, 10**6, (30, 25)) / 2.0**20
    close(otsharp.plan(a, b, cost * scale + shift, 0), ot.emd(a, b, cost), 1e-15)


@pytest.mark.parametrize("levels", [1, 2, 5])
def test_ties_end_on_a_permutation(route, rng, levels):
    cost = rng.integers(0, levels, (150, 150))
    rows, columns, amounts = otsharp.solve(None, None, cost, 0).entries
    assert (rows[:150] == np.arange(150)).all() and len(set(columns[:150])) == 150
    assert (
        not amounts[150:].any()
        and cost[rows, columns][:150].sum() == cost[linear_sum_assignment(cost)].sum()
    )


def test_five_thousand_points_and_the_same_vertex_on_any_number_of_threads(rng):
    x, y = rng.integers(0, 90, (2, 5000, 2))
    found = otsharp.solve(None, None, PointCloud(x, y), 0)
    with otsharp._backends.choose_backend("numba", None).one_thread():
        alone = otsharp.solve(None, None, PointCloud(x, y), 0)
    assert all(np.array_equal(*pair) for pair in zip(found.entries, alone.entries))
    assert_optimal(found, *np.full((2, 5000), 1 / 5000), dense(PointCloud(x, y)), 1e-9)


def test_a_padded_batch_and_pairwise(xp, route, rng):
    a, b, cost = (
        masses(rng, 5, 12, empty=0.5),
        masses(rng, 5, 20, empty=0.5),
        rng.random((5, 12, 20)),
    )
    found = xp.solve(a, b, cost, 0)
    close(found.sharp, [*map(ot.emd2, a, b, cost)], 1e-14)
    assert (found.f[:, :, None] + found.g[:, None] <= cost + 1e-14).all()
    close(xp.pairwise(a, b, cost[0], 0), [[ot.emd2(p, q, cost[0]) for q in b] for p in a], 1e-14)


def test_too_few_pivots_give_a_feasible_plan_and_a_warning(route, rng):
    a, b, cost = problem(rng, 80, 90, "sqeuclidean")
    with pytest.warns(otsharp.ConvergenceWarning, match="max_iter=3 pivots"):
        found = otsharp.solve(a, b, cost, 0, max_iter=3)
    close(found.plan.sum(1), a, 1e-14), close(found.plan.sum(0), b, 1e-14)
    assert not found.converged and found.sharp > ot.emd2(a, b, dense(cost))


def test_a_warm_start_takes_fewer_pivots(rng):
    a, b, cost = problem(rng, 200, 200, "sqeuclidean")
    cold = otsharp.solve(a, b, cost, 0)
    for init in cold, otsharp.solve(a, b, cost, 1e-3):
        warm = otsharp.solve(a, b, cost, 0, init=init)
        assert warm.n_iter < cold.n_iter / 2 and abs(warm.sharp - cold.sharp) < 1e-15
    close(otsharp.sharp(a, b, cost, 1e-2, init=cold), otsharp.sharp(a, b, cost, 1e-2))


def test_a_warm_start_of_another_scale_does_no_harm(route, rng):
    a, b, cost = problem(rng, 30, 30)
    wild = otsharp.solve(a, b, 1e25 * rng.random((30, 30)), 0)
    close(otsharp.plan(a, b, cost, 0, init=wild), ot.emd(a, b, cost), 1e-15)


def test_map_and_pickle(rng):
    x, y = rng.normal(size=(2, 30, 2))
    found = pickle.loads(pickle.dumps(otsharp.solve(None, None, PointCloud(x, y), 0)))
    close(found.map(x[::-1]), y[found.entries[1][:30]][::-1], 1e-15)
    new = rng.normal(size=(9, 2))
    close(found.map(new), y[(dense(PointCloud(new, y)) - found.g).argmin(axis=1)], 0)


def test_the_divergence_takes_off_what_a_matrix_charges_for_staying(rng):
    (a, b), cost = masses(rng, 2, 6), rng.random((6, 6))
    cost = cost + cost.T
    wanted = ot.emd2(a, b, cost) - (ot.emd2(a, a, cost) + ot.emd2(b, b, cost)) / 2
    close(otsharp.divergence(a, b, cost, 0), wanted, 1e-14)
    close(otsharp.divergence(a, a, Grid((2, 3)), 0), 0, 1e-15)


def test_the_barycenter_of_a_cloud_and_its_shift(rng):
    x = rng.normal(size=(40, 3))
    found = otsharp.cloud_barycenter([x, rng.permutation(x) + 1], 0)
    close(np.sort(found.points, axis=0), np.sort(x + 0.5, axis=0), 1e-12)
    close(found.objective, 0.75, 1e-12)


def test_what_is_refused():
    for call, match in {
        lambda: otsharp.sharp([0.6, 0.4], [0.3, 0.7], [[0, np.inf], [1, 0]], 0, tol=0.9): "no plan",
        lambda: otsharp.sharp(*SMALL, 0, unbalanced=1): "`mass`",
        lambda: otsharp.sharp(*SMALL, [0, 1]): "one constant",
        lambda: otsharp.barycenter(np.eye(2), np.eye(2), 0): "small reg",
        lambda: otsharp.solve(*SMALL, 1).entries: "`plan`",
    }.items():
        with pytest.raises(ValueError, match=match):
            call()


def test_without_the_jit():
    code = """
    import numpy as np, otsharp
    from otsharp._backends import forced
    cost = np.random.default_rng(0).random((20, 20))
    for most in 0, 1000:
        with forced(dense_simplex_up_to=most):
            print(f"{otsharp.sharp(None, None, cost, 0):.12f}")
    """
    cost = np.random.default_rng(0).random((20, 20))
    wanted = f"{cost[linear_sum_assignment(cost)].mean():.12f}\n"
    assert run_python(code, env={"NUMBA_DISABLE_JIT": 1, "OTSHARP_KERNELS": "numba"}) == 2 * wanted


def test_ctrl_c_stops_the_simplex():
    code = """
    import _thread, signal, threading, numpy as np, otsharp
    from otsharp_kernels.simplex import sparse
    a, b = np.random.default_rng(0).dirichlet(np.ones(160**2), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    optimise, seen = sparse.Simplex.optimise, []
    def interrupted(self, budget):
        seen.append(self)
        threading.Timer(0.02, _thread.interrupt_main).start()
        optimise(self, budget)
        print("finished")
    sparse.Simplex.optimise = interrupted
    try:
        otsharp.sharp(a, b, otsharp.Grid((160, 160)), 0, backend="numba")
    except KeyboardInterrupt:
        print(seen[0].pivots > 0)
    """
    assert run_python(code) == "True\n"


def test_clouds_whose_distances_are_all_equal(xp):
    cloud = PointCloud(np.zeros((2, 2)), np.full((1, 2), 3.0))
    close([xp.sharp(None, None, cloud, 0), xp.wasserstein(None, None, cloud).value], 18, 1e-12)


@pytest.mark.parametrize("d", [1, 2])
def test_a_light_and_distant_point_carries_no_rounding(rng, d):
    for _ in range(20):
        x, y, a, b = rng.random((9, d)), rng.random((7, d)), masses(rng, 8), masses(rng, 7)
        x[8] = 1e12
        found = otsharp.sharp(np.append(a, 1e-140), b, PointCloud(x, y), 0)
        close(found, ot.emd2(a, b, dense(PointCloud(x[:8], y))), 1e-14)
