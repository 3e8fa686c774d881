"""Against finite differences, high precision, POT and the paper."""

import mpmath
import numpy as np
import ot
import pytest

import otsharp
from bench import convergence, workloads
from bench.speed.runners import cholesky_gradient
from bench.stress import judge as stress
from bench.workloads import matrix
from otsharp._backends import forced

from ..helpers import KINDS, close, dense, problem, slope, zero_sum

LOSSES = ["sharp", "regularized"]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(5, 4), (3, 7)])
def test_gradients_agree_with_finite_differences(xp, rng, loss, shape):
    a, b, cost = problem(rng, *shape)
    given = {"a": 3 * a, "b": 3 * b, "cost": cost}
    _, gradients = xp.value_and_grad(**given, reg=0.1, loss=loss, wrt=tuple(given))
    for name, gradient in zip(given, gradients):
        move = zero_sum(rng, gradient.shape) + (name == "cost")

        def value(t, name=name, move=move):
            return getattr(otsharp, loss)(**given | {name: given[name] + t * move}, reg=0.1)

        close((gradient * move).sum(), slope(value), 1e-6)


def test_the_gradient_at_an_empty_bin_is_the_one_sided_derivative(xp, rng):
    a, b, cost = problem(rng, 6, 5, empty=0.4)
    value, (da, db) = xp.value_and_grad(a, b, cost, 0.1, wrt=("a", "b"), tol=1e-13)
    assert (a == 0).any() and (b == 0).any()
    for k in np.flatnonzero(a == 0):
        move = np.eye(6)[k] - a
        close(
            da @ move,
            (otsharp.sharp(a + 1e-7 * move, b, cost, 0.1, tol=1e-14) - value) / 1e-7,
            1e-5,
        )
    for k in np.flatnonzero(b == 0):
        move = np.eye(5)[k] - b
        close(
            db @ move,
            (otsharp.sharp(a, b + 1e-7 * move, cost, 0.1, tol=1e-14) - value) / 1e-7,
            1e-5,
        )


@pytest.mark.parametrize("reg", [3.0, 0.1, 0.01])
def test_two_bins_agree_with_the_closed_form_in_high_precision(xp, reg):
    def sharp(a, b, corner):
        # The plan has one unknown t, and t (1 - a - b + t) = odds (a - t) (b - t).
        odds = mpmath.exp((corner + 2 - mpmath.mpf(0.25)) / reg)
        linear = 1 - a - b + odds * (a + b)
        t = 2 * odds * a * b / (linear + mpmath.sqrt(linear**2 + 4 * (1 - odds) * odds * a * b))
        return corner * (a - t) + 2 * (b - t) + (1 - a - b + t) / 4

    cost = np.array([[0, 1], [2, 0.25]])
    value, (da, db, dM) = xp.value_and_grad(
        np.array([0.3, 0.7]), np.array([0.6, 0.4]), cost, reg, wrt=("a", "b", "cost"), tol=1e-12
    )
    with mpmath.workdps(300):
        point = [mpmath.mpf(x) for x in (0.3, 0.6, 1)]
        exact = [
            sharp(*point),
            *(mpmath.diff(sharp, point, k) for k in np.eye(3, dtype=int).tolist()),
        ]
    close([value, da[0] - da[1], db[0] - db[1], dM[0, 1]], np.array(exact, float), 1e-9)


@pytest.mark.parametrize("shape", [(40, 25), (7, 90)])
def test_values_and_plans_agree_with_pot(xp, rng, shape):
    a, b, cost = problem(rng, *shape)
    plan = ot.sinkhorn(a, b, cost, 0.02, method="sinkhorn_log", stopThr=1e-13, numItermax=10**5)
    solution = xp.solve(a, b, cost, 0.02)
    close(solution.plan, plan, 1e-8)
    close(np.exp((solution.f[:, None] + solution.g - cost) / 0.02), plan, 1e-8)
    close(solution.sharp, (plan * cost).sum())
    close(solution.regularized, (plan * (cost + 0.02 * (np.log(plan) - 1))).sum())
    close(solution.grad("cost", "regularized"), plan, 1e-8)
    close(solution.grad("a", "regularized"), solution.f - solution.f.mean())


