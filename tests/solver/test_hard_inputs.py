"""Inputs on which other libraries give NaN or a wrong gradient."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

import otsharp

from ..helpers import SWAP, close, masses, problem

ALL = ("a", "b", "cost")
A, B, M = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4]), np.array([[0.0, 2], [1, 1], [3, 0]])


def test_a_small_problem(xp):
    solution = xp.solve(A, B, M, 0.5)
    close([solution.sharp, solution.regularized], [0.60870503, -0.54139858])
    close(solution.grad("a"), [-1.3149159, -0.2883079, 1.6032238])
    close(solution.grad("b"), [1.4490067, -1.4490067])


def test_the_gradient_in_the_cost_is_not_the_plan(xp):
    value, gradient = xp.value_and_grad(None, None, SWAP, 1.0, wrt="cost")
    close(value, 1 / (1 + np.e))
    close([gradient[0, 1], xp.plan(None, None, SWAP, 1.0)[0, 1]], [0.0361647, 0.1344707])


def test_a_kernel_that_underflows(xp):
    close(xp.sharp(None, None, SWAP + 1, 1e-3), 1, 1e-14)


def test_a_schur_complement_of_zero(xp):
    _, (da, dM) = xp.value_and_grad(None, None, SWAP, 1e-3, wrt=("a", "cost"))
    close(da, 0)
    close(dM, np.eye(2) / 2)


def test_empty_bins(xp):
    cost = abs(np.subtract.outer(np.arange(3.0), np.arange(3.0)))
    solution = xp.solve(np.array([0.5, 0, 0.5]), np.array([0.0, 1, 0]), cost, 0.1)
    close(solution.sharp, 1)
    close(solution.grad("a"), [1 / 3, -2 / 3, 1 / 3])
    close(solution.grad("b"), [-1 / 3, 2 / 3, -1 / 3])
    assert not solution.plan[1].any() and not solution.plan[:, ::2].any()
    close(solution.grad("a", "regularized"), [0, -np.inf, 0])


def test_float32_spikes(xp):
    value = xp.sharp(*(np.array(x, np.float32) for x in ([0, 1], [1, 0], SWAP)), 0.1)
    assert value == 1 and value.dtype == np.float32


@pytest.mark.parametrize("loss", ["sharp", "regularized"])
def test_a_forbidden_pair(xp, loss):
    a, b, cost = np.array([0.3, 0.7]), np.array([0.6, 0.4]), np.array([[0, np.inf], [1, 0]])
    close(xp.sharp(a, b, cost, 0.1), 0.3)
    assert all(np.isfinite(x).all() for x in xp.value_and_grad(a, b, cost, 0.1, loss, ALL)[1])
    with pytest.raises(ValueError, match="no plan avoids the forbidden pairs"):
        xp.sharp(b, a, cost, 0.1)


def test_feasibility_agrees_with_a_linear_program(rng):
    outcomes = set()
    for _ in range(60):
        a, b, cost = problem(rng, 6, 5)
        cost[1:][rng.random((5, 5)) < 0.45] = np.inf
        marginals = np.vstack([np.kron(np.eye(6), np.ones(5)), np.kron(np.ones(6), np.eye(5))])
        bounds = [(0, None if entry < np.inf else 0) for entry in cost.ravel()]
        feasible = linprog(np.zeros(30), A_eq=marginals, b_eq=np.r_[a, b], bounds=bounds).success
        outcomes.add(feasible)
        if feasible:
            assert otsharp.solve(a, b, cost, 0.1).converged
        else:
            with pytest.raises(ValueError, match="no plan avoids"):
                otsharp.solve(a, b, cost, 0.1)
    assert outcomes == {True, False}


def test_obvious_values(xp):
    assert xp.sharp(None, None, np.zeros((1, 1)), 1.0) == 0
    value, da = xp.value_and_grad(A, B, np.full((3, 2), 7.0), 0.01)
    close([value, *da], [7, 0, 0, 0])
    for value, gradient in (
        xp.value_and_grad(A, None, M[:, :1], 0.01),
        xp.value_and_grad(None, A, M[:, :1].T, 0.01, wrt="b"),
    ):
        close([value, *gradient], [A @ M[:, 0], *(M[:, 0] - M[:, 0].mean())])


def test_masses_that_differ(xp):
    close(xp.sharp(A, B * (1 + 2e-7), M, 0.5), 0.60870503)
    with pytest.raises(ValueError, match=r"a sums to 1 but b to 1\.1"):
        xp.sharp(A, B * 1.1, M, 0.5)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "int16": lambda x: x.astype(np.int16),
    "uint8": lambda x: x.astype(np.uint8),
    "list": lambda x: x.tolist(),
    "read-only": read_only,
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "Fortran": np.asfortranarray,
    "big-endian": lambda x: x.astype(">f8"),
    "long double": lambda x: x.astype(np.longdouble),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_result_of_a_clean_copy(backend, form, rng):
    a = rng.integers(0, 9, 37).astype(float)
    clean = a, rng.permutation(a), rng.integers(0, 200, (37, 37)).astype(float)
    given = [FORMS[form](x.copy()) for x in clean]
    value, gradients = otsharp.value_and_grad(*given, 20.0, wrt=ALL)
    expected, wanted = otsharp.value_and_grad(*clean, 20.0, wrt=ALL)
    assert value.dtype == np.float64
    for got, want in zip((value, *gradients, *given), (expected, *wanted, *clean)):
        close(got, want, 1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, -5), (1, 1e6), (1e-150, 0), (1e150, 0)])
def test_extreme_costs(xp, scale, shift):
    value, da = xp.value_and_grad(A, B, scale * M + shift, 0.5 * scale)
    close((value - shift) / scale, 0.60870503)
    close(da / scale, [-1.3149159, -0.2883079, 1.6032238])


def test_a_huge_cost_acts_like_a_forbidden_pair(xp, rng):
    a, b, cost = problem(rng)
    answers = []
    for stand_in in np.inf, 1e30:
        cost[0, 0] = stand_in
        answers.append(np.r_[xp.value_and_grad(a, b, cost, 0.1)])
    close(*answers, 1e-6)


def test_tiny_masses(xp):
    close(xp.sharp(A * 1e-200, B * 1e-200, M, 0.5) * 1e200, 0.60870503)
    faint, none = (
        np.r_[xp.value_and_grad(np.array([x, 0.5, 0.5]), B, M, 0.5)] for x in (1e-200, 0)
    )
    close(faint, none)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_bin_far_lighter_than_tol_has_the_right_potential(xp, transposed):
    a, b, cost = np.full(4, 0.25), np.array([1 - 1e-13, 1e-13]), np.array([[0, 1.0]] * 4)
    arguments = (b, a, cost.T) if transposed else (a, b, cost)
    _, gradient = xp.value_and_grad(*arguments, 1e-3, "regularized", "ba"[transposed])
    close(gradient[1] - gradient[0], 1 + 1e-3 * np.log(1e-13))


def test_half_precision_is_computed_more_widely(backend):
    value = otsharp.sharp(*(x.astype(np.float16) for x in (A, B, M)), 0.5)
    assert value.dtype == np.float16
    close(value, 0.6087, 1e-3)


def test_stopping_short_warns_and_reports_the_true_error(xp, rng):
    a, b, cost = problem(rng, 30, 30)
    with pytest.warns(otsharp.ConvergenceWarning, match="marginal error is .* raise max_iter"):
        solution = xp.solve(a, b, cost, 0.01, max_iter=3)
    plan = solution.plan
    assert not solution.converged and solution.n_iter <= 3
    close(solution.marginal_error, abs(plan.sum(1) - a).sum() + abs(plan.sum(0) - b).sum(), 1e-12)


def test_convergence_is_reported_item_by_item(xp, rng):
    costs = np.stack([np.ones((30, 30)), rng.random((30, 30))])
    with pytest.warns(otsharp.ConvergenceWarning, match="1 of 2 items"):
        assert xp.solve(None, None, costs, 0.03, max_iter=2).converged.tolist() == [True, False]


def test_a_tolerance_beyond_the_dtype_warns(xp):
    with pytest.warns(otsharp.ConvergenceWarning, match="float64"):
        solution = xp.solve(*(x.astype(np.float32) for x in (A, B, M)), 0.5, tol=1e-12)
    assert not solution.converged


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
def test_the_reported_error_covers_the_rounding_of_large_potentials(backend, rng):
    verdicts = set()
    for depth in np.geomspace(1e-8, 2e-7, 24):
        x, y = rng.random((3, 5)), rng.random((2, 5)) + 50
        a, b, reg = masses(rng, 3), masses(rng, 2), depth * 5 * 50**2
        found = otsharp.solve(a, b, otsharp.PointCloud(x, y), reg, backend=backend)
        error = abs(found.plan.sum(1) - a).sum() + abs(found.plan.sum(0) - b).sum()
        assert error <= found.marginal_error and (error <= 1e-8 or not found.converged)
        verdicts.add(bool(found.converged))
    assert verdicts == {True, False}


def test_an_adjoint_that_stops_short_warns(rng):
    cloud = otsharp.PointCloud(*rng.random((2, 1100, 2)))
    solved = otsharp.solve(None, masses(rng, 1100), cloud, 3e-3)
    b = solved.plan.sum(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        otsharp.value_and_grad(None, b, cloud, 3e-3, init=solved, max_iter=3)
    assert any("linear solve did not converge" in str(w.message) for w in caught)
    assert caught[0].filename == __file__