@pytest.mark.parametrize("reg", [1e-2, 1e-4])
def test_the_iterative_adjoint_agrees_with_a_dense_solve(reg):
    """Large enough for threads, conjugate gradients and, at the small reg, a sparse kernel."""
    job = matrix(3, 1100, 2, reg)
    solution = otsharp.solve(job.a, job.b, job.matrix, reg)
    plan = solution.plan
    assert abs(plan.sum(1) - job.a).sum() + abs(plan.sum(0) - job.b).sum() <= 1e-8
    close(solution.grad(), cholesky_gradient(plan, job.matrix), 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", KINDS)
def test_hvp_agrees_with_finite_differences(xp, rng, kind, loss):
    a, b, cost = problem(rng, kind=kind)
    move = zero_sum(rng, len(a))

    def gradient(t):
        return otsharp.value_and_grad(2 * a + t * move, 2 * b, dense(cost), 0.1, loss, tol=1e-13)[1]

    close(xp.solve(2 * a, 2 * b, cost, 0.1).hvp(move, loss), slope(gradient), 1e-6)


def test_hvp_reaches_into_empty_bins(xp, rng):
    a, b, cost = problem(rng, 6, 5, empty=0.4)
    move = np.full(6, 1 / 6) - a
    near, here = (
        otsharp.value_and_grad(a + t * move, b, cost, 0.1, tol=1e-14)[1] for t in (1e-7, 0)
    )
    close(xp.solve(a, b, cost, 0.1).hvp(move), (near - here) / 1e-7, 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("metric", KINDS[2:])
def test_gradients_in_the_points_agree_with_finite_differences(xp, rng, metric, loss):
    a, b, _ = problem(rng)
    x, y, dx, dy = (rng.random((count, 5)) for count in (5, 4, 5, 4))
    _, (in_x, in_y) = xp.value_and_grad(
        a, b, otsharp.PointCloud(x, y, metric), 0.1, loss, ("x", "y")
    )

    def value(t):
        cost = dense(otsharp.PointCloud(x + t * dx, y + t * dy, metric))
        return getattr(otsharp, loss)(a, b, cost, 0.1, tol=1e-13)

    close((in_x * dx).sum() + (in_y * dy).sum(), slope(value), 1e-6)


def test_sharp_nears_the_exact_cost_exponentially_and_regularized_linearly():
    """Proposition 1 of Luise et al."""
    regs = 1 / np.array([12.0, 16, 20])
    sharp, regularized = convergence.errors(regs)
    rates = -np.diff(np.log(sharp)) / np.diff(1 / regs)
    close(rates, 1, 0.01)  # what the cheapest exchange of mass adds to the cost
    assert np.ptp(regularized / regs) < 0.01 * (regularized / regs).mean()
    assert sharp[-1] < 1e-6 * regularized[-1]


ONCE_WRONG = [(297, "forbidden"), (305, "offset"), (589, "ties"), (18641, "random")]
ONCE_WRONG += [(805, "padded")]


@pytest.mark.parametrize(("seed", "kind"), [*((seed, None) for seed in range(50)), *ONCE_WRONG])
def test_a_slice_of_the_stress_problems(backend, seed, kind):
    case = stress.draw(seed, kind)
    converged, faults, _ = stress.judge(case, backend)
    assert not faults
    assert converged or case.a.dtype == np.float32 or case.depth < 1e-4 or "dwarfed" in case.kind


@pytest.mark.parametrize("name", ["sharp", "da", "plan", "dM"])
def test_the_stress_script_notices_a_wrong_answer(name):
    a, b, cost = problem(np.random.default_rng(0))
    solution = otsharp.solve(a, b, cost, 0.1)
    results = {key: getattr(solution, key) for key in ("sharp", "regularized", "plan")}
    results["da"], results["db"], results["dM"] = solution.grad(("a", "b", "cost"))
    case = stress.Case("random", a, b, cost, cost, 0.1, np.ptp(cost))
    assert not stress.faults(case, results, 1e-8)[0]
    assert stress.faults(case, results | {name: results[name] * 1.0001}, 1e-8)[0]


@pytest.mark.parametrize("name", ["numba", "array-api"])
def test_a_very_small_reg_takes_few_passes_and_gives_the_simplexs_plan(name):
    case = workloads.matrix(0, 400, 2, 1e-8)
    with forced(whole_up_to=0):
        found = otsharp.solve(case.a, case.b, case.matrix, case.reg, tol=1e-6, backend=name)
    exact = ot.emd(case.a, case.b, case.matrix)
    assert "sparse factor" in found.stats.preconditioners
    assert found.n_iter < 3000 and abs(found.plan - exact).sum() < 0.02
    close(found.sharp, (exact * case.matrix).sum(), 1e-6)
